"""Random increments, cheap enough that they do not dominate a time step.

Each time step draws a few 32-bit *words* from Philox, shared by all chains. A chain's bits are a
bijective hash of the word and the chain's *salt*. Seen alone, every chain therefore receives
bits exactly as random as Philox's, so the hash cannot bias an estimate; its only job is to
decorrelate different chains, at a tenth of the cost of a full generator.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, Integer, UInt32

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax.sampling import _philox

# The fields of a float32.
_SIGN_BIT = np.uint32(2**31)
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_BITS_OF_ONE = _EXPONENT_BIAS << _MANTISSA_BITS

_SIGNS_PER_WORD = 16
"""Two-point increments take the upper half of a word."""
_LOGARITHM_DEGREE, _SINE_DEGREE = 6, 3
"""They give errors of about 1e-5, which no feasible number of samples could show."""
_FITTING_POINTS = 200
"""Chebyshev points, so many that least squares there is close to the best uniform fit."""

Bits = UInt32[Array, "*shape"]
TracedSeed = tuple[int | UInt32[Array, ""], ...]
"""A seed whose integers may be tracers. `(*seed, 1)` is a seed independent of `seed`."""


def seed_of(key: Array) -> tuple[int, ...]:
    """The integers inside a concrete key, from which all words derive."""
    return tuple(np.asarray(jax.random.key_data(key)).ravel().tolist())


def traced_seed_of(key: Array) -> TracedSeed:
    """The same integers as JAX scalars, for a key that may be traced."""
    return tuple(jax.random.key_data(key).ravel())


def generator(seed: Sequence[int], *branch: int) -> np.random.Generator:
    """An independent host generator for each branch of a seed."""
    return np.random.Generator(np.random.Philox(np.random.SeedSequence(seed, spawn_key=branch)))


def words(
    seed: TracedSeed, first: int | Integer[Array, ""], steps: int, width: int
) -> UInt32[AnyArray, "steps width"]:
    """The words of `steps` steps from step `first`; the same however a run is cut into calls.

    If the seed or `first` is traced, JAX computes the same words, for `first` below 2³².
    """
    blocks = -(-width // _philox.WORDS_PER_BLOCK)
    if is_traced(seed, first):
        return _philox.rows(seed, first, steps, blocks)[:, :width]
    entropy = np.random.SeedSequence([int(word) for word in seed])
    source = np.random.Philox(entropy, counter=int(first) * blocks)
    raw = source.random_raw(steps * blocks * _philox.WORDS_PER_BLOCK // 2)
    return raw.view(np.uint32).reshape(steps, -1)[:, :width]


def _fold(x: UInt32[AnyArray, "*shape"]) -> UInt32[AnyArray, "*shape"]:
    return x ^ (x >> 16)


def _mix_folded(x: UInt32[AnyArray, "*shape"]) -> UInt32[AnyArray, "*shape"]:
    x = x * np.uint32(0x7FEB352D)
    return _fold((x ^ (x >> 15)) * np.uint32(0x846CA68B))


def mix(x: UInt32[AnyArray, "*shape"]) -> UInt32[AnyArray, "*shape"]:
    """Wellons's public-domain `lowbias32` permutation: each input bit flips half the output."""
    return _mix_folded(_fold(x))


def salts(first: int, count: int) -> UInt32[np.ndarray, " count"]:
    """Distinct, patternless labels for consecutive chains, folded as `hashed` takes them."""
    return _fold(mix(np.arange(first, first + count, dtype=np.uint32)))


def hashed(words: UInt32[AnyArray, "..."], salts: UInt32[AnyArray, "..."]) -> Bits:
    """The chains' bits: `mix(word ^ label)`, whose first fold is linear and so is done apart."""
    return _mix_folded(_fold(words) ^ salts)


