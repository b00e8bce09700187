"""Checking what `evolve` and `first_passage` ask of paths, and recording what those found."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from pfp_jax.automatic._transient_options import Options
from pfp_jax.core import _checks
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE, State, Time
from pfp_jax.core._start import Start
from pfp_jax.grid_solvers._backends import run_now
from pfp_jax.sampling import _noise
from pfp_jax.sampling._crossings import Region
from pfp_jax.sampling._transient_runs import Journey, Notes

_TRIALS, _DECADES = 4096, 6
"""A region is tried at so many points, from this far below to this far above a distance of 1."""
_FEWEST_PATHS = 256
"""With fewer, neither a tail nor a bias can be judged."""
_START_BRANCH = 2
"""Of the seed. Its other branches drive the paths and the pilot."""


def _at_all_times(region: Callable[[State], Bool[Array, ""]], t: Time, x: State) -> Array:
    return region(x).reshape(())


def _at_time(region: Region, t: Time, x: State) -> Array:
    return region(t, x).reshape(())


def _are_in(region: Region, t: Any, x: Float[np.ndarray, "n dim"]) -> Bool[np.ndarray, " n"]:
    return np.asarray(run_now(jax.vmap(region), np.broadcast_to(t, len(x)), x))


def _checked_region(region: Any, sde: PeriodicSDE, centre: Float[np.ndarray, " dim"]) -> Region:
    try:
        required = [
            p for p in inspect.signature(region).parameters.values() if p.default is p.empty
        ]
        inside = jax.tree_util.Partial(_at_all_times if len(required) == 1 else _at_time, region)
        is_boolean = jax.eval_shape(inside, 0.0, centre).dtype == bool
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise TypeError(
            f"`region` must be a JAX function of x, or of t and x, that gives one truth value. "
            f"Join conditions with & and |. It raised: {error}"
        ) from error
    if not is_boolean:
        raise TypeError("`region` must give True inside and False outside, as in x @ x < 1.")
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-_DECADES, _DECADES, (_TRIALS, 1))
    t, x = sde.period * rng.random(_TRIALS), centre + sizes * rng.normal(size=(_TRIALS, sde.dim))
    if np.any(_are_in(inside, t, x) != _are_in(inside, t + sde.period, x)):
        raise ValueError(
            "`region` is not periodic: it is elsewhere one period later. It must have the model's "
            "`period`; for one that never repeats, make the period longer than any path lives, and "
            "write t % period."
        )
    return inside


def journey_of(
    sde: PeriodicSDE,
    start: Start,
    t0: float,
    options: Options,
    spread: float,
    most_paths: int,
    region: Any = None,
) -> Journey:
    """The error of n paths is about `spread`/√n, and a tolerance may ask for `most_paths`."""
    seed = _noise.seed_of(_checks.random_key(options.key))
    rng = _noise.generator(seed, _START_BRANCH)
    if region is not None:
        region = _checked_region(region, sde, start.draw(sde, t0, 1, rng)[0])

    def draw(count: int) -> Float[np.ndarray, "count dim"]:
        states = start.draw(sde, t0, count, rng)
        if region is None:
            return states
        is_inside = _are_in(region, t0, states)
        if not is_inside.any() or (start.points is not None and not is_inside.all()):
            raise ValueError("`start` lies outside `region`. It must give True at the start.")
        return np.resize(states[is_inside], states.shape)

    paths = None if options.paths is None else _checks.count("paths", options.paths, _FEWEST_PATHS)
    if paths is None and options.tolerance is not None:
        needed = max(math.ceil((spread / options.tolerance) ** 2), _TRIALS)
        paths = needed if needed <= most_paths else None
    dt = None if options.dt is None else _checks.positive("dt", options.dt)
    return Journey(sde, draw, t0, seed, region, paths, dt, options.progress)


def records_of(options: Options, notes: Notes) -> dict[str, Any]:
    settings, diagnostics, warnings = notes
    error = diagnostics["error_estimate"]
    if not warnings and error > (options.tolerance or math.inf):
        warnings = [
            f"Paths reached an error of about {error:.2g}, above the `tolerance`. Pass more "
            f"`paths` than {settings['paths']}, and a shorter `dt` than {settings['dt']:.3g}."
        ]
    return {"settings": Record(**settings), "diagnostics": Record(**diagnostics, warnings=warnings)}
