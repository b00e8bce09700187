"""The pilot run: a time step, a burn-in and a box, from the model alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.automatic import _starts, _walls
from pfp_jax.automatic._flow import wells_outside
from pfp_jax.core._absorbing import resetting_walls, widest_ends
from pfp_jax.core._density import Points
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _noise, _scales, _settling, _step_size
from pfp_jax.sampling._advice import sentences
from pfp_jax.sampling._burn_in import BurnIn, burn_in
from pfp_jax.sampling._collocation import states_at, watched_ensemble
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._paths import Frames
from pfp_jax.sampling._steps import choose_stepper

LOOKS = 128
"""Times within the period at which the pilot run is looked at."""
OUTWARD = np.array([[-1.0], [1.0]])
"""The direction in which a box's lower and upper edges widen it."""

_CHAINS = 2048
"""Their means are good to 2% of a standard deviation, and they fill the CPU's vector lanes."""
_BURN_IN_STEPS = 1e9
"""Over all chains: seconds, or tens of them."""
_MAX_PILOT_STEPS = 2 * 10**6
"""Stable steps in a period."""
_MAX_ACCURATE_STEPS = 5 * _MAX_PILOT_STEPS
_SHORTENING = 4
"""Of the step, for the second burn-in, if chains were lost in the first."""
_STEP_SLACK = 2
"""A step still serves if it is within this factor of what the settled chains ask for."""
_SEARCHES = 3
"""For further wells, each from the box that the last one gave."""
_SEARCHED_DIMENSIONS = 12
"""Each of a search's 128 steps takes dim⁴ operations: a few seconds in all at this size."""
_CLOUD_STRIDE = 4
"""A cloud is drawn from one look in this many, as neighbouring looks are much alike."""

_PARTS = 16
"""Of the period. Each has its own tails, so that a brief excursion counts in full."""
_NEAR_TAIL, _FAR_TAIL = 0.02, 0.003
"""Quantiles that the chains can measure: 2.05 and 2.75 standard deviations of a Gaussian."""
_CONTINUATION = 2.7
"""The box goes on by this many times their distance, which for a Gaussian is to 4.6."""
_MAX_MARGIN = 0.7
"""In widths between the far quantiles, since a second well can lie between near and far."""
_FARTHEST_STRAY = 3
"""In the same widths. Stray paths may be in a well of their own, but farther ones are escaping."""
_STRAY_MARGIN = 1 / 8
"""The share of the margin that is kept beyond the farthest stray."""
_NEAR_WALL = 0.1
"""An edge moves to a wall within this share of the box, where its flux is known exactly."""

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
    def steps(self) -> int:
        """Roughly how many its chains have taken, all together."""
        return self.ensemble.chains * self.ensemble.step

    @property
    def sampling(self) -> dict[str, Any]:
        """Options with which another sampler takes up where these chains are."""
        return {"x0": self.states[-1], "dt": self.dt, "burn_in": self.burn_in.time}

    @property
    def cloud(self) -> _scales.Cloud:
        looks = slice(_CLOUD_STRIDE - 1, None, _CLOUD_STRIDE)
        return _scales.cloud_of(np.arange(1, LOOKS + 1)[looks] / LOOKS, self.states[looks])


