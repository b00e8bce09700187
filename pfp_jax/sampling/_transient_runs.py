"""What `first_passage` and `evolve` share when they use paths: the step, and its measured bias."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import DTypeLike, Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling import _extrapolation, _scales
from pfp_jax.sampling._absorbing_steps import among_walls
from pfp_jax.sampling._crossings import Region
from pfp_jax.sampling._step_size import STEP_BIAS
from pfp_jax.sampling._steps import Stepper, choose_stepper
from pfp_jax.sampling._transient_step import PILOT_CHAINS, transient_step

T = TypeVar("T")

COARSENING = 3
"""A second run measures the bias with steps this many times longer, which are still stable."""
_REFINEMENTS = 2
_BEYOND_NOISE = 3.5
"""Standard errors by which the largest of some dozen biases must differ from zero to count."""


class Estimate(NamedTuple):
    value: Float[AnyArray, "..."]
    standard_error: Float[AnyArray, "..."]


class Notes(NamedTuple):
    """What a result keeps of its run."""

    settings: dict[str, Any]
    diagnostics: dict[str, Any]
    warnings: list[str]


class Advice(NamedTuple):
    """What a pilot run found."""

    dt: float
    order: int
    """The power of the step in the bias."""
    cloud: _scales.Cloud
    precision: Callable[[float], DTypeLike]
    """For a step."""


@dataclass(frozen=True)
class Journey:
    """Paths from a start. None leaves a choice open."""

    sde: PeriodicSDE
    draw: Callable[[int], Float[np.ndarray, "paths dim"]]
    """Gives so many new starts."""
    t0: float
    seed: tuple[int, ...]
    region: Region | None
    paths: int | None
    dt: float | None
    progress: bool

    @functools.cached_property
    def stepper(self) -> Stepper:
        scheme = choose_stepper(self.sde, None, "gaussian")
        return among_walls(self.sde, scheme, absorbed="stopped", region=self.region)

    def advice(self, duration: float) -> Advice:
        sde, starts = self.sde, self.draw(PILOT_CHAINS)
        dt, cloud = transient_step(sde, self.stepper, (*self.seed, 1), starts, self.t0, duration)
        order = _extrapolation.order_on(sde, self.stepper, cloud)
        return Advice(self.dt or dt, order, cloud, functools.partial(_scales.precision, sde, cloud))

    def settings(self, paths: int, dt: float) -> dict[str, Any]:
        chosen = {"paths": paths, "dt": dt, "scheme": self.stepper.name}
        return {"method": "paths", "seed": self.seed, **chosen}

    @staticmethod
    def lost(count: int, paths: int, dt: float) -> list[str]:
        if not count:
            return []
        return [
            f"{count} of {paths} paths blew up (became infinite or NaN), and are missing from the "
            f"result. Pass a shorter `dt` than {dt:.3g}, or check the model."
        ]


def bias_of(fine: Estimate, coarse: Estimate, order: int) -> Estimate:
    """Of the first of two independent runs, if it goes as this power of the step."""
    growth = COARSENING**order - 1
    noise = np.hypot(fine.standard_error, coarse.standard_error)
    return Estimate(np.subtract(coarse.value, fine.value) / growth, noise / growth)


def _notable(biases: dict[str, Estimate]) -> dict[str, float]:
    """The size of each that is above both its noise and our aim."""
    found = {}
    for name, (value, error) in biases.items():
        sizes = np.atleast_1d(np.abs(value))
        if len(large := sizes[sizes > np.maximum(STEP_BIAS, _BEYOND_NOISE * error)]):
            found[name] = float(large.max())
    return found


def refined(
    journey: Journey,
    advice: Advice,
    run: Callable[[float, T | None], T],
    compare: Callable[[T, T, int], dict[str, Estimate]],
) -> tuple[T, dict[str, Estimate], list[str]]:
    """A run, its biases as a run with longer steps shows them, and the warnings that they merit.

    `run` takes the factor by which to shorten the advised step, and any run before. If the bias
    matters and the step is ours to choose, the run becomes the coarse one for a finer one.
    """
    fine = run(1, None)
    biases = compare(fine, run(1 / COARSENING, fine), advice.order)
    for power in range(1, 1 + (_REFINEMENTS if journey.dt is None else 0)):
        if not _notable(biases):
            break
        coarse, fine = fine, run(COARSENING**power, fine)
        biases = compare(fine, coarse, advice.order)
    warnings = [
        f"The time step biases the {name} by about {size:.2g}. Pass a shorter `dt`."
        for name, size in _notable(biases).items()
    ]
    return fine, biases, warnings
