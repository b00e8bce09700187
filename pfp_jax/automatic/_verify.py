"""Checking a density against paths that had no part in making it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._progress import progress_bar
from pfp_jax.automatic._survey import Survey, watch
from pfp_jax.core._boundaries import Boundary
from pfp_jax.core._density import Density
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._settling import survivors

_PHASES = 8
_STEPS = 4e8
"""Over all chains, for one comparison: less than the burn-in may take."""
_PERIODS = (2, 32)
"""The fewest and the most that are looked at. By 32 the noise is near the step's own bias."""
_PAUSE = 1 / 8
"""Between those periods, as a share of the burn-in, so that each tells something new."""
_HALVINGS = 2
"""Of the step, which cut a second-order bias to a sixteenth."""
_SHOULDER = 1.5
"""In standard deviations from the mean: where a wrong width shows."""
_STANDARD_ERRORS = 5
"""The largest of some thousand differences stays below this by chance."""
_STEP_BIAS = 0.004
"""What the paths' own time step may contribute to a difference."""


class Verdict(NamedTuple):
    difference: float
    """The largest, in the mean of a function between −1 and 1, so at most the L1 error."""
    standard_error: float
    """Of that difference."""
    excess: float
    """The most that neither noise nor the time step explains."""


def _features(
    axes: tuple[Boundary, ...], x: Float[np.ndarray, "n dim"], reference: Float[np.ndarray, "_ dim"]
) -> Float[np.ndarray, "n features"]:
    """Smooth steps at the middle and the shoulders of each coordinate, and their products."""
    z = ((x - reference.mean(axis=0)) / reference.std(axis=0)).astype(np.float32)
    first, shoulders = [], []
    for index, axis in enumerate(axes):
        if axis.is_periodic:
            angle = (2 * np.pi / axis.length * x[:, index]).astype(np.float32)
            first += [np.cos(angle), np.sin(angle)]
        else:
            first.append(np.tanh(z[:, index]))
            shoulders += [np.tanh(z[:, index] - _SHOULDER), np.tanh(z[:, index] + _SHOULDER)]
    products = [a * b for i, a in enumerate(first) for b in first[i:]]
    return np.stack(first + shoulders + products, axis=1)


def _compare(density: Density, survey: Survey, progress: bool) -> Verdict:
    """At each of some phases and over all of them. Chains are independent, so their scatter gives
    the standard error, however correlated each is with its own past."""
    ensemble, axes = survey.ensemble, survey.sde.boundaries
    length, references = ensemble.clock.steps_per_period, np.split(survey.states, _PHASES)
    affordable = _STEPS / (length * ensemble.chains)
    periods = int(np.clip(affordable, *_PERIODS))
    pause = int(min(affordable / periods, _PAUSE * survey.burn_in.time / density.period))
    seen = np.zeros(1)
    with progress_bar("check", periods, "periods", progress) as bar:
        for _ in range(periods):
            ensemble.advance(pause * length)
            pairs = zip(watch(ensemble, _PHASES), references, strict=True)
            with np.errstate(all="ignore"):
                seen = seen + np.array([_features(axes, x, r[-1]) for x, r in pairs]) / periods
            bar.update()
    gaps = seen[:, survivors(ensemble)]
    for phase, reference in enumerate(references):
        x, weights = density._quadrature((phase + 1) / _PHASES * density.period)
        gaps[phase] -= weights @ _features(axes, x, reference[-1])
    gaps = np.concatenate([gaps, gaps.mean(axis=0, keepdims=True)])
    sizes, errors = np.abs(gaps.mean(axis=1)), gaps.std(axis=1) / math.sqrt(gaps.shape[1])
    excess = max(np.max(sizes - _STANDARD_ERRORS * errors) - _STEP_BIAS, 0)
    return Verdict(sizes.max(), errors.flat[sizes.argmax()], excess)


def verify(
    density: Density, survey: Survey, allowed: float, rng: np.random.Generator, progress: bool
) -> Verdict:
    """Compare with the survey's chains as they run on; if they disagree, with shorter steps too.

    Chains that never mixed start again from the density, and so check only that it stays put.
    """
    for halvings in range(_HALVINGS + 1):
        if halvings:
            _halve_step(survey)
        if not survey.burn_in.mixed:
            _start_from(density, survey.ensemble, rng)
        verdict = _compare(density, survey, progress)
        if verdict.excess <= allowed:
            break
    return verdict


def _halve_step(survey: Survey) -> None:
    """Chains that mix then get half a burn-in, in which they forget the longer step's bias."""
    ensemble, burn_in = survey.ensemble, survey.burn_in
    steps = 2 * ensemble.clock.steps_per_period
    clock = dataclasses.replace(ensemble.clock, steps_per_period=steps)
    ensemble.start(ensemble.states, clock, ensemble.dtype)
    if burn_in.mixed:
        ensemble.advance(round(burn_in.time / clock.period / 2) * steps)


def _start_from(density: Density, ensemble: Ensemble, rng: np.random.Generator) -> None:
    x, weights = density._quadrature(0.0)
    chances = np.maximum(weights, 0) / np.maximum(weights, 0).sum()
    ensemble.start(rng.choice(x, ensemble.chains, p=chances), ensemble.clock, ensemble.dtype)
