"""`evolve` by paths: which of their states to keep, and the errors of what is read from them."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pfp_jax._runtime._progress import progress_bar
from pfp_jax.core import _checks
from pfp_jax.core._boundaries import Boundary
from pfp_jax.core._coefficients import drift_and_variances
from pfp_jax.sampling import _settling
from pfp_jax.sampling._absorbing_steps import present_states
from pfp_jax.sampling._ensemble import Clock, Ensemble
from pfp_jax.sampling._path_law import Kind, PathLaw, kernel_estimate
from pfp_jax.sampling._transient_runs import (
    COARSENING,
    Advice,
    Estimate,
    Journey,
    Notes,
    bias_of,
    refined,
)

_PATHS = (2**14, 2**17)
"""By default, the fewest and the most. Between the two, as many as there is room and time for."""
_NUMBERS = 2**25
"""Kept by default, over all frames, paths and coordinates: 134 MB."""
_STEPS = 4e8
"""By default, over all paths: some seconds."""
_FRAME_STEPS = 6
"""The most between frames. A step resolves every time scale, so a cubic errs by under 0.3%."""
_FRAME_GROWTH = 0.15
"""Until then, frames are this share of their age apart, for a start that relaxes at once."""
_PARTS = 10
"""Of the duration. The runs are compared at the end of each, which is always kept."""
_TEST_POINTS = 256
"""At which a kernel estimate's error is measured."""


