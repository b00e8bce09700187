"""The paper's method (§4): a network for u itself, held up by Monte Carlo reference data."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity, check_density
from pfp_jax.core._identity import digest
from pfp_jax.core._results import Record
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural import _networks
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._equation import equation_at, typical_rate
from pfp_jax.neural._loop import (
    Outcome,
    State,
    Stream,
    compiled,
    on_all_devices,
    round_up,
    run_rounds,
)
from pfp_jax.neural._networks import REACH, PlainDensity
from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._paper_losses import (
    LOSSES,
    PointSets,
    Reference,
    epoch_kernel,
    losses_kernel,
    optimiser_of,
)
from pfp_jax.neural._proposal import UniformProposal
from pfp_jax.neural._recipe import Recipe
from pfp_jax.neural._tails import tails_outside_box
from pfp_jax.neural._units import Bounds, Units
from pfp_jax.neural._validation import checked, effort_for
from pfp_jax.sampling import _noise
from pfp_jax.sampling._boxes import PointDensity, box_centres, boxes_around, monte_carlo_at
from pfp_jax.sampling._collocation import collocate, decorrelated
from pfp_jax.sampling._monte_carlo import monte_carlo
from pfp_jax.sampling._prepare import Settled

_REFERENCE_STEPS = 10**9
"""Of Monte Carlo, as in the paper's two-dimensional examples."""
_REFERENCE_CELLS = 100
"""Along each coordinate and along time, for a histogram in one or two dimensions."""
_REFERENCE_BOXES, _MIN_BOXES_ALONG, _BOX_LAYERS = 1e6, 24, 32
"""Above two dimensions only the boxes around the points are counted. Each is twice as wide as a
cell of a grid with a million, so that paths visit it, but never so wide as to blur the density."""
_SLACK = 1e-6
"""As a share of the box or of the period: room for float32's rounding."""
_FRESH_FRAMES = 128
"""Of paths, to show what lies outside the box."""
_POOR_FIT = 0.3
"""A relative misfit beyond the data's own noise. A network that has collapsed to zero has 1."""


class _ReferenceData(NamedTuple):
    times: Float[np.ndarray, " points"]
    states: Float[np.ndarray, "points dim"]
    values: Float[np.ndarray, " points"]
    relative_noise: float


def check_reference(sde: PeriodicSDE, bounds: Bounds, reference: Any) -> None:
    if isinstance(reference, GridDensity):
        check_density(sde, reference)
        (low, high), (first, last) = np.array(bounds).T, np.array(reference.grid.bounds).T
        slack = _SLACK * (high - low)
        if np.any((low < first - slack) | (high > last + slack)):
            raise ValueError(
                f"`reference` covers {reference.grid.bounds}, which does not hold all of `bounds`. "
                f"Pass the same box to both."
            )
    elif isinstance(reference, PointDensity):
        if reference.grid.dim != sde.dim or abs(reference.period / sde.period - 1) > _SLACK:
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
    bounds: Bounds,
    reference: GridDensity | PointDensity | None,
    times: Float[np.ndarray, " points"],
    states: Float[np.ndarray, "points dim"],
    fineness: float,
    options: dict[str, Any],
) -> _ReferenceData:
    """Line 2 of Algorithm 1. Points move to the centres of the boxes in which paths are counted."""
    steps = round(fineness**2 * _REFERENCE_STEPS)
    if reference is None and sde.dim <= 2:
        cells = math.ceil(fineness * _REFERENCE_CELLS)
        reference = monte_carlo(sde, Grid(bounds, cells, layers=cells), steps, **options)
    elif reference is None:
        along = max(round(_REFERENCE_BOXES ** (1 / sde.dim) / 2), _MIN_BOXES_ALONG)
        grid = Grid(bounds, math.ceil(fineness * along), layers=math.ceil(fineness * _BOX_LAYERS))
        reference = monte_carlo_at(sde, grid, times, states, steps, **options)
    noise = float(reference.diagnostics.get("relative_standard_error", 0.0))
    if isinstance(reference, PointDensity):
        return _ReferenceData(reference.times, reference.states, reference.values, noise)
    boxes = boxes_around(sde, reference.grid, times, states)
    times, states = box_centres(reference.grid, sde.period, boxes)
    return _ReferenceData(times, states, reference.values[tuple(boxes.T)], noise)


def _new_model(
    recipe: Recipe,
    units: Units,
    period: float,
    values: Float[np.ndarray, " points"],
    network: Any,
    key: PRNGKeyArray,
) -> PlainDensity:
    """Line 1 of Algorithm 1."""
    if network is None:
        rng = _noise.generator(_noise.seed_of(key), Stream.WEIGHTS)
        network = _networks.SigmoidNetwork(
            1 + units.dim, recipe.hidden, recipe.gain, recipe.scaled, rng
        )
    else:
        network = _networks.own_network(network, 1 + units.dim, key)
    if recipe.scaled:  # the phase runs from 0 to 1, and z from −1 to 1
        reach = recipe.zoom * REACH
        shift = np.append(-reach, np.zeros(units.dim))
        stretch = np.append(2 * reach, np.full(units.dim, reach))
        height = recipe.height * np.abs(values).max() if values.any() else 1
    else:  # back to t and x themselves
        shift, stretch, height = np.append(0, units.centre), np.append(period, units.scale), 1
    return PlainDensity(network, *(np.asarray(a, np.float32) for a in (shift, stretch, height)))


