"""The pilot run: a time step, a burn-in and a box, from the model alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.automatic import _starts, _walls
from pfp_jax.automatic._flow import wells_outside
from pfp_jax.core._boundaries import Circle, ends_of
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _scales, _settling, _step_size
from pfp_jax.sampling._advice import sentences
from pfp_jax.sampling._burn_in import BurnIn, burn_in
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._steps import choose_stepper

LOOKS = 128
"""Times within the period at which the pilot run is looked at."""
_CHAINS = 2048
_BURN_IN_STEPS = 1e9
_MOST_STEPS_PER_PERIOD = 2 * 10**6
_SEARCHES = 3
_FARTHEST_STRAY = 3

Box = Float[np.ndarray, "2 dim"]


@dataclass(frozen=True)
class Survey:
    """Chains that have settled as far as they will, and where they go within a period."""

    ensemble: Ensemble
    dt: float
    """The step that was chosen. The ensemble's own changes if the check shortens it."""
    burn_in: BurnIn
    states: Float[np.ndarray, "looks chains dim"]
    box: Box

    @property
    def sde(self) -> PeriodicSDE:
        """The user's model, with any walls that were found."""
        return self.ensemble.sde

    @property
    def sampling(self) -> dict[str, Any]:
        """Options with which another sampler takes up where these chains are."""
        return {"x0": self.states[-1], "dt": self.dt, "burn_in": self.burn_in.time}

    @property
    def cloud(self) -> _scales.Cloud:
        return _scales.cloud_of(np.arange(1, LOOKS + 1)[3::4] / LOOKS, self.states[3::4])


def survey(sde: PeriodicSDE, seed: tuple[int, ...], x0: Any, progress: bool) -> Survey:
    """Settle chains, and start again with more of them in each further well that turns up."""
    rng = _noise.generator(seed, 0)
    starts = _settling.as_starts("x0", _starts.default_starts(sde, rng) if x0 is None else x0, sde)
    sde = _walls.with_natural_walls(sde, starts)
    ensemble = Ensemble(sde, choose_stepper(sde, None, "gaussian"), seed)
    try:
        found = _settle(ensemble, _starts.calmed(sde, starts), progress)
    except ConvergenceError as error:
        raise ConvergenceError(sentences(str(error), _walls.missing_wall(sde, starts))) from None
    scale = np.ptp(found.box, axis=0) / 2
    for search in range(_SEARCHES):
        if found.burn_in.escape or (search and found.burn_in.mixed):
            break
        if not len(wells := wells_outside(sde, found.box, scale, found.burn_in.time, rng)):
            break
        halves = [np.resize(z, (_CHAINS // 2, sde.dim)) for z in (found.states[-1], wells)]
        found = _settle(ensemble, np.vstack(halves), progress)
    return found


def _settle(ensemble: Ensemble, starts: np.ndarray, progress: bool) -> Survey:
    sde = ensemble.sde
    cloud = _settling.pilot(ensemble, np.resize(starts, (_CHAINS, sde.dim)), _MOST_STEPS_PER_PERIOD)
    states, caution = ensemble.states, 1
    for last in (False, True):  # slow chains may end up where their first step no longer serves
        dt = _step_size.accurate_step(sde, cloud, ensemble.stepper.weak_order) / caution
        clock = Clock(sde.period, LOOKS * _settling.steps_for(sde.period / LOOKS, dt))
        if clock.steps_per_period > 5 * _MOST_STEPS_PER_PERIOD:
            raise _settling.too_stiff(dt, 5 * _MOST_STEPS_PER_PERIOD)
        ensemble.start(
            np.resize(states, (_CHAINS, sde.dim)), clock, _scales.precision(sde, cloud, clock.dt)
        )
        burned = burn_in(ensemble, None, _BURN_IN_STEPS, progress, None, Checkpoint())
        seen, alive = watch(ensemble, LOOKS), _settling.survivors(ensemble)
        _settling.check_spread(seen := seen[:, alive])
        found = Survey(ensemble, clock.dt, burned, seen, _box(sde, seen))
        states, cloud, caution = seen[-1], found.cloud, 1 if alive.all() else 4
        if last or burned.escape or (alive.all() and _is_served(ensemble, cloud)):
            break
    return found


def _is_served(ensemble: Ensemble, cloud: _scales.Cloud) -> bool:
    sde, dt = ensemble.sde, ensemble.clock.dt
    return dt < 2 * _step_size.accurate_step(sde, cloud, ensemble.stepper.weak_order) and (
        np.can_cast(_scales.precision(sde, cloud, dt), ensemble.dtype)
    )


def watch(ensemble: Ensemble, looks: int) -> Float[np.ndarray, "looks chains dim"]:
    """Advance by a period, and keep the states at the end of each of its equal parts."""
    states = []
    for _ in range(looks):
        ensemble.advance(ensemble.clock.steps_per_period // looks)
        states.append(ensemble.states)
    return np.array(states)


def _box(sde: PeriodicSDE, states: Float[np.ndarray, "looks chains dim"]) -> Box:
    """Continue the tails of each part of the period, to 4.6 standard deviations of a Gaussian."""
    parts, outward = states.reshape(16, -1, sde.dim), np.array([[-1.0], [1.0]])

    def envelope(tail: float) -> Box:
        return outward * (outward[:, None] * np.quantile(parts, [tail, 1 - tail], axis=1)).max(1)

    near, far, seen = envelope(0.02), envelope(0.003), envelope(0)
    margin = np.minimum(2.7 * np.abs(far - near), 0.7 * (far[1] - far[0]))
    # Stray paths count, as they may be in a well of their own, but not those that are escaping.
    stray = np.minimum(outward * (seen - far), _FARTHEST_STRAY * (far[1] - far[0]))
    box = far + outward * np.maximum(margin, stray + margin / 8)
    return within_axes(sde, box)


def within_axes(sde: PeriodicSDE, box: Box) -> Box:
    """The box, made to end on each wall that is near, and to go all round each circle."""
    ends, slack = ends_of(sde.axes), 0.1 * (box[1] - box[0])
    near = np.array([box[0] - slack < ends[0], box[1] + slack > ends[1]])
    return np.where(near | [isinstance(axis, Circle) for axis in sde.axes], ends, box)
