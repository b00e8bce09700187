"""Correlations and spectra of a user's record."""

import math

import numpy as np
from jaxtyping import Float, Int

from pfp_jax.analysis import _lags_from_samples as _samples
from pfp_jax.analysis._lag_question import Answer, Question
from pfp_jax.core._observations import Observations
from pfp_jax.core._sde import PeriodicSDE

_GROUPS = 20
"""Consecutive parts of the record. Fewer would leave the standard error itself too noisy."""
_LONGEST_SHARE = 1 / _GROUPS
"""Of all the samples: the longest lag. Beyond it the groups are not independent."""
_MOST_LAGS = 2**16
_JITTER = 0.25
"""Of the spacing: how far a sample may lie off the equally spaced times, as months' starts do."""
_MOST_SLOTS = 100
"""For each sample. A record with longer gaps is not equally spaced in any useful sense."""
_PHASE_WINDOW = 1 / 32
"""Of the period, on each side of `t`: the samples that stand for it."""
_WORST_CONDITION = 1e4
"""Of the equations that fit the cycle."""


def _slots(elapsed: Float[np.ndarray, "series n"]) -> tuple[Int[np.ndarray, "series n"], float]:
    """Each sample's place among equally spaced times, and their spacing. A gap has −1."""
    known, rows = ~np.isnan(elapsed), [np.sort(row[~np.isnan(row)]) for row in elapsed]
    steps = np.concatenate([np.diff(row) for row in rows])
    if not len(steps) or not steps.all():
        raise ValueError(
            "`times` must differ along its last axis, but repeats a time. Give `states` the shape "
            "(samples, dim) or (paths, samples, dim), and drop any duplicates."
        )
    usual = np.quantile(steps, 0.25, method="lower")
    single = steps[np.round(steps / usual) == 1].mean()
    spacing = steps.sum() / np.round(steps / single).sum()
    places = (elapsed - np.where(known, elapsed, np.inf).min(axis=1, keepdims=True)) / spacing
    slots = np.where(known, places.round(), -1).astype(int)
    if np.nanmax(abs(places - slots)) > _JITTER or slots.max() > _MOST_SLOTS * slots.shape[1]:
        raise ValueError(
            f"`times` must be equally spaced but for gaps, yet its steps range from "
            f"{steps.min():.3g} to {steps.max():.3g} and are not multiples of one. Resample the "
            f"record to equal steps, with NaN where there is no sample."
        )
    return slots, spacing