def _fit(
    recipe: Recipe,
    model: PlainDensity,
    sets: PointSets,
    period: float,
    seed: tuple[int, ...],
    progress: bool,
    checkpoint: Checkpoint,
) -> Outcome:
    """Lines 3 to 7 of Algorithm 1, for a set number of epochs."""
    batch = min(recipe.batch, recipe.points)
    shape = (recipe._batches, round_up(batch, jax.device_count()))
    rate, height = typical_rate(sets.residual), float(model.height)

    def advance(state: State, epoch: int) -> State:
        rng = _noise.generator(seed, Stream.BATCHES, epoch)
        names = ("reference",) if epoch < recipe.warm_up else LOSSES
        rows = {}
        for name in names:
            rows[name] = np.resize(rng.permutation(sets.size(name)), shape).astype(np.int32)
        return on_all_devices(epoch_kernel, (recipe, state, sets), rows)

    def measure(model: PlainDensity) -> dict[str, float]:
        """The losses in the units of the SDE."""
        found = compiled(losses_kernel)(model, sets)
        # The paper's plain sum prefers u = 0, so each loss counts as a squared error in u.
        combined = found["residual"] / rate**2 + found["reference"] + found["periodicity"] ** 2
        return {
            "loss": float(combined) * height**2,
            "residual": float(found["residual"]) * (height / period) ** 2,
            "reference": float(found["reference"]) * height**2,
            "periodicity": float(found["periodicity"]) * height,
        }

    start = State(model, optimiser_of(recipe).init(model.network))
    rounds = [recipe._batches] * (recipe.warm_up + recipe.epochs)
    return run_rounds(start, advance, measure, rounds, progress, checkpoint)


def train_paper(
    settled: Settled,
    bounds: Bounds,
    key: PRNGKeyArray,
    recipe: Recipe,
    *,
    reference: GridDensity | PointDensity | None,
    network: Any,
    sampling: dict[str, Any],
    progress: bool,
    checkpoint: Checkpoint,
) -> NeuralDensity:
    """The paper's Algorithm 1, on points from its Algorithm 2."""
    sde, seed = settled.ensemble.sde, settled.ensemble.seed
    rng, count = _noise.generator(seed, Stream.DATA), recipe.points
    low, high = np.array(bounds).T
    units = Units((low + high) / 2, (high - low) / 2, sde.axes, box=bounds)

    # The first half of the points is the training set, and the second the reference set.
    max_wait = sde.period / 2
    times, states = collocate(settled, bounds, 2 * count, recipe.alpha, max_wait, rng, progress)
    fresh = decorrelated(settled, _FRESH_FRAMES, rng, progress)
    options = {"key": jax.random.fold_in(key, 1), "progress": progress, **sampling}
    data = _reference_data(
        sde, bounds, reference, times[count:], states[count:], recipe.fineness, options
    )
    model = _new_model(recipe, units, sde.period, data.values, network, key)
    checkpoint.expect(lambda: {"reference": digest(data.times, data.states, data.values)})
    if network is not None:
        checkpoint.expect(lambda: {"network": _networks.network_digest(model.network, sde.dim + 1)})

    equation = equation_at(sde, units, units.points(times[:count] / sde.period, states[:count]))
    defined = equation.is_defined
    reference_points = units.points(data.times / sde.period, data.states)
    sets = PointSets(
        residual=jax.tree.map(lambda array: array[defined], equation),
        reference=Reference(reference_points, data.values / float(model.height)),
        periodicity=units.points(0.0, rng.uniform(low, high, (count, sde.dim))),
    )
    sets = jax.tree.map(lambda array: np.asarray(array, np.float32), sets)
    outcome = _fit(recipe, model, sets, sde.period, seed, progress, checkpoint)

    trained = NormalisedNetwork(
        _networks.with_array_leaves(outcome.model), units, UniformProposal(), log_mass=np.zeros(1)
    )
    losses = {name: outcome.history[name][outcome.best] for name in LOSSES}
    mean_square = np.mean(data.values**2)
    misfit = np.sqrt(losses["reference"] / mean_square) if mean_square else np.nan
    warnings = [*settled.warnings, *outcome.warnings]
    if not misfit <= _POOR_FIT + data.relative_noise:
        warnings.append(
            f"The network misses its reference data by {misfit:.0%}: it has collapsed or is "
            f"undertrained. Call pfp.train with the default `method`, or with a pfp.Recipe that "
            f"has more `epochs` and a `warm_up`."
        )
    chosen = dataclasses.asdict(recipe)
    if network is not None:
        chosen["hidden"] = None
    density = NeuralDensity(
        period=sde.period,
        bounds=bounds,
        history=outcome.history,
        settings=Record(method="neural-paper", seed=seed, **chosen, **settled.settings),
        diagnostics=Record(
            **{f"{name}_loss": loss for name, loss in losses.items()},
            reference_misfit=misfit,
            **settled.diagnostics,
            warnings=tuple(warnings),
        ),
        _network=trained,
        _tails=tails_outside_box(units, fresh, rng),
    )
    return checked(density, settled, effort_for(outcome.history["step"][-1], sde.dim), progress)
