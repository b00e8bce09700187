"""A function from named parameters to a model, seen as a function of one vector."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from pfp_jax._runtime import _tracing
from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core import _checks
from pfp_jax.core._sde import PeriodicSDE

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


def by_name(shapes: Shapes, vector: Float[AnyArray, " parameters"]) -> dict[str, Any]:
    """A concrete scalar becomes a Python number."""
    named, first = {}, 0
    for name, shape in shapes:
        value = vector[first : (first := first + math.prod(shape))].reshape(shape)
        named[name] = value.item() if isinstance(value, np.ndarray) and not shape else value
    return named


def labels(shapes: Shapes) -> list[str]:
    """One for each entry of the vector."""
    return [f"{name}{list(i) if i else ''}" for name, shape in shapes for i in np.ndindex(shape)]


@dataclass(frozen=True)
class Family:
    """It is static under `jit`, so that fits of one model share their compiled code."""

    model: Callable[..., PeriodicSDE]
    shapes: Shapes
    fingerprint: str = ""
    """Keeps apart the code of a model whose globals have changed."""

    def __call__(self, vector: Float[AnyArray, " parameters"]) -> PeriodicSDE:
        sde = self.model(**by_name(self.shapes, vector))
        _checks.instance("model(**guess)", sde, PeriodicSDE, "a `model` that returns one")
        return sde._astype(np.float64)


def read_guess(model: Any, guess: Any) -> tuple[Family, Float[np.ndarray, " parameters"]]:
    if not callable(model):
        raise TypeError(
            f"`model` must be a function from parameters to a PeriodicSDE, as in lambda noise: "
            f"pfp.models.double_well(noise=noise), but got {type(model).__name__}."
        )
    _checks.not_traced("guess", guess, "Call fit_model outside, or use pfp.log_likelihood.")
    arrays = {k: np.asarray(v) for k, v in guess.items()} if isinstance(guess, Mapping) else {}
    if not arrays or not all(
        a.dtype.kind in "iuf" and np.isfinite(a).all() for a in arrays.values()
    ):
        raise ValueError(
            f"`guess` must map the names of `model`'s arguments to finite numbers or arrays, as in "
            f"{{'noise': 0.5}}, but got {guess!r}. Fix any other argument by functools.partial."
        )
    fix = "Give `guess` an entry for each of its arguments, or fix one by functools.partial."
    _checks.callable_with("model", model, arrays, fix)
    family = Family(model, tuple((name, array.shape) for name, array in arrays.items()))
    start = np.concatenate([array.ravel() for array in arrays.values()]).astype(float)
    dim = family(start).dim

    def coefficients(vector: AnyArray, t: AnyArray, x: AnyArray) -> tuple[AnyArray, ...]:
        sde = family(vector)
        return sde.ito_drift(t, x), sde.covariance(t, x)

    try:
        traced = jax.make_jaxpr(coefficients)(start.copy(), *_tracing.example_arguments(dim))
    except TypeError as error:
        raise TypeError(
            f"JAX cannot differentiate `model` in its parameters. Use jax.numpy on them, "
            f"and not math, NumPy, float() or `if`. The cause: {str(error).splitlines()[0]}"
        ) from error
    return replace(family, fingerprint=_tracing.fingerprint(traced)), start


def read_bounds(
    bounds: Any, shapes: Shapes, start: np.ndarray
) -> Float[np.ndarray, "2 parameters"]:
    bounds, columns = {} if bounds is None else bounds, []
    form = "`bounds` must map names in `guess` to pairs (low, high), with None for no limit"
    if not isinstance(bounds, Mapping) or set(bounds) - set(dict(shapes)):
        raise ValueError(f"{form}, but got {bounds!r}. The names are {', '.join(dict(shapes))}.")
    for name, shape in shapes:
        try:
            pair = zip(bounds.get(name, (None, None)), (-np.inf, np.inf), strict=True)
            ends = [np.asarray(none if end is None else end, float) for end, none in pair]
            columns.append([np.broadcast_to(end, shape).ravel() for end in ends])
        except (TypeError, ValueError):
            raise ValueError(f"{form}, but has {bounds[name]!r} for {name}.") from None
    limits = np.concatenate(columns, axis=1)
    for label, value, (low, high) in zip(labels(shapes), start, limits.T, strict=True):
        if not (low <= value <= high and low < high):
            raise ValueError(
                f"`bounds` for {label} are ({low:g}, {high:g}), but need low < high with the "
                f"`guess`, {value:g}, between them. Correct one or the other."
            )
    return limits
