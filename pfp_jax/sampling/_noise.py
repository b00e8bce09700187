"""Random increments, cheap enough that they do not dominate a time step.

Each time step draws a few 32-bit *words* from Philox, shared by all chains. A chain's bits are a
bijective hash of the word and the chain's *salt*. Seen alone, every chain therefore receives
bits exactly as random as Philox's, so the hash cannot bias an estimate; its only job is to
decorrelate different chains, at a tenth of the cost of a full generator.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float32, UInt32

from pfp_jax._arrays import AnyArray


def seed_of(key: Array) -> tuple[int, ...]:
    """The integers inside a key, from which all words derive."""
    return tuple(np.asarray(jax.random.key_data(key)).ravel().tolist())


def generator(seed: Sequence[int], *branch: int) -> np.random.Generator:
    """An independent host generator for each branch of a seed."""
    return np.random.Generator(np.random.Philox(np.random.SeedSequence(seed, spawn_key=branch)))


def words(seed: Sequence[int], first: int, steps: int, width: int) -> UInt32[np.ndarray, "steps width"]:
    """The words of `steps` steps from step `first`; the same however a run is cut into calls."""
    blocks = -(-width // 8)  # one Philox block holds eight words
    source = np.random.Philox(np.random.SeedSequence(seed), counter=first * blocks)
    return source.random_raw(4 * blocks * steps).view(np.uint32).reshape(steps, -1)[:, :width]


def mix(x: UInt32[AnyArray, "*shape"]) -> UInt32[AnyArray, "*shape"]:
    """Wellons's public-domain `lowbias32` permutation: each input bit flips half the output."""
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def salts(first: int, count: int) -> UInt32[np.ndarray, "count"]:
    """Distinct, patternless labels for consecutive chains."""
    return mix(np.arange(first, first + count, dtype=np.uint32))


def uniform(bits: UInt32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """Uniform on (0, 1], resolved down to 2⁻³¹ near zero."""
    return ((lax.bitcast_convert_type(bits, jnp.int32) & 0x7FFFFFFF) | 1).astype(jnp.float32) * 2.0**-31


def two_point(bits: UInt32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """±1 from the top bit, which `uniform` leaves unused. It has three Gaussian moments."""
    return jnp.where(lax.bitcast_convert_type(bits, jnp.int32) < 0, np.float32(-1), np.float32(1))


def three_point(bits: UInt32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """±√3 with probability 1/6 each, else 0. It has five Gaussian moments."""
    moves = (lax.bitcast_convert_type(bits, jnp.int32) & 0x7FFFFFFF) < 2**31 // 3
    return jnp.where(moves, math.sqrt(3) * two_point(bits), 0)


@functools.cache
def _fitted_polynomials() -> tuple[list[float], list[float]]:
    """Least-squares fits of log₂(1 + m) on [0, 1], and of the quantile's shape in `gaussian`."""
    fit = np.polynomial.Polynomial.fit
    m = (1 - np.cos(np.linspace(0, np.pi, 200))) / 2
    r = np.linspace(0.01, math.sqrt(30), 1000)
    central = np.sqrt(-np.expm1(-(r**2) * math.log(2)))
    tails = 2.0 ** -(r**2) / (1 + central)
    shape = -scipy.special.ndtri(tails / 2) / central
    weights = np.maximum(tails**0.25, 0.02)
    return (
        fit(m, np.log2(1 + m), 6).convert().coef.tolist(),
        fit(r, shape, 10, w=weights).convert().coef.tolist(),
    )


def _polynomial(coefficients: Sequence[AnyArray], x: Array) -> Array:
    """Estrin's scheme: unlike Horner's, its multiplications need not wait for one another."""
    while len(coefficients) > 1:
        pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
        coefficients, x = [*pairs, *coefficients[2 * len(pairs) :]], x * x
    return coefficients[0]


def gaussian(bits: UInt32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """A standard normal by its quantile function, to 2e-4 within 4σ, reaching out to 6.2σ.

    With p the probability of both tails, |z|/(1 − p) is a smooth function of
    r = √(−log₂ p(2 − p)). One polynomial covers it all, so there is no branch and no library
    logarithm, and XLA vectorises the whole.
    """
    logarithm, shape = _fitted_polynomials()
    p = uniform(bits)
    raw = lax.bitcast_convert_type(p * (2 - p), jnp.int32)
    mantissa = lax.bitcast_convert_type((raw & 0x7FFFFF) | 0x3F800000, jnp.float32) - 1
    log2 = ((raw >> 23) - 127).astype(jnp.float32) + _polynomial(logarithm, mantissa)
    return two_point(bits) * (1 - p) * _polynomial(shape, jnp.sqrt(jnp.abs(log2)))


INCREMENTS: dict[str, Callable[[Array], Array]] = {
    "gaussian": gaussian,
    "two-point": two_point,
    "three-point": three_point,
}
