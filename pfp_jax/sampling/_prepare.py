"""What every sampler of the periodic measure does first: choose a step, start chains, burn in."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import box_inside
from pfp_jax.core._boundaries import folded
from pfp_jax.core._coefficients import coefficients
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._grid import Grid
from pfp_jax.core._identity import model_digest
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _burn_in, _noise, _scales, _settling, _step_size
from pfp_jax.sampling._advice import call_takes, if_it_takes
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._exit_counts import exit_settings
from pfp_jax.sampling._streams import SHARDS_SETTING

Points = Float[np.ndarray, "chains dim"]

_LATTICE_SPACING = {"two-point": 2, "three-point": math.sqrt(3)}
"""The distance between neighbouring values of a discrete increment."""
_NOISE_JUMPS = (
    "`diffusion` jumps in x. Paths converge very slowly there, so the density may be off by "
    "several percent near the jump. Smooth the jump, or use pfp.solve."
)


class Start(NamedTuple):
    """The user's choices for the chains' start. None leaves one to the sampler."""

    x0: Any
    dt: float | None
    burn_in: float | None


def check_start(x0: Any, dt: float | None, burn_in: float | None) -> Start:
    return Start(
        x0,
        None if dt is None else _checks.positive("dt", dt),
        None if burn_in is None else _checks.positive("burn_in", burn_in, or_zero=True),
    )


@dataclass(frozen=True)
class Settled:
    """An ensemble that has reached the periodic measure, and how it got there."""

    ensemble: Ensemble
    burn_in: _burn_in.BurnIn
    advised_step: float
    model: str
    """Its digest."""
    jumping: set[str]
    """The coefficients that jump in x."""

    @property
    def settings(self) -> dict[str, Any]:
        ensemble = self.ensemble
        return {
            "model": self.model,
            "dt": ensemble.clock.dt,
            "scheme": ensemble.stepper.name,
            "increments": ensemble.stepper.increments,
            "chains": ensemble.chains,
            "burn_in": self.burn_in.time,
            "precision": np.dtype(ensemble.dtype).name,
        } | exit_settings(ensemble.sde)

    @property
    def diagnostics(self) -> dict[str, Any]:
        return {"blown_up": _settling.blown_up(self.ensemble), "mixed": self.burn_in.mixed}

    @property
    def warnings(self) -> list[str]:
        warnings = self.burn_in.warnings + _settling.lost_warnings(self.ensemble)
        warnings += _settling.long_step_warnings(self.ensemble.clock.dt, self.advised_step)
        if "diffusion" in self.jumping:
            warnings.append(_NOISE_JUMPS)
        return warnings


def settle(
    ensemble: Ensemble,
    grid: Grid,
    chains: int,
    start: Start,
    *,
    budget: float,
    progress: bool,
    checkpoint: Checkpoint,
) -> Settled:
    """Start chains at `x0` or all over the box, on a clock that suits the grid's layers."""
    sde, stepper = ensemble.sde, ensemble.stepper
    x0, dt, burn_in = start
    rng = _noise.generator(ensemble.seed, 0)
    low, high = np.array(grid.bounds).T
    least, greatest = box_inside(sde, grid.bounds)
    anywhere = rng.uniform(least, greatest, size=(chains, sde.dim))
    starts = _box_starts(sde, anywhere) if x0 is None else _settling.as_starts("x0", x0, sde)
    model = model_digest(sde, [low, high])
    checkpoint.expect(
        lambda: {
            "bounds": grid.bounds,
            "shape": grid.shape,
            "layers": grid.layers,
            "model": model,
            "seed": ensemble.seed,
            SHARDS_SETTING: ensemble.shards,
            "scheme": stepper.name,
            "increments": stepper.increments,
            "chains": chains,
            "x0": None if x0 is None else starts,
            "dt": dt,
            "burn_in": burn_in,
        }
    )
    cloud = _settling.pilot(ensemble, np.resize(starts, anywhere.shape))
    advised = _step_size.accurate_step(sde, cloud, stepper.weak_order)
    steps_per_layer = _settling.steps_for(sde.period / grid.layers, dt or advised)
    if dt is None and steps_per_layer % 2 == 0:
        steps_per_layer += 1  # so that a step ends at t = 0, where forcing often jumps
    clock = layered_clock(sde.period, grid.layers, steps_per_layer)
    _check_work(clock, chains, burn_in)
    dtype = _scales.precision(sde, cloud, clock.dt, np.array(grid.spacing))
    ensemble.start(_off_lattice(sde, ensemble.states, clock, stepper.increments, rng), clock, dtype)
    scouts = None if x0 is None else _scouts(ensemble, anywhere)
    return Settled(
        ensemble,
        _burn_in.burn_in(ensemble, burn_in, budget, progress, scouts, checkpoint),
        advised,
        model,
        _scales.jumping(sde, cloud),
    )


def _check_work(clock: Clock, chains: int, burn_in: float | None) -> None:
    periods = max((burn_in or 0) / clock.period, 1)
    steps = periods * clock.steps_per_period * chains
    if periods > 1 and call_takes("burn_in"):
        _checks.work("burn_in", steps, "Shorten it.")
    elif call_takes("dt"):
        _checks.work("dt", steps, "Lengthen it.")
    else:
        _checks.work("sde", steps, "pfp.solve takes no time steps.")


def _box_starts(sde: PeriodicSDE, points: Points) -> Points:
    box = if_it_takes("grid", "the grid's `bounds`", otherwise="the box")
    fix = f"Keep {box} where the model is defined, or pass a start `x0`."
    _settling.check_model_at(sde, points, "on the grid", fix)
    return points


def layered_clock(period: float, layers: int, steps_per_layer: int) -> Clock:
    """A clock whose steps lie symmetrically about the time of each layer.

    An even number of steps a layer does so only if it starts half a step late.
    """
    steps_per_period = steps_per_layer * layers
    half_steps_late = 1 - steps_per_layer % 2
    return Clock(period, steps_per_period, origin=half_steps_late * period / steps_per_period / 2)


def _off_lattice(
    sde: PeriodicSDE, states: Points, clock: Clock, increments: str, rng: np.random.Generator
) -> Points:
    """Shift each start by a random part of a step.

    Under a weak drift, discrete increments keep a chain on a lattice. If all chains shared one,
    it would beat against the bins.
    """
    if increments == "gaussian":
        return states
    variance = _scales.variances(coefficients(sde, 0.0, states)[1])
    spacing = np.sqrt(variance * clock.dt) * _LATTICE_SPACING[increments]
    return folded(sde.axes, states + spacing * rng.uniform(-0.5, 0.5, states.shape))


def _scouts(ensemble: Ensemble, anywhere: Points) -> Ensemble | None:
    """Chains from all over the box, which reveal a well that those from `x0` never reach."""
    seed = (*ensemble.seed, 1)
    scouts = Ensemble(
        ensemble.sde, ensemble.stepper, seed, ensemble.recorder, ensemble.idle_tag, ensemble.shards
    )
    try:
        _settling.pilot(scouts, anywhere)
    except ConvergenceError:  # the box lies mostly outside the basin, which is why x0 was given
        return None
    scouts.start(scouts.states, ensemble.clock, ensemble.dtype)
    return scouts
