"""The intake of a user's record: states at known times, in any common container, with gaps."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pfp_jax.core import _checks
from pfp_jax.core._containers import as_masked, is_from, is_real
from pfp_jax.core._stamps import Stamps, read_stamps


class Observations(NamedTuple):
    """A record in the order and the shape in which it was given. Whatever is missing is NaN."""

    stamps: Stamps
    """One for each state."""
    states: Float[np.ndarray, "*shape dim"]

    @property
    def gaps(self) -> Bool[np.ndarray, "*shape"]:
        """The samples that lack their time, or any coordinate of their state."""
        return np.isnan(self.stamps.elapsed) | np.isnan(self.states).any(axis=-1)


def read_observations(
    times: Any, states: Any, dim: int, *, unit: Any = None, origin: Any = None
) -> Observations:
    """Check a record, and bring it to the model's time and to float64."""
    fix = "A record is read on the host: return it from the traced function, and pass it here."
    _checks.not_traced("times", times, fix)
    _checks.not_traced("states", states, fix)
    stamps = read_stamps(times, unit, origin)
    states = _as_real(_in_order_of(times, states, dim))
    shape = stamps.elapsed.shape
    # A scalar model's states may come without their last axis.
    ends_in_times = bool(shape) and states.shape[-len(shape) :] == shape
    if dim == 1 and (states.shape == shape or (ends_in_times and states.shape[-1] != 1)):
        states = states[..., None]
    if states.shape[-1:] != (dim,) or not states.size:
        raise ValueError(f"`states` must have shape (..., {dim}), but has shape {states.shape}.")
    try:
        elapsed = np.broadcast_to(stamps.elapsed, states.shape[:-1])
    except ValueError:
        raise ValueError(
            f"`times` of shape {shape} does not match `states` of shape {states.shape}. "
            f"Give one time for each state."
        ) from None
    observations = Observations(stamps._replace(elapsed=elapsed), states)
    if observations.gaps.all():
        raise ValueError(
            "Every sample is a gap: it lacks its entry in `times`, or a coordinate in `states`. "
            "Look for a column that is empty."
        )
    return observations


def _in_order_of(times: Any, states: Any, dim: int) -> Any:
    """xarray's axes are matched by name: any others first, those of `times`, the coordinates."""
    if is_from("xarray", states, "Dataset"):
        states = states.to_dataarray().transpose(..., "variable")
    if not is_from("xarray", states, "DataArray"):
        return states
    if is_from("xarray", times, "DataArray"):
        timed = times.dims
    elif is_from("pandas", times, "Index"):
        timed = (times.name,)
    else:
        return states
    if not set(timed) <= set(states.dims):
        return states
    fitting = [name for name in states.dims if name not in timed and states.sizes[name] == dim]
    return states.transpose(..., *timed, *fitting[-1:])


def _as_real(states: Any) -> Float[np.ndarray, "..."]:
    array = as_masked("states", states)
    if array.dtype.kind not in "biuf":
        for value in array.data[~array.mask]:
            _check_real(value)
    if array.dtype.kind == "f" and not array.mask.any():
        return np.asarray(array.data, float)
    real = np.full(array.shape, np.nan)
    real[~array.mask] = array.data[~array.mask]
    return real


def _check_real(value: Any) -> None:
    if is_real(value):
        return
    if np.iscomplexobj(value):
        fix = "Make the real and the imaginary part two coordinates."
    elif isinstance(value, str | bytes):
        fix = "Drop any column of text, or convert it with pandas.to_numeric."
    else:
        fix = "Drop any column of dates, and check that `times` comes before `states`."
    raise TypeError(f"`states` must hold real numbers, but holds {value!r}. {fix}")
