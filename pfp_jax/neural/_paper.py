"""The paper's method (§4): a network for u itself, held up by Monte Carlo reference data."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core._errors import warn
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity, check_density
from pfp_jax.core._identity import digest
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural import _audit, _networks
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._equation import equation_at, typical_rate
from pfp_jax.neural._loop import State, compiled, on_all_devices, run_rounds
from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._paper_losses import (
    LOSSES,
    PointSets,
    epoch_kernel,
    losses_kernel,
    optimiser_of,
)
from pfp_jax.neural._proposal import UniformProposal
from pfp_jax.neural._recipe import Recipe
from pfp_jax.neural._tails import tails_outside_box
from pfp_jax.neural._units import Units
from pfp_jax.sampling import _noise
from pfp_jax.sampling._boxes import PointDensity, box_centres, boxes_around, monte_carlo_at
from pfp_jax.sampling._collocation import collocate, decorrelated
from pfp_jax.sampling._monte_carlo import monte_carlo
from pfp_jax.sampling._prepare import Settled

_REFERENCE_STEPS = 10**9
_POOR_FIT = 0.3


def check_reference(sde: PeriodicSDE, bounds: Any, reference: Any) -> None:
    if isinstance(reference, GridDensity):
        check_density(sde, reference)
        (low, high), (first, last) = np.array(bounds).T, np.array(reference.grid.bounds).T
        slack = 1e-6 * (high - low)
        if np.any((low < first - slack) | (high > last + slack)):
            raise ValueError(
                f"`reference` covers {reference.grid.bounds}, which does not hold all of `bounds`. "
                f"Pass the same box to both."
            )
    elif isinstance(reference, PointDensity):
        if reference.grid.dim != sde.dim or abs(reference.period / sde.period - 1) > 1e-6:
            raise ValueError(
                "`reference` has another dimension or period than `sde`. Pass its own model."
            )
    elif reference is not None:
        raise TypeError(
            f"`reference` must come from pfp.monte_carlo or pfp.monte_carlo_at, but got "
            f"{type(reference).__name__}."
        )


def _reference_data(
    sde: PeriodicSDE,
    bounds: Any,
    reference: Any,
    points: tuple[np.ndarray, np.ndarray],
    options: dict[str, Any],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Times, states, densities and their relative noise. Points move to their boxes' centres."""
    if reference is None and sde.dim <= 2:
        reference = monte_carlo(sde, Grid(bounds, 100, 100), _REFERENCE_STEPS, **options)
    elif reference is None:
        grid = Grid(bounds, max(round(1e6 ** (1 / sde.dim) / 2), 24), 32)
        reference = monte_carlo_at(sde, grid, *points, _REFERENCE_STEPS, **options)
    noise = reference.diagnostics.get("relative_standard_error", 0.0)
    if isinstance(reference, PointDensity):
        return reference.times, reference.states, reference.values, noise
    boxes = boxes_around(sde, reference.grid, *points)
    return *box_centres(reference.grid, sde.period, boxes), reference.values[tuple(boxes.T)], noise


def _new_model(
    recipe: Recipe, units: Units, period: float, values: np.ndarray, network: Any, key: PRNGKeyArray
) -> Any:
    size = len(units.axes) + 1
    if network is None:
        built = _networks.SigmoidNetwork(
            size,
            recipe.hidden,
            recipe.gain,
            recipe.scaled,
            _noise.generator(_noise.seed_of(key), 3),
        )
    else:
        built = _networks.own_network(network, size, key)
    if recipe.scaled:
        shift, stretch = _networks.REACH * np.array(
            [[-1] + [0] * (size - 1), [2] + [1] * (size - 1)]
        )
    else:
        shift, stretch = np.r_[0, units.centre], np.r_[period, units.scale]
    height = np.abs(values).max() if recipe.scaled and values.any() else 1
    return _networks.PlainDensity(
        built, *(np.asarray(a, np.float32) for a in (shift, stretch, height))
    )


