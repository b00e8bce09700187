"""The default method: a network for log u, trained on the residual and on samples of paths."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core._coefficients import is_steady
from pfp_jax.core._errors import warn
from pfp_jax.core._results import Record
from pfp_jax.neural import _networks, _objective, _slow_modes
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._equation import typical_rate
from pfp_jax.neural._inputs import Inputs, degenerate_boundaries, inputs_of, units_of
from pfp_jax.neural._loop import State, Stream, compiled, on_all_devices, run_rounds
from pfp_jax.neural._networks import LogDensity
from pfp_jax.neural._normalisation import Normalisation, normalise
from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._pool import Pool
from pfp_jax.neural._proposal import fit_proposal
from pfp_jax.neural._soap import scale_by_soap
from pfp_jax.neural._tails import tails_of_pool
from pfp_jax.neural._units import Bounds, Units
from pfp_jax.neural._validation import MomentCheck, compare_moments
from pfp_jax.sampling import _noise
from pfp_jax.sampling._collocation import Snapshots, decorrelated
from pfp_jax.sampling._prepare import Settled

ROUND = 100
"""Steps between two looks at the held-out loss."""
_LEARNING_RATE = 1e-2
_WARM_UP = 100
"""Steps over which the rate rises, while SOAP's eigenbases are still poor."""
_RESIDUAL_RAMP = 0.1
"""The share of the run over which the residual's weight rises to 1."""
_FIRST_LOG_PRECISION = -1
"""The confining quadratic starts wider than the density, whose variance in z is about 1."""

_SAMPLES_PER_FRAME = 1024
"""One from each chain. There are enough frames for each sample to be used about once."""
_MIN_FRAMES, _MAX_FRAMES = 64, 2048
"""Enough to cover the period, and few enough to keep in memory."""
_TRAINING_PER_FRESH_FRAME = 6
"""Fresh paths only judge the network, which takes fewer than training it."""
_HELD_OUT_CHAINS, _HELD_OUT_BATCHES, _HELD_OUT_ROWS = 64, 16, 256
"""Few, since they are evaluated after every round."""
_STEPS_PER_REPLICATE = 250
"""Keeps the cost of the normalising constant in proportion to that of training."""

_POOR_RESIDUAL = 0.05
"""Relative to the equation's terms."""
_POOR_NORMALISATION = 0.02
"""A relative standard error, which every value of the density shares."""


@dataclass(frozen=True)
class Sizes:
    steps: int
    batch: int
    hidden: tuple[int, ...]


def default_size(dim: int) -> tuple[int, tuple[int, ...]]:
    """Steps, and the widths of the hidden layers, at which the benchmarks are measured.

    The first layer grows with the dimension, as it must hold a few features of each coordinate.
    """
    hidden = (48 + 8 * dim, 64, 64)
    if dim == 1:
        return 4000, hidden
    if dim <= 6:
        return 8000, hidden
    return 10_000, hidden


@functools.cache
def _default_optimiser() -> optax.GradientTransformation:
    """One object for all runs, so that they share compiled code; `_schedule` varies its rate."""
    return optax.chain(scale_by_soap(), optax.scale(-_LEARNING_RATE))


def _schedule(
    step: Int[np.ndarray, " round"], steps: int, own_optimiser: bool
) -> _objective.Schedule:
    """The samples shape the network first: a residual alone leads a new one astray."""
    done = step / steps
    residual_weight = np.minimum(done / _RESIDUAL_RAMP, 1) ** 2
    if own_optimiser:
        step_factor = np.ones(len(step))
    else:
        step_factor = np.minimum((step + 1) / _WARM_UP, 1) * (1 - done)
    return _objective.Schedule(residual_weight.astype(np.float32), step_factor.astype(np.float32))


def _points(units: Units, snapshots: Snapshots) -> Float[np.ndarray, "times chains n"]:
    frames = zip(snapshots.phases, snapshots.states, strict=True)
    return np.stack([units.points(phase, states).astype(np.float32) for phase, states in frames])


def _new_model(
    inputs: Inputs, dim: int, hidden: tuple[int, ...], network: Any, key: PRNGKeyArray
) -> LogDensity:
    if network is None:
        squares = 4 + 2 * dim  # a Gaussian needs dim of them, and the rest serve curved ridges
        rng = _noise.generator(_noise.seed_of(key), Stream.WEIGHTS)
        network = _networks.RidgeNetwork(inputs.size, hidden, squares, rng)
    else:
        network = _networks.own_network(network, inputs.size, key)
    return LogDensity(network, np.full(len(inputs.lines), _FIRST_LOG_PRECISION, np.float32), inputs)


def _warnings(
    settled: Settled, moments: MomentCheck, residual: float, normalisation: Normalisation
) -> list[str]:
    warnings = moments.warnings
    if not moments.passed and "drift" in settled.jumping:
        warnings.append(
            "`drift` jumps in x, which the network cannot learn however long it trains. Smooth "
            "the jump, as tanh does, or use pfp.solve or pfp.monte_carlo."
        )
    if not residual <= _POOR_RESIDUAL:
        warnings.append(
            f"On fresh paths the network misses the equation by {residual:.0%} of the size of its "
            f"terms, so the density may be inaccurate. Call pfp.train with more `steps`, or with a "
            f"larger network that has a smooth activation."
        )
    if not normalisation.error <= _POOR_NORMALISATION:
        warnings.append(
            f"The normalising constant is uncertain by {normalisation.error:.1%}: the network has "
            f"mass where the paths seldom go. Call pfp.train with more `steps`."
        )
    return warnings


