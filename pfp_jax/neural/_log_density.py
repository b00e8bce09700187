"""The default method: a network for log u, trained on the residual and on samples of paths."""

import functools
from typing import Any

import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core._coefficients import is_steady
from pfp_jax.core._errors import warn
from pfp_jax.core._results import Record
from pfp_jax.neural import _audit, _inputs, _networks, _objective, _slow_modes
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._equation import typical_rate
from pfp_jax.neural._loop import State, compiled, on_all_devices, run_rounds
from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._pool import Pool
from pfp_jax.neural._proposal import fit_proposal
from pfp_jax.neural._soap import scale_by_soap
from pfp_jax.neural._tails import tails_of_pool
from pfp_jax.sampling import _noise
from pfp_jax.sampling._collocation import Snapshots, decorrelated
from pfp_jax.sampling._prepare import Settled

ROUND = 100
"""Steps between two looks at the held-out loss."""
_LEARNING_RATE = 1e-2
_WARM_UP = 100


def default_size(dim: int) -> tuple[int, tuple[int, ...]]:
    """Steps, and the widths of the hidden layers."""
    return (4000 if dim == 1 else 8000 if dim <= 6 else 10_000), (48 + 8 * dim, 64, 64)


@functools.cache
def _default_optimiser() -> optax.GradientTransformation:
    """One object for all runs, so that they share compiled code; `_mix` is its schedule."""
    return optax.chain(scale_by_soap(), optax.scale(-_LEARNING_RATE))


def _mix(step: np.ndarray, steps: int, own_optimiser: bool) -> _objective.Mix:
    """The samples shape the network first: a residual alone leads a new one astray."""
    done = step / steps
    pace = np.minimum((step + 1) / _WARM_UP, 1) * (1 - done)
    arrays = np.minimum(done / 0.1, 1) ** 2, pace ** (not own_optimiser)
    return _objective.Mix(*(array.astype(np.float32) for array in arrays))


def train_log_density(
    settled: Settled,
    bounds: tuple[tuple[float, float], ...],
    key: PRNGKeyArray,
    *,
    steps: int,
    batch: int,
    hidden: tuple[int, ...],
    network: Any,
    optimiser: optax.GradientTransformation | None,
    progress: bool,
    checkpoint: Checkpoint,
) -> NeuralDensity:
    sde, seed = settled.ensemble.sde, settled.ensemble.seed
    rng, steady = _noise.generator(seed, 1), is_steady(sde)
    frames = int(np.clip(steps * batch // 1024, 64, 2048))
    seen, fresh = (
        decorrelated(settled, count, rng, progress) for count in (frames, max(frames // 6, 64))
    )
    silent = _inputs.silent_walls(sde, seen.states[0])
    units = _inputs.units_of(sde, seen, silent)

    def points_of(snapshots: Snapshots) -> np.ndarray:
        pairs = zip(*snapshots, strict=True)
        return np.stack([units.points(phase, x).astype(np.float32) for phase, x in pairs])

    def pool_of(points: np.ndarray) -> Pool:
        return Pool(sde, units, proposal, points, silent, rng)

    samples = points_of(seen)
    inputs = _inputs.inputs_of(sde, units, samples, silent)
    if network is None:
        built = _networks.RidgeNetwork(
            inputs.size, hidden, 4 + 2 * sde.dim, _noise.generator(seed, 3)
        )
    else:
        built = _networks.own_network(network, inputs.size, key)
    model = _networks.LogDensity(built, np.full(len(inputs.lines), -1, np.float32), inputs)
    proposal = fit_proposal(units, samples, len(inputs.path) // 2, rng)
    pool, held_out = pool_of(samples), pool_of(points_of(fresh)[:, :64]).batches(16, 256, rng)
    rate, chosen = typical_rate(held_out.equation), optimiser or _default_optimiser()
    weights = _objective.trained_part(model)
    if network is not None:
        checkpoint.expect(lambda: {"network": _networks.network_digest(built, inputs.size)})
    if optimiser is not None:
        _objective.check_optimiser(chosen, weights)
        checkpoint.expect(lambda: {"optimiser": _objective.optimiser_digest(chosen, weights)})

    def advance(state: State, number: int) -> State:
        batches = pool.batches(ROUND, batch, _noise.generator(seed, 2, number))
        mix = _mix(number * ROUND + np.arange(ROUND), steps, optimiser is not None)
        return on_all_devices(_objective.descend_kernel, (chosen, state, mix, rate), batches)

    def measure(model: _networks.LogDensity) -> dict[str, Any]:
        return compiled(_objective.held_out_kernel)(model, held_out, rate)

    outcome = run_rounds(
        State(model, chosen.init(weights)),
        advance,
        measure,
        [ROUND] * (steps // ROUND),
        progress,
        checkpoint,
    )
    model, residual, correction = outcome.model, outcome.history["residual"][outcome.best], 0.0
    mass = _audit.integrate(model, units, proposal, steady, steps // 250, rng)
    if settled.burn_in.mixed and residual <= _audit.POOR_RESIDUAL:
        gaps = [_slow_modes.gaps(model, mass.log_series, pool)]
        if _slow_modes.is_clear(gaps[0]):
            for _ in range(_slow_modes.MORE_POOLS):
                pool = pool_of(points_of(decorrelated(settled, frames, rng, progress)))
                gaps.append(_slow_modes.gaps(model, mass.log_series, pool))
            model, correction = _slow_modes.corrected(model, gaps)
            mass = _audit.integrate(model, units, proposal, steady, steps // 250, rng)
            residual = float(measure(model)["residual"])
    settings = {"method": "neural", "steps": steps, "batch": batch, "seed": seed}
    trained = NormalisedNetwork(
        _networks.with_array_leaves(model), units, proposal, mass.log_series
    )
    moments, warnings = _audit.compare_moments(trained, *fresh, rng)
    if warnings and "drift" in settled.jumping:
        warnings.append(
            "`drift` jumps in x, which the network cannot learn however long it trains. Smooth "
            "the jump, as tanh does, or use pfp.solve or pfp.monte_carlo."
        )
    if not residual <= _audit.POOR_RESIDUAL:
        warnings.append(
            f"On fresh paths the network misses the equation by {residual:.0%} of the size of its "
            f"terms, so the density may be inaccurate. Call pfp.train with more `steps`, or with a "
            f"larger network that has a smooth activation."
        )
    warnings = settled.warnings + outcome.warnings + warnings + _audit.mass_warnings(mass)
    diagnostics = Record(
        residual=residual,
        **moments,
        correction=correction,
        normalisation_error=mass.error,
        **settled.diagnostics,
        warnings=warn(*warnings),
    )
    return NeuralDensity(
        period=sde.period,
        bounds=bounds,
        history=outcome.history,
        settings=Record(**settings, hidden=hidden if network is None else None, **settled.settings),
        diagnostics=diagnostics,
        _network=trained,
        _tails=tails_of_pool(trained, pool, rng),
    )