def train_paper(
    settled: Settled,
    bounds: tuple[tuple[float, float], ...],
    key: PRNGKeyArray,
    *,
    recipe: Recipe,
    reference: Any,
    network: Any,
    sampling: dict[str, Any],
    progress: bool,
    checkpoint: Checkpoint,
) -> NeuralDensity:
    sde, seed = settled.ensemble.sde, settled.ensemble.seed
    rng, (low, high), count = _noise.generator(seed, 1), np.array(bounds).T, recipe.points
    units = Units((low + high) / 2, (high - low) / 2, sde.axes, box=bounds)
    times, states = collocate(
        settled, bounds, 2 * count, recipe.alpha, sde.period / 2, rng, progress
    )
    fresh = decorrelated(settled, 128, rng, progress)
    options = {"key": jax.random.fold_in(key, 1), "progress": progress, **sampling}
    *known, values, noise = _reference_data(
        sde, bounds, reference, (times[count:], states[count:]), options
    )
    model = _new_model(recipe, units, sde.period, values, network, key)
    height = float(model.height)
    checkpoint.expect(lambda: {"reference": digest(*known, values)})
    if network is not None:
        checkpoint.expect(lambda: {"network": _networks.network_digest(model.network, sde.dim + 1)})
    equation = equation_at(sde, units, units.points(times[:count] / sde.period, states[:count]))
    defined = equation.is_defined
    sets = PointSets(
        jax.tree.map(lambda array: array[defined], equation),
        (units.points(known[0] / sde.period, known[1]), values / height),
        units.points(0.0, rng.uniform(low, high, (count, sde.dim))),
    )
    sets = jax.tree.map(lambda array: np.asarray(array, np.float32), sets)
    sizes = dict(zip(LOSSES, (int(defined.sum()), len(values), count), strict=True))
    batch = min(recipe.batch, count)
    shape, rate = (
        (recipe._batches, batch + -batch % jax.device_count()),
        typical_rate(sets.residual),
    )

    def advance(state: State, epoch: int) -> State:
        rng, names = (
            _noise.generator(seed, 2, epoch),
            LOSSES if epoch >= recipe.warm_up else ["reference"],
        )
        rows = {
            name: np.resize(rng.permutation(sizes[name]), shape).astype(np.int32) for name in names
        }
        return on_all_devices(epoch_kernel, (recipe, state, sets), rows)

    def measure(model: Any) -> dict[str, float]:
        found = compiled(losses_kernel)(model, sets)
        factors = ((height / sde.period) ** 2, height**2, height)  # back to the model's units
        # The paper's plain sum prefers u = 0, so each loss counts as a squared error in u.
        combined = found["residual"] / rate**2 + found["reference"] + found["periodicity"] ** 2
        losses = {
            name: float(found[name]) * factor for name, factor in zip(LOSSES, factors, strict=True)
        }
        return {"loss": float(combined) * height**2, **losses}

    rounds = [recipe._batches] * (recipe.warm_up + recipe.epochs)
    state = State(model, optimiser_of(recipe).init(model.network))
    outcome = run_rounds(state, advance, measure, rounds, progress, checkpoint)
    trained = NormalisedNetwork(
        _networks.with_array_leaves(outcome.model), units, UniformProposal(), np.zeros(1)
    )
    moments, warnings = _audit.compare_moments(trained, *fresh, rng)
    losses = {f"{name}_loss": outcome.history[name][outcome.best] for name in LOSSES}
    misfit = np.sqrt(losses["reference_loss"] / (np.mean(values**2) or np.nan))
    if not misfit <= _POOR_FIT + noise:
        warnings.append(
            f"The network misses its reference data by {misfit:.0%}: it has collapsed or is "
            f"undertrained. Call pfp.train with the default `method`, or with a pfp.Recipe that "
            f"has more `epochs` and a `warm_up`."
        )
    given = warn(*settled.warnings, *outcome.warnings, *warnings)
    diagnostics = Record(
        **losses, reference_misfit=misfit, **moments, **settled.diagnostics, warnings=given
    )
    sizes_used = dataclasses.asdict(recipe) | ({} if network is None else {"hidden": None})
    return NeuralDensity(
        period=sde.period,
        bounds=bounds,
        history=outcome.history,
        settings=Record(method="neural-paper", seed=seed, **sizes_used, **settled.settings),
        diagnostics=diagnostics,
        _network=trained,
        _tails=tails_outside_box(units, fresh, rng),
    )
