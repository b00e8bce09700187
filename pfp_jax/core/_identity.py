"""Short digests that tell whether two runs belong together."""

import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from pfp_jax.core._coefficients import coefficients, scattered_phases
from pfp_jax.core._sde import PeriodicSDE

# Files and checkpoints hold digests made with these numbers, so none of them may change.
_HEX_DIGITS = 16
_REACHES = np.array([0.3, 1, 3, 10])
"""The sizes of the boxes in which a model is probed, relative to the box around its anchors."""
_PROBES = 2048  # in each of those boxes
_NOISE_PHASES = 8
_VALUE_LEVELS = np.pi * 1e6
"""Values are rounded to this many parts of the largest. The factor π keeps round numbers away
from the edges of the rounding, where the last bit would decide."""
_LOG_SIZE_LEVELS = 1e7
_TINY = 1e-300  # gives a coefficient that is zero a logarithm


def digest(*parts: Any) -> str:
    """Of arrays, and of the text of anything else."""
    total = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray | jax.Array)
        total.update(np.asarray(part).tobytes() if is_array else repr(part).encode())
    return total.hexdigest()[:_HEX_DIGITS]


def _probes(
    sde: PeriodicSDE, anchors: Float[np.ndarray, "anchors dim"]
) -> Float[np.ndarray, "reaches probes dim"]:
    """Fixed points in nested boxes around the anchors."""
    low, high = anchors.min(axis=0), anchors.max(axis=0)
    # Along a coordinate on which the anchors agree, the scale is how far noise goes in a period.
    covariance = coefficients(sde, scattered_phases(_NOISE_PHASES), anchors[0])[1]
    variances = np.einsum("nii->i", np.nan_to_num(covariance, posinf=0))
    scale = np.sqrt(variances * sde.period / _NOISE_PHASES) + np.abs(low)
    half_width = np.where(high > low, (high - low) / 2, np.where(scale > 0, scale, 1))
    # NumPy keeps a generator's raw bits the same across releases, but not its distributions.
    bits = np.random.Philox(0).random_raw((len(_REACHES), _PROBES, sde.dim))
    uniform = bits / 2**63 - 1
    return (low + high) / 2 + half_width * _REACHES[:, None, None] * uniform


def _rounded(values: Float[np.ndarray, "reaches probes ..."]) -> list[Int[np.ndarray, "..."]]:
    """The values relative to the largest in each box, and the logarithm of that."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    size = np.abs(values).max(axis=1, keepdims=True)
    relative = values / np.where(size > 0, size, 1)
    scaled = relative * _VALUE_LEVELS, np.log(size + _TINY) * _LOG_SIZE_LEVELS
    return [np.round(array).astype("<i8") for array in scaled]


def model_digest(sde: PeriodicSDE, anchors: Float[ArrayLike, "..."] | Sequence[Any]) -> str:
    """Of the coefficients' values, to about seven digits, among some points and far around them.

    Values, unlike code, stay the same from one machine or release of JAX to the next.
    """
    points = _probes(sde, np.asarray(anchors).reshape(-1, sde.dim))
    drift, covariance = coefficients(sde, scattered_phases(_PROBES), points)
    return digest(f"{sde.period:.9g}", sde.axes, *_rounded(drift), *_rounded(covariance))


def code_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """Of a function's traced code, the arrays that it captured, and its arguments."""
    traced = eqx.filter_make_jaxpr(lambda *inputs: function(*inputs))(*arguments)[0]
    arrays = [a for a in jax.tree.leaves((traced.consts, arguments)) if eqx.is_array(a)]
    keyless = [a for a in arrays if not jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)]
    without_addresses = re.sub("0x[0-9a-f]+", "", str(traced.jaxpr))
    return digest(without_addresses, *keyless)
