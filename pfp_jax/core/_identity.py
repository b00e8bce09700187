"""Short digests that tell whether two runs belong together."""

import functools
import hashlib
import inspect
import re
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from pfp_jax.core._coefficients import coefficients, scattered_phases
from pfp_jax.core._observable import Observable
from pfp_jax.core._sde import PeriodicSDE

# Files and checkpoints hold digests made with these numbers, so none of them may change.
_HEX_DIGITS = 16
_REACHES = np.array([0.3, 1, 3, 10])
"""The sizes of the boxes in which a model is probed, relative to the box around its anchors."""
_PROBES = 2048  # in each of those boxes
_DECADES, _OBSERVED = 10.0 ** np.arange(-9, 5), 256
"""The sizes of the boxes in which an observable is probed, and the points in each."""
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
    sde: PeriodicSDE, anchors: Float[np.ndarray, "anchors dim"], count: int
) -> Float[np.ndarray, "reaches probes dim"]:
    """Fixed points in nested boxes around the anchors."""
    low, high = anchors.min(axis=0), anchors.max(axis=0)
    # Along a coordinate on which the anchors agree, the scale is how far noise goes in a period.
    covariance = coefficients(sde, scattered_phases(_NOISE_PHASES), anchors[0])[1]
    variances = np.einsum("nii->i", np.nan_to_num(covariance, posinf=0))
    scale = np.sqrt(variances * sde.period / _NOISE_PHASES) + np.abs(low)
    half_width = np.where(high > low, (high - low) / 2, np.where(scale > 0, scale, 1))
    # NumPy keeps a generator's raw bits the same across releases, but not its distributions.
    bits = np.random.Philox(0).random_raw((len(_REACHES), count, sde.dim))
    uniform = bits / 2**63 - 1
    return (low + high) / 2 + half_width * _REACHES[:, None, None] * uniform


def _rounded(values: Float[np.ndarray, "reaches probes ..."]) -> list[Int[np.ndarray, "..."]]:
    """The values relative to the largest in each box, and the logarithm of that."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    size = np.abs(values).max(axis=1, keepdims=True)
    relative = values / np.where(size > 0, size, 1)
    scaled = relative * _VALUE_LEVELS, np.log(size + _TINY) * _LOG_SIZE_LEVELS
    return [np.round(array).astype("<i8") for array in scaled]


def model_digest(
    sde: PeriodicSDE, anchors: Float[ArrayLike, "..."] | Sequence[Any], probes: int = _PROBES
) -> str:
    """Of the coefficients' values, to about seven digits, among some points and far around them.

    Values, unlike code, stay the same from one machine or release of JAX to the next.
    """
    points = _probes(sde, np.asarray(anchors).reshape(-1, sde.dim), probes)
    drift, covariance = coefficients(sde, scattered_phases(probes), points)
    parts = [*_rounded(drift), *_rounded(covariance)]
    for axis in sde.boundaries:
        if axis.moves:
            parts += _rounded(np.array(axis.ends_at(scattered_phases(_PROBES) * sde.period)))
    return digest(f"{sde.period:.9g}", sde.axes, *parts)


def observable_digest(observable: Observable, dim: int) -> str:
    """Of its values in boxes of many sizes around zero, since it has no units to go by."""
    bits = np.random.Philox(0).random_raw((len(_DECADES), _OBSERVED, dim))
    values = observable(_DECADES[:, None, None] * (bits / 2**63 - 1))
    return digest(observable.shape, *_rounded(values.real), *_rounded(values.imag))


def code_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """Of a function's traced code, the arrays that it captured, and its arguments."""
    traced = eqx.filter_make_jaxpr(lambda *inputs: function(*inputs))(*arguments)[0]
    arrays = [a for a in jax.tree.leaves((traced.consts, arguments)) if eqx.is_array(a)]
    keyless = [a for a in arrays if not jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)]
    without_addresses = re.sub("0x[0-9a-f]+", "", str(traced.jaxpr))
    return digest(without_addresses, *keyless)


_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    __file__.rpartition("core")[0],
)


def _names_read(code: types.CodeType) -> list[str]:
    inner = [c for c in code.co_consts if isinstance(c, types.CodeType)]
    return [*code.co_names, *(name for c in inner for name in _names_read(c))]


def _contents(value: Any) -> list[Any] | None:
    """What a container, or a function or an object of the user's, is made of."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if inspect.isfunction(value) and not value.__code__.co_filename.startswith(_LIBRARIES):
        read = [value.__globals__.get(name) for name in _names_read(value.__code__)]
        cells = [c.cell_contents for c in value.__closure__ or () if c != types.CellType()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *read]
    if inspect.ismodule(value) or inspect.isclass(value):
        return [value.__name__]
    if hasattr(value, "__wrapped__"):  # by jit, grad or a decorator
        return [value.__wrapped__]
    if inspect.isfunction(value):
        return [value.__qualname__]
    if getattr(value, "__dict__", None):
        methods = [m for m in vars(type(value)).values() if inspect.isfunction(m)]
        return [type(value), vars(value), *methods]
    return None


def source_digest(*values: Any) -> str:
    """Of values; and of functions that need not trace, by their code and the variables they read.

    It does not look inside modules, installed packages or files.
    """
    seen: dict[int, Any] = {}  # it keeps each alive, so that no other takes its id

    def parts(value: Any) -> Iterator[Any]:
        if eqx.is_array(value):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value) if is_key else value)
            yield from parts(array.tolist()) if array.dtype == object else (array.shape, array)
        elif (contents := _contents(value)) is None:
            yield re.sub(" at 0x[0-9a-f]+", "", repr(value))
        elif id(value) not in seen:
            seen[id(value)] = value
            yield len(contents)
            for part in contents:
                yield from parts(part)

    return digest(*parts(values))