def _lag_count(question: Question, spacing: float, length: int, samples: int) -> int:
    most = int(min(length // 2, _LONGEST_SHARE * samples, _MOST_LAGS))
    if most < _samples.LEAST_LAGS:
        raise ValueError(
            f"The record is too short: `states` has {samples} samples in series of {length}. It "
            f"needs {_samples.LEAST_LAGS * _GROUPS}, in series of {2 * _samples.LEAST_LAGS}."
        )
    largest = abs(question.asked).max()
    if question.is_spectrum:
        if largest * spacing > np.pi * (1 + 1e-6):
            raise ValueError(
                f"`frequencies` reach {largest:.4g}, but samples {spacing:.4g} apart resolve only "
                f"up to π/{spacing:.4g} = {np.pi / spacing:.4g}. Ask for lower ones."
            )
        return most
    if largest > most * spacing:
        raise ValueError(
            f"`lags` reach {largest:.4g}, but this record resolves only up to "
            f"{most * spacing:.4g}. Ask for shorter ones, or pass a longer record."
        )
    return int(
        np.clip(math.ceil(largest / spacing) + _samples.SPARE_LAGS, _samples.LEAST_LAGS, most)
    )


def _cycle(
    question: Question, phases: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The samples less their periodic mean, fitted by least squares; and the lines' replicates."""
    waves = np.exp(2j * np.pi * np.outer(phases, question.orders))
    own = [(waves[groups == group], values[groups == group]) for group in range(_GROUPS)]
    matrices = _samples.replicates(np.array([a.conj().T @ a for a, _ in own]))
    if np.linalg.cond(matrices).max() > _WORST_CONDITION:
        raise ValueError(
            f"`times` covers too few phases of the period to fit {question.harmonics} `harmonics` "
            f"of the cycle. Ask for fewer, or pass data from all through several periods."
        )
    series = np.linalg.solve(
        matrices, _samples.replicates(np.array([a.conj().T @ b for a, b in own]))
    )
    fitted = waves @ series[0]
    return values - (fitted if np.iscomplexobj(values) else fitted.real), series


def in_record(question: Question, sde: PeriodicSDE, record: Observations) -> Answer:
    period, shape = sde.period, (-1, record.gaps.shape[-1] if record.gaps.ndim else 1)
    slots, spacing = _slots(record.stamps.elapsed.reshape(shape))
    present = ~record.gaps.reshape(shape)
    values = question.observable(sde.dim)(record.states.reshape(*shape, sde.dim)[present])
    if not np.isfinite(values).all():
        raise ValueError(
            f"`fn` or `other` is not finite at {np.sum(~np.isfinite(values).all(axis=1))} of the "
            f"`states`. Write NaN in their place if they are gaps in the record."
        )
    rows, slots, length = np.nonzero(present)[0], slots[present], slots.max() + 1
    lags = _lag_count(question, spacing, length, len(values))
    groups = np.argsort(np.lexsort((slots, rows))) * _GROUPS // len(values)
    phases = record.stamps.phases(period).reshape(shape)[present]
    deviations, series = _cycle(question, phases, values, groups)
    is_start, first = np.ones(len(values), bool), series[:, -question.orders, 0]
    if question.t is not None:
        distance = abs((phases - question.t / period + 0.5) % 1 - 0.5)
        is_start = distance <= max(_PHASE_WINDOW, spacing / period / 2)
        turned = np.exp(2j * np.pi * question.orders * question.t / period)
        first = (series[..., 0] @ turned)[:, None] * turned

    # All series in one row, with room between them for the longest lag.
    places = rows * (length + lags) + slots + lags
    later = np.zeros((2, places.max() + lags + 1), values.dtype)
    later[0, places], later[1, places] = deviations[:, 1], 1
    sums = np.zeros((_GROUPS, 2, 2 * lags + 1), values.dtype)
    for group in np.unique(groups[is_start]):
        own = is_start & (groups == group)
        low, high = places[own].min(), places[own].max() + 1
        earlier = np.zeros((2, high - low), values.dtype)
        earlier[0, places[own] - low], earlier[1, places[own] - low] = deviations[own, 0], 1
        for row in range(2):
            sums[group, row] = _samples.lagged_sums(
                earlier[[row]], later[[row], low - lags : high + lags]
            )
    products, pairs = _samples.replicates(sums).swapaxes(0, 1)
    is_seen = pairs.real.min(axis=0) > 0.5
    seen = abs(np.flatnonzero(~is_seen) - lags).min(initial=lags + 1) - 1
    if seen < (_samples.LEAST_LAGS if question.is_spectrum else lags):
        raise ValueError(
            f"The record's gaps leave almost no pair of samples {(seen + 1) * spacing:.4g} apart. "
            f"Ask for shorter lags, leave `t` out, or pass a fuller record."
        )
    kept = slice(lags - seen, lags + seen + 1)
    spread = math.sqrt(np.mean(abs(deviations) ** 2, axis=0).prod())
    curves = products[:, kept] / pairs.real[:, kept]
    sampled = _samples.Sampled(spacing, curves, first * series[..., 1], spread)
    answer = _samples.answer_from(question, sampled, period)
    answer.settings.update(method="record", **record.stamps.settings)
    answer.diagnostics.update(samples=len(values), gaps=int(np.sum(~present)))
    return answer