def uniform(bits: Bits) -> Float32[Array, "*shape"]:
    """Uniform on (0, 1], resolved down to 2⁻³¹ near zero."""
    odd = (lax.bitcast_convert_type(bits, jnp.int32) & (2**31 - 1)) | 1
    return odd.astype(jnp.float32) * 2.0**-31


def _sign(bits: Bits, bit: int = 0) -> Float32[Array, "*shape"]:
    """±1 from one bit, counted from the top one, which `uniform` leaves unused."""
    return lax.bitcast_convert_type(((bits << bit) & _SIGN_BIT) | _BITS_OF_ONE, jnp.float32)


def two_point(bits: Sequence[Bits], count: int) -> list[Float32[Array, "*shape"]]:
    """±1, which has three Gaussian moments."""
    return [_sign(bits[i // _SIGNS_PER_WORD], i % _SIGNS_PER_WORD) for i in range(count)]


def three_point(bits: Sequence[Bits], count: int) -> list[Float32[Array, "*shape"]]:
    """±√3 with probability 1/6 each, else 0, which has five Gaussian moments."""
    return [
        jnp.where(uniform(word) < 1 / 3, math.sqrt(3) * _sign(word), 0) for word in bits[:count]
    ]


@functools.cache
def _fitted_polynomials() -> tuple[list[float], ...]:
    """Near-best fits on [0, 1] of −2 log(1 + m) in m, and of sin(πa/2)/a and cos(πa/2) in a²."""
    x = (1 - np.cos(np.linspace(0, np.pi, _FITTING_POINTS))) / 2
    curves = (
        (-2 * np.log1p(x), _LOGARITHM_DEGREE),
        (np.pi / 2 * np.sinc(x**0.5 / 2), _SINE_DEGREE),
        (np.cos(np.pi / 2 * x**0.5), _SINE_DEGREE),
    )
    return tuple(np.polynomial.polynomial.polyfit(x, y, degree).tolist() for y, degree in curves)


def _polynomial(
    coefficients: Sequence[float], x: Float32[Array, "*shape"]
) -> Float32[Array, "*shape"]:
    """Estrin's scheme: unlike Horner's, its multiplications need not wait for one another."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        unpaired = terms[2 * len(pairs) :]
        terms, x = pairs + unpaired, x * x
    return terms[0]


def chi_squared(bits: Bits) -> Float32[Array, "*shape"]:
    """−2 log U to within 1e-5, from the exponent and a polynomial in the mantissa of U."""
    raw = lax.bitcast_convert_type(uniform(bits), jnp.int32)
    one_to_two = (raw & (2**_MANTISSA_BITS - 1)) | _BITS_OF_ONE
    mantissa = lax.bitcast_convert_type(one_to_two, jnp.float32) - 1
    octaves = (_EXPONENT_BIAS - (raw >> _MANTISSA_BITS)).astype(jnp.float32)
    return jnp.abs(2 * math.log(2) * octaves + _polynomial(_fitted_polynomials()[0], mantissa))


def gaussian(bits: Sequence[Bits], count: int) -> list[Float32[Array, "*shape"]]:
    """Standard normals out to 6.5σ by the Box–Muller transform, two from each two words.

    Short polynomials stand in for the library's logarithm, sine and cosine, which cost more than
    all the rest of a step.
    """
    _, sine, cosine = _fitted_polynomials()
    normals = []
    for i in range(0, count, 2):
        radius, angle = jnp.sqrt(chi_squared(bits[i])), 2 * uniform(bits[i + 1]) - 1
        normals.append(radius * angle * _polynomial(sine, angle**2))
        normals.append(radius * _sign(bits[i + 1]) * _polynomial(cosine, angle**2))
    return normals[:count]


INCREMENTS = {"gaussian": gaussian, "two-point": two_point, "three-point": three_point}


def words_for(increments: str, count: int) -> int:
    """How many words it takes to draw so many increments."""
    if increments == "gaussian":  # they come in pairs
        return count + count % 2
    if increments == "two-point":
        return -(-count // _SIGNS_PER_WORD)
    return count
