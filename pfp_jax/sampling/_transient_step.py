"""Choosing a time step for paths that start somewhere, and may be absorbed on their way."""

import numpy as np
from jaxtyping import Float

from pfp_jax.core._coefficients import some_rows
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _scales, _settling, _step_size
from pfp_jax.sampling._absorbing_steps import present_states
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._steps import Stepper

PILOT_CHAINS = 256
"""A pilot run needs only the rates that paths meet, not their law."""
_LOOKS = np.unique(np.geomspace(1, 4096, 48).astype(int))
"""The steps after which it is looked at, which suit paths of any lifetime up to the last."""
_LEAST_STEPS = 16
"""In the duration, so that the paths spread before they are last looked at."""
_ROUNDS = 12
_SHORTENING = 16
"""The most in one round. Paths that leave in their first step show only that it is long."""
_AGREES = 2
"""The factor within which a round's step must be of the one that its paths ask for."""
_LEAST_STEP = 1e-12
"""As a share of the period."""


def _occupation(ensemble: Ensemble, duration: float) -> _scales.Cloud:
    """States of the paths that are still free, each as often as the time that it stands for."""
    sde, clock = ensemble.sde, ensemble.clock
    phases, states, weights = [], [], []
    for steps in np.diff(_LOOKS[: 1 + np.searchsorted(_LOOKS, duration / clock.dt)], prepend=0):
        present = present_states(sde, ensemble.marked_states)
        is_free = _settling.are_finite(present)
        states.append(present[is_free])
        phases.append(np.full(is_free.sum(), clock.times(np.array(ensemble.step)) / clock.period))
        weights.append(np.full(is_free.sum(), steps))
        ensemble.advance(int(steps))
    all_weights = np.concatenate(weights)
    rows = some_rows(np.repeat(np.arange(len(all_weights)), all_weights), _scales.CLOUD_SIZE)
    kept = np.concatenate(states)[rows]
    return _scales.Cloud(np.concatenate(phases)[rows], kept, _scales.spread_of(kept[None]))


def transient_step(
    sde: PeriodicSDE,
    stepper: Stepper,
    seed: tuple[int, ...],
    starts: Float[np.ndarray, "starts dim"],
    t0: float,
    duration: float,
) -> tuple[float, _scales.Cloud]:
    """A step that is accurate where the paths spend their lives, and a cloud of such states.

    Each round runs a few paths, at the step that the round before asked for.
    """
    pilots = np.resize(some_rows(starts, PILOT_CHAINS), (PILOT_CHAINS, sde.dim))
    ensemble, cloud = Ensemble(sde, stepper, seed), _settling.start_cloud(sde, pilots)
    stable = min(_step_size.stable_step(sde, cloud), duration / _LEAST_STEPS)
    dt = min(stable, sde.period / _step_size.LEAST_STEPS_PER_PERIOD[stepper.weak_order])
    for _ in range(_ROUNDS):
        if dt < _LEAST_STEP * sde.period:
            raise _settling.too_stiff(dt, round(1 / _LEAST_STEP))
        clock = Clock(sde.period, _settling.steps_for(sde.period, dt), t0)
        ensemble.start(pilots, clock, _scales.precision(sde, cloud, dt))
        cloud = _occupation(ensemble, duration)
        asked = min(_step_size.accurate_step(sde, cloud, stepper.weak_order), stable)
        if dt / _AGREES <= asked <= dt * _AGREES:
            return asked, cloud
        dt = max(asked, dt / _SHORTENING)
    return dt, cloud