def survey(
    sde: PeriodicSDE,
    seed: tuple[int, ...],
    x0: Points | None,
    progress: bool,
    searches: int = _SEARCHES,
    watched: bool = True,
) -> Survey:
    """Settle chains, and start again with more of them in each further well that turns up.

    Chains that are `watched` can go on to check a density.
    """
    rng = _noise.generator(seed, 0)
    starts = _settling.as_starts("x0", _starts.default_starts(sde, rng) if x0 is None else x0, sde)
    sde = _walls.with_natural_walls(sde, starts)
    stepper = choose_stepper(sde, None, "gaussian")
    ensemble = watched_ensemble(sde, seed) if watched else Ensemble(sde, stepper, seed)
    found = _settle_first(ensemble, starts, x0 is None, progress)
    scale = np.ptp(found.box, axis=0) / 2
    for search in range(searches):
        if found.burn_in.escape or (search and found.burn_in.mixed):
            break
        wells = wells_outside(sde, found.states, found.box, scale, found.burn_in.time, rng)
        if not len(wells):
            break
        halves = [np.resize(z, (_CHAINS // 2, sde.dim)) for z in (found.states[-1], wells)]
        found = _settle(ensemble, np.vstack(halves), progress)
    return found


def survey_for_paths(
    sde: PeriodicSDE, seed: tuple[int, ...], x0: Points | None, progress: bool
) -> Survey:
    """For a method that takes seconds in any dimension, which a search for wells does not."""
    searches = _SEARCHES if sde.dim <= _SEARCHED_DIMENSIONS else 0
    return survey(sde, seed, x0, progress, searches, watched=False)


def _settle_first(
    ensemble: Ensemble, starts: Float[np.ndarray, "n dim"], may_move: bool, progress: bool
) -> Survey:
    """Starts near the origin may lie at the very end of a model, which its paths never come near.
    If they fall off there, they start again from where the drift takes them."""
    sde = ensemble.sde
    try:
        return _settle(ensemble, _starts.calmed(sde, starts), progress)
    except ConvergenceError as error:
        advice = _walls.missing_wall(sde, starts)
        if advice and may_move and len(moved := _starts.drifted(sde, starts)):
            return _settle_first(ensemble, moved, False, progress)
        raise ConvergenceError(sentences(str(error), advice)) from None


def _settle(ensemble: Ensemble, starts: Float[np.ndarray, "n dim"], progress: bool) -> Survey:
    """Burn in; and once more if chains were lost, or ended up where their step no longer serves."""
    cloud = _settling.pilot(ensemble, _one_each(starts), _MAX_PILOT_STEPS)
    found = _burn_in_from(ensemble, ensemble.states, cloud, 1, progress)
    if found.burn_in.escape:
        return found
    all_survived = found.states.shape[1] == ensemble.chains
    if all_survived and _is_served(ensemble, found.cloud):
        return found
    shortening = 1 if all_survived else _SHORTENING
    return _burn_in_from(ensemble, found.states[-1], found.cloud, shortening, progress)


def _one_each(states: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "chains dim"]:
    return np.resize(states, (_CHAINS, states.shape[1]))


def _burn_in_from(
    ensemble: Ensemble,
    starts: Float[np.ndarray, "n dim"],
    cloud: _scales.Cloud,
    shortening: int,
    progress: bool,
) -> Survey:
    """With a step that is accurate on the cloud, divided by `shortening`."""
    sde = ensemble.sde
    dt = _step_size.accurate_step(sde, cloud, ensemble.stepper.weak_order) / shortening
    clock = Clock(sde.period, LOOKS * _settling.steps_for(sde.period / LOOKS, dt))
    if clock.steps_per_period > _MAX_ACCURATE_STEPS:
        raise _settling.too_stiff(dt, _MAX_ACCURATE_STEPS)
    ensemble.start(_one_each(starts), clock, _scales.precision(sde, cloud, clock.dt))
    burned = burn_in(ensemble, None, _BURN_IN_STEPS, progress, None, Checkpoint())
    seen = watch(ensemble, LOOKS)
    seen = seen[:, _settling.survivors(ensemble)]
    _settling.check_spread(seen)
    return Survey(ensemble, clock.dt, burned, seen, box_around(sde, seen))


def _is_served(ensemble: Ensemble, cloud: _scales.Cloud) -> bool:
    sde, dt = ensemble.sde, ensemble.clock.dt
    is_short = dt < _STEP_SLACK * _step_size.accurate_step(sde, cloud, ensemble.stepper.weak_order)
    return is_short and np.can_cast(_scales.precision(sde, cloud, dt), ensemble.dtype)


def watch(ensemble: Ensemble, looks: int) -> Float[np.ndarray, "looks chains dim"]:
    """Advance by a period, and keep the states at the end of each of its equal parts."""
    steps, states = ensemble.clock.steps_per_period // looks, []
    # Frames spare a call for each look, but do not show which chains are held at a reset.
    if looks > 1 and isinstance(ensemble.recorder, Frames) and not resetting_walls(ensemble.sde):
        due = ensemble.step + steps * np.arange(1, looks + 1)
        return np.vstack([states_at(ensemble, due[:-1], int(due[-1])), ensemble.states[None]])
    for _ in range(looks):
        ensemble.advance(steps)
        states.append(ensemble.free_states)
    return np.array(states)


def box_around(sde: PeriodicSDE, states: Float[np.ndarray, "looks chains dim"]) -> Box:
    """Continue the tails of each part of the period, to 4.6 standard deviations of a Gaussian."""
    parts = states.reshape(_PARTS, -1, sde.dim)

    def envelope(tail: float) -> Box:
        low, high = np.quantile(parts, [tail, 1 - tail], axis=1)
        return np.array([low.min(axis=0), high.max(axis=0)])

    near, far, seen = envelope(_NEAR_TAIL), envelope(_FAR_TAIL), envelope(0)
    width = far[1] - far[0]
    margin = np.minimum(_CONTINUATION * np.abs(far - near), _MAX_MARGIN * width)
    stray = np.minimum(OUTWARD * (seen - far), _FARTHEST_STRAY * width)
    box = far + OUTWARD * np.maximum(margin, stray + _STRAY_MARGIN * margin)
    return within_axes(sde, box)


def widened(sde: PeriodicSDE, box: Box, growth: Float[ArrayLike, "..."]) -> Box:
    """With each edge moved outwards by a multiple of the box's width."""
    return within_axes(sde, box + growth * np.ptp(box, axis=0) * OUTWARD)


def within_axes(sde: PeriodicSDE, box: Box) -> Box:
    """The box, made to end on each wall that is near, and to go all round each circle."""
    ends, slack = widest_ends(sde), _NEAR_WALL * (box[1] - box[0])
    near = np.array([box[0] - slack < ends[0], box[1] + slack > ends[1]])
    return np.where(near | [axis.is_periodic for axis in sde.boundaries], ends, box)