def train_log_density(
    settled: Settled,
    bounds: Bounds,
    key: PRNGKeyArray,
    sizes: Sizes,
    *,
    network: Any,
    optimiser: optax.GradientTransformation | None,
    progress: bool,
    checkpoint: Checkpoint,
) -> NeuralDensity:
    sde, seed = settled.ensemble.sde, settled.ensemble.seed
    rng = _noise.generator(seed, Stream.DATA)
    steps, batch, hidden = sizes.steps, sizes.batch, sizes.hidden

    # Samples of paths, and all that is fitted to them.
    frames = int(np.clip(steps * batch // _SAMPLES_PER_FRAME, _MIN_FRAMES, _MAX_FRAMES))
    fresh_frames = max(frames // _TRAINING_PER_FRESH_FRAME, _MIN_FRAMES)
    snapshots = decorrelated(settled, frames, rng, progress)
    fresh = decorrelated(settled, fresh_frames, rng, progress)
    degenerate = degenerate_boundaries(sde, snapshots.states[0])
    units = units_of(sde, snapshots, degenerate)
    samples = _points(units, snapshots)
    inputs = inputs_of(sde, units, samples, degenerate)
    model = _new_model(inputs, sde.dim, hidden, network, key)
    proposal = fit_proposal(units, samples, len(inputs.mean_path) // 2, rng)

    def pool_of(points: Float[np.ndarray, "times chains n"]) -> Pool:
        return Pool(sde, units, proposal, points, degenerate, rng)

    pool = pool_of(samples)
    held_out_pool = pool_of(_points(units, fresh)[:, :_HELD_OUT_CHAINS])
    held_out = held_out_pool.batches(_HELD_OUT_BATCHES, _HELD_OUT_ROWS, rng)
    rate = typical_rate(held_out.equation)

    # Training.
    chosen, weights = optimiser or _default_optimiser(), _objective.trained_part(model)
    if network is not None:
        checkpoint.expect(lambda: {"network": _networks.network_digest(model.network, inputs.size)})
    if optimiser is not None:
        _objective.check_optimiser(optimiser, weights)
        checkpoint.expect(lambda: {"optimiser": _objective.optimiser_digest(optimiser, weights)})

    def advance(state: State, number: int) -> State:
        batches = pool.batches(ROUND, batch, _noise.generator(seed, Stream.BATCHES, number))
        schedule = _schedule(number * ROUND + np.arange(ROUND), steps, optimiser is not None)
        return on_all_devices(_objective.descend_kernel, (chosen, state, schedule, rate), batches)

    def measure(model: LogDensity) -> dict[str, Float[Array, ""]]:
        return compiled(_objective.held_out_kernel)(model, held_out, rate)

    start, rounds = State(model, chosen.init(weights)), [ROUND] * (steps // ROUND)
    outcome = run_rounds(start, advance, measure, rounds, progress, checkpoint)
    model, residual = outcome.model, outcome.history["residual"][outcome.best]

    # The normalising constant, and the correction along slow modes.
    constant_of: Callable[[LogDensity], Normalisation] = functools.partial(
        normalise,
        units=units,
        proposal=proposal,
        steady=is_steady(sde),
        max_replicates=steps // _STEPS_PER_REPLICATE,
        rng=rng,
    )
    normalisation, correction = constant_of(model), 0.0
    if settled.burn_in.mixed and residual <= _POOR_RESIDUAL:
        gaps = [_slow_modes.moment_gaps(model, normalisation.log_mass, pool)]
        if _slow_modes.is_clear(gaps[0]):
            for _ in range(_slow_modes.MORE_POOLS):
                pool = pool_of(_points(units, decorrelated(settled, frames, rng, progress)))
                gaps.append(_slow_modes.moment_gaps(model, normalisation.log_mass, pool))
            model, correction = _slow_modes.corrected(model, gaps)
            normalisation, residual = constant_of(model), float(measure(model)["residual"])

    trained = NormalisedNetwork(
        _networks.with_array_leaves(model), units, proposal, normalisation.log_mass
    )
    moments = compare_moments(trained, fresh, rng)
    warnings = _warnings(settled, moments, residual, normalisation)
    return NeuralDensity(
        period=sde.period,
        bounds=bounds,
        history=outcome.history,
        settings=Record(
            method="neural",
            steps=steps,
            batch=batch,
            seed=seed,
            hidden=hidden if network is None else None,
            **settled.settings,
        ),
        diagnostics=Record(
            residual=residual,
            **moments.diagnostics,
            correction=correction,
            normalisation_error=normalisation.error,
            **settled.diagnostics,
            warnings=warn(*settled.warnings, *outcome.warnings, *warnings),
        ),
        _network=trained,
        _tails=tails_of_pool(trained, pool, rng),
    )
