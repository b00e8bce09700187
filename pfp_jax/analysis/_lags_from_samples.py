"""From products of samples at equal lags to a correlation or a spectrum, with standard errors.

Every array has a first axis of replicates: all the data, and then all but each group of it. Their
scatter gives the jackknife's standard error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy import fft
from scipy.interpolate import CubicSpline

from pfp_jax.analysis._lag_question import Answer, Moments, Question
from pfp_jax.core._interpolation import gauss
from pfp_jax.sampling._averages import STANDARD_ERRORS

LEAST_LAGS = 8
"""On each side, so that every second one still makes a spline."""
SPARE_LAGS = 4
"""Beyond the longest that is asked for, to keep it from the spline's end."""

_QUIET = 2.0
"""In standard errors: a correlation whose root mean square is below this is lost in its noise."""
_WIDER = 1.5
"""A window this much longer shows what the chosen one cuts off, amid as much again of noise."""
_NODES = 5
"""Of Gauss's rule between two lags. They integrate half a wave to seven digits."""
_LEFT_OF_SPACING = 1 / 3
"""Of the change when every second lag is dropped: the error if it is of second order."""


class Sampled(NamedTuple):
    spacing: float
    curves: Inexact[np.ndarray, "replicates 2*lags+1"]
    """The covariance at equally spaced lags, with zero in the middle."""
    lines: Complex[np.ndarray, "replicates orders"]
    spread: float


def replicates(sums: Inexact[np.ndarray, "groups ..."]) -> Inexact[np.ndarray, "groups+1 ..."]:
    total = sums.sum(axis=0)
    return np.concatenate([total[None], total - sums])


def standard_error(values: Inexact[np.ndarray, "replicates ..."]) -> Float[np.ndarray, "..."]:
    return np.sqrt((len(values) - 2) * values[1:].var(axis=0))


def lagged_sums(
    first: Inexact[np.ndarray, "series n"], second: Inexact[np.ndarray, "series n+reach"]
) -> Inexact[np.ndarray, " reach+1"]:
    """Σ first[s, i] second[s, i + k], for each k."""
    size, count = fft.next_fast_len(second.shape[1], True), second.shape[1] - first.shape[1] + 1
    is_complex = np.iscomplexobj(first) or np.iscomplexobj(second)
    forward, back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
    products = forward(first.conj(), size).conj() * forward(second, size)
    return back(products.sum(axis=0, dtype=complex), size)[:count]


def _memory(sides: Inexact[np.ndarray, "replicates 2 lags"]) -> int | None:
    """The first lag from which up to twice it the correlation is lost in its noise (the rule of
    Politis). None if there is no such lag."""
    squares = (abs(sides[0]) ** 2 - (_QUIET * standard_error(sides)) ** 2).sum(axis=0)
    totals, lags = np.cumsum(squares), np.arange(LEAST_LAGS // 2, (len(squares) + 1) // 2)
    quiet = lags[totals[2 * lags] <= totals[lags - 1]]
    return int(quiet[0]) if len(quiet) else None


def _values(
    question: Question, points: np.ndarray, lags: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """Each side has a spline of its own, since they meet in a corner. The transform is that of the
    splines, which unlike a sum over the lags does not fold high frequencies down. Its window is
    flat over the first half."""
    spline = CubicSpline(lags, sides, axis=-1)
    if not question.is_spectrum:
        later, earlier = spline(abs(points)).swapaxes(0, 1)
        return np.where(points < 0, earlier, later)
    nodes, shares = gauss(_NODES)
    where = ((lags[:-1] + lags[1] / 2)[:, None] + lags[1] * nodes).ravel()
    window = np.sin(np.pi * np.maximum(where / lags[-1], 0.5)) ** 2
    weighted = spline(where) * window * np.resize(lags[1] * shares, len(where))
    later, earlier = weighted.swapaxes(0, 1).astype(complex)
    waves = (np.exp(-1j * frequency * where) for frequency in points)
    return np.stack([later @ wave + earlier @ wave.conj() for wave in waves], axis=-1)


def answer_from(question: Question, sampled: Sampled, period: float) -> Answer:
    """Its errors cover the noise, at 95%, the interpolation between lags, and the window."""
    middle, points = sampled.curves.shape[1] // 2, question.points(period)
    sides = np.stack([sampled.curves[:, middle:], sampled.curves[:, middle::-1]], axis=1)
    if question.is_hermitian:
        sides = (sides + sides[:, ::-1].conj()) / 2
    diagnostics: dict[str, object] = {"spacing": sampled.spacing}
    wider = None
    if question.is_spectrum:
        memory = _memory(sides)
        wider = sides[:1, :, : 2 * round(_WIDER * (memory or middle)) + 1]
        sides = sides[..., : 2 * (memory or middle // 2) + 1]
        diagnostics |= {"window": (sides.shape[-1] - 1) * sampled.spacing, "decayed": bool(memory)}
    lags = sampled.spacing * np.arange(sides.shape[-1])
    values = _values(question, points, lags, sides)
    sparse = _values(question, points, lags[::2], sides[:1, :, ::2])[0]
    found = question.moments(values, sides[:, 0, 0], sampled.lines)
    noise = Moments._make(map(standard_error, found))
    errors = Moments._make(STANDARD_ERRORS * error for error in noise)
    biases = _LEFT_OF_SPACING * abs(values[0] - sparse)
    if wider is not None:
        longer = sampled.spacing * np.arange(wider.shape[-1])
        biases += abs(values[0] - _values(question, points, longer, wider)[0]) / 2
    errors = errors._replace(values=errors.values + biases)
    moments = Moments._make(each[0] for each in found)
    return Answer(moments, errors, noise, sampled.spread, {}, diagnostics)