class _Run(NamedTuple):
    dt: float
    numbers: Int[np.ndarray, " frames"]
    """Of the steps that were kept."""
    states: Float[np.ndarray, "frames paths dim"]
    blown_up: int

    @property
    def probes(self) -> Int[np.ndarray, " parts"]:
        return np.searchsorted(self.numbers, np.arange(1, _PARTS + 1) * self.numbers[-1] // _PARTS)


def _ends_of_parts(steps: int, parts: int = _PARTS) -> Int[np.ndarray, " frames"]:
    return np.arange(parts + 1) * steps // parts


def _frames(steps: int, wanted: Float[np.ndarray, " times"] | None, most: int) -> np.ndarray:
    """The steps to keep: those around the `wanted` shares of the duration; or enough to serve any
    time; or, if those are too many, equally spaced ones."""
    if wanted is not None:
        before = np.clip(np.floor(wanted * steps).astype(int) - 1, 0, steps - 3)
        return np.union1d(before[:, None] + np.arange(4), _ends_of_parts(steps))
    if steps // _FRAME_STEPS > most:
        return np.unique(_ends_of_parts(steps, _PARTS * 2 ** int(math.log2(max(most / _PARTS, 1)))))
    numbers = [0]
    while numbers[-1] < steps:
        gap = int(np.clip(_FRAME_GROWTH * numbers[-1], 1, _FRAME_STEPS))
        numbers.append(min(numbers[-1] + gap, steps))
    return np.union1d(numbers, _ends_of_parts(steps))


def _follow(
    journey: Journey, ensemble: Ensemble, advice: Advice, dt: float, numbers: np.ndarray, paths: int
) -> _Run:
    sde, dtype = journey.sde, advice.precision(dt)
    _checks.work("duration", float(numbers[-1]) * paths, "Shorten it, or pass fewer `paths`.")
    size = np.dtype(dtype).itemsize * float(len(numbers)) * paths * sde.dim
    _checks.require_memory(2 * size, "Keeping the paths", "Pass fewer `times` or `paths`.")
    steps_per_period: Any = sde.period / dt  # here the steps fill the duration instead
    ensemble.start(journey.draw(paths), Clock(sde.period, steps_per_period, journey.t0), dtype)
    states = np.empty((len(numbers), paths, sde.dim), dtype)
    with progress_bar("evolve", int(numbers[-1]), "steps", journey.progress) as bar:
        for frame, number in enumerate(numbers):
            ensemble.advance(int(number) - ensemble.step, report=bar.update)
            states[frame] = present_states(sde, ensemble.marked_states)
    return _Run(dt, numbers, states, int(np.sum(~_settling.survivors(ensemble))))


def _biases(fine: _Run, coarse: _Run, order: int) -> dict[str, Estimate]:
    """In the means of bounded functions that show the mass, the position and the spread."""

    def means(states: np.ndarray, reference: np.ndarray) -> Float[np.ndarray, "2 features"]:
        reference = reference[~np.isnan(reference[:, 0])].astype(float)
        if not len(reference):
            reference = np.zeros((1, states.shape[1]))
        spread = reference.std(axis=0)
        z = np.tanh((states - reference.mean(axis=0)) / np.where(spread > 0, spread, np.inf))
        features = np.nan_to_num(np.hstack([z, z**2, ~np.isnan(z[:, :1])]))
        return np.stack([features.mean(axis=0), features.std(axis=0) / len(states) ** 0.5])

    pairs = zip(fine.states[fine.probes], coarse.states[coarse.probes], strict=True)
    own, other = np.concatenate([(means(a, a), means(b, a)) for a, b in pairs], axis=-1)
    return {"law": bias_of(Estimate(*own), Estimate(*other), order)}


def _kind(axis: Boundary, is_noisy: bool) -> Kind:
    signs = [
        -1 if absorbs and is_noisy else int(math.isfinite(end) or absorbs)
        for end, absorbs in zip(axis.limits, axis.absorbs, strict=True)
    ]
    return Kind(True, 0, 0) if axis.is_periodic else Kind(False, *signs)


def _density_error(law: PathLaw, frame: int) -> float:
    """In relative L2. Two halves of the paths differ by their noise, and, as the second's kernel
    has twice the variance, by about the first's bias."""
    points, rest = law.states[frame, :_TEST_POINTS], law.states[frame, _TEST_POINTS:]
    points = points[~np.isnan(points[:, 0])]
    if not len(points) or len(rest) < _TEST_POINTS:
        return 1.0
    points = np.resize(points, (_TEST_POINTS, points.shape[1])).astype(float)
    halves = np.array_split(rest, 2)
    a, b = (
        kernel_estimate(law.kinds, half, law.ends[frame], points, widening)
        for half, widening in zip(halves, (1, 2**0.5), strict=True)
    )
    middle = np.maximum(a + b, np.finfo(float).tiny) / 2  # the points are drawn from about this
    return min(math.sqrt(np.sum((a - b) * ((a - b) / middle)) / middle.sum()), 1.0)


def evolution_by_paths(
    journey: Journey, duration: float, times: Float[np.ndarray, " times"] | None
) -> tuple[PathLaw, Float[np.ndarray, "2 probes"], Notes]:
    """The law, and the density's error at some ages."""
    sde, t0, advice = journey.sde, journey.t0, journey.advice(duration)
    ensemble, unit = Ensemble(sde, journey.stepper, journey.seed), COARSENING * _PARTS
    advised_steps = unit * _settling.steps_for(duration / unit, advice.dt)
    wanted = None if times is None else (times - t0) / duration

    def run(shortening: float, before: _Run | None) -> _Run:
        steps = round(advised_steps * shortening)
        if before is not None and shortening < 1:
            numbers, paths = _ends_of_parts(steps), before.states.shape[1]
        else:
            numbers = _frames(steps, wanted, _NUMBERS // ((journey.paths or _PATHS[0]) * sde.dim))
            affordable = min(_NUMBERS / (len(numbers) * sde.dim), _STEPS / steps)
            paths = journey.paths or int(np.clip(affordable // 1024 * 1024, *_PATHS))
        return _follow(journey, ensemble, advice, duration / steps, numbers, paths)

    found, biases, warnings = refined(journey, advice, run, _biases)
    kept, paths = t0 + found.numbers * found.dt, found.states.shape[1]
    variances = drift_and_variances(sde, advice.cloud.phases, advice.cloud.states)[1]
    law = PathLaw(
        times=kept,
        states=found.states,
        masses=np.array([np.mean(~np.isnan(frame[:, 0])) for frame in found.states]),
        ends=np.array([axis.ends_at(kept) for axis in sde.boundaries]).T,
        reach=np.array((3 * _FRAME_STEPS + 0.5) * found.dt),
        kinds=tuple(map(_kind, sde.boundaries, (variances > 0).any(axis=0).tolist())),
    )
    frames = found.probes[[0, _PARTS // 2 - 1, -1]]
    errors = np.array([kept[frames] - t0, [_density_error(law, frame) for frame in frames]])
    value, noise = biases["law"]
    bias = math.sqrt(max((value**2 - noise**2).mean(), 0))
    diagnostics = {
        "error_estimate": 2 / paths**0.5 + bias,
        "relative_standard_error": 1 / paths**0.5,
        "relative_bias": bias,
        "density_error": errors[1].max(),
        "blown_up": found.blown_up,
    }
    is_whole = times is None and np.diff(found.numbers).max() <= _FRAME_STEPS
    readable = None if is_whole else (kept if times is None else times).tolist()
    settings = journey.settings(paths, found.dt) | {"times": readable}
    warnings += journey.lost(found.blown_up, paths, found.dt)
    return law, errors, Notes(settings, diagnostics, warnings)
