"""Short digests that tell whether two runs belong together."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from pfp_jax.core._coefficients import coefficients, scattered_phases
from pfp_jax.core._sde import PeriodicSDE


def digest(*parts: Any) -> str:
    """Of arrays, and of the text of anything else."""
    total = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray | jax.Array)
        total.update(np.asarray(part).tobytes() if is_array else repr(part).encode())
    return total.hexdigest()[:16]


def model_digest(sde: PeriodicSDE, anchors: Any) -> str:
    """Of the coefficients' values, to about seven digits, among some points and far around them.

    Values, unlike code, stay the same from one machine or release of JAX to the next.
    """
    anchors = np.reshape(anchors, (-1, sde.dim))
    low, high = anchors.min(axis=0), anchors.max(axis=0)
    noise = np.nan_to_num(coefficients(sde, scattered_phases(8), anchors[0])[1], posinf=0)
    reach = np.sqrt(np.einsum("nii->i", noise) * sde.period / 8) + np.abs(low)
    half = np.where(high > low, (high - low) / 2, np.where(reach > 0, reach, 1))
    bits = np.random.Philox(0).random_raw((4, 2048, sde.dim))
    points = (low + high) / 2 + half * np.array([0.3, 1, 3, 10])[:, None, None] * (bits / 2**63 - 1)
    parts = []
    for values in coefficients(sde, scattered_phases(2048), points):
        values = np.nan_to_num(values, posinf=0, neginf=0)
        size = np.abs(values).max(axis=1, keepdims=True)
        # The odd factor keeps round numbers away from the edges of the rounding.
        parts.append(np.round(values / np.where(size > 0, size, 1) * (np.pi * 1e6)).astype("<i8"))
        parts.append(np.round(np.log(size + 1e-300) * 1e7).astype("<i8"))
    return digest(f"{sde.period:.9g}", sde.axes, *parts)


def code_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """Of a function's traced code, the arrays that it captured, and its arguments."""
    traced = eqx.filter_make_jaxpr(lambda *inputs: function(*inputs))(*arguments)[0]
    arrays = [a for a in jax.tree.leaves((traced.consts, arguments)) if eqx.is_array(a)]
    keyless = [a for a in arrays if not jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)]
    return digest(re.sub("0x[0-9a-f]+", "", str(traced.jaxpr)), *keyless)
