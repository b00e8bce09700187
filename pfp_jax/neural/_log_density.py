"""The default method: a network for log u, trained on the residual and on samples of paths."""

import functools
from typing import Any

import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pfp_jax._runtime._arrays import read_only
from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._devices import one_ahead
from pfp_jax.core._coefficients import is_steady
from pfp_jax.core._results import Record
from pfp_jax.neural import _networks, _objective
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._equation import typical_rate
from pfp_jax.neural._galerkin import galerkin_step
from pfp_jax.neural._inputs import Inputs, degenerate_boundaries, inputs_of, units_of, walls_of
from pfp_jax.neural._loop import Outcome, State, Stream, compiled, on_all_devices, run_rounds
from pfp_jax.neural._networks import LogDensity
from pfp_jax.neural._normalisation import normalise
from pfp_jax.neural._normalised import NormalisedNetwork
from pfp_jax.neural._pool import Batch, Pool, emphasis_of
from pfp_jax.neural._proposal import MIXTURE_DIMENSIONS, fit_proposal
from pfp_jax.neural._sizes import MIN_FRAMES, ROUND, Sizes
from pfp_jax.neural._soap import scale_by_soap
from pfp_jax.neural._tails import tails_of_pool
from pfp_jax.neural._tilt import tilted
from pfp_jax.neural._units import Bounds, Units
from pfp_jax.neural._validation import checked, effort_for
from pfp_jax.sampling import _noise
from pfp_jax.sampling._collocation import Snapshots, decorrelated
from pfp_jax.sampling._path_means import Effort
from pfp_jax.sampling._prepare import Settled

_LEARNING_RATE, _FULL_RATE_WIDTH = 1e-2, 80
"""A wider network's rate falls as 1/width, since each unit sums the changes of more weights."""
_WARM_UP = 100
"""Steps over which the rate rises, while SOAP's eigenbases are still poor."""
_RESIDUAL_RAMP = 0.1
"""The share of the run over which the residual's weight rises to 1."""
_FIRST_LOG_PRECISION = -1
"""The confining quadratic starts wider than the density, whose variance in z is about 1."""

_HELD_OUT_CHAINS, _HELD_OUT_BATCHES, _HELD_OUT_ROWS = 64, 16, 256
"""Few, since they are evaluated after every round."""
_STEPS_PER_GALERKIN_PAIR = 200
"""Of chunks of samples, which makes the Galerkin step about a tenth of the cost of training."""
_LINEAR_RESIDUAL = 0.02
"""Above this residual, a network's error is neither small nor mostly in its slow modes."""
_GALERKIN_RESIDUAL, _GALERKIN_CONTRAST = 2, 1e-3
"""That step is undone if the held-out residual grows by this factor, or the contrast by this."""

_POOR_RESIDUAL = 0.05
"""Relative to the equation's terms."""
_POOR_NORMALISATION = 0.02
"""A relative standard error, which every value of the density shares."""


@functools.cache
def _default_optimiser() -> optax.GradientTransformation:
    """One object for all runs, so that they share compiled code; `_schedule` varies its rate."""
    return optax.chain(scale_by_soap(), optax.scale(-_LEARNING_RATE))


def _schedule(
    step: Int[np.ndarray, " round"], steps: int, width: int, own_optimiser: bool, is_new: bool
) -> _objective.Schedule:
    """The samples shape the network first: a residual alone leads a new one astray."""
    done = step / steps
    residual_weight = np.minimum(done / _RESIDUAL_RAMP, 1) ** 2 if is_new else np.ones(len(step))
    if own_optimiser:
        step_factor = np.ones(len(step))
    else:
        peak = min(_FULL_RATE_WIDTH / width, 1)
        step_factor = peak * np.minimum((step + 1) / _WARM_UP, 1) * (1 - done)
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


def _warnings(residual: float, normalisation_error: float) -> list[str]:
    warnings = []
    if not residual <= _POOR_RESIDUAL:
        warnings.append(
            f"On fresh paths the network misses the equation by {residual:.0%} of the size of its "
            f"terms, so the density may be inaccurate. Call pfp.train with more `steps`, or with a "
            f"larger network that has a smooth activation."
        )
    if not normalisation_error <= _POOR_NORMALISATION:
        warnings.append(
            f"The normalising constant is uncertain by {normalisation_error:.1%}: the network has "
            f"mass where the paths seldom go. Call pfp.train with more `steps`."
        )
    return warnings


class Trainer:
    """Samples of paths, all that is fitted to them, and a network that can be trained on and on."""

    def __init__(
        self, settled: Settled, key: PRNGKeyArray, sizes: Sizes, network: Any, progress: bool
    ) -> None:
        """`sizes.steps` says how much training to prepare for."""
        sde = self.sde = settled.ensemble.sde
        self.settled, self.sizes, self.progress = settled, sizes, progress
        self.rng = rng = _noise.generator(settled.ensemble.seed, Stream.DATA)
        self.outcomes: list[Outcome] = []
        self.steps, self._is_built_in = 0, network is None

        snapshots = decorrelated(settled, sizes.frames, rng, progress)
        fresh = decorrelated(settled, MIN_FRAMES, rng, progress)
        degenerate = degenerate_boundaries(sde, snapshots.states[0])
        self.units = units = units_of(sde, snapshots, degenerate)
        samples = _points(units, snapshots)
        inputs = inputs_of(sde, units, samples, degenerate)
        self.model = _new_model(inputs, sde.dim, sizes.hidden, network, key)

        # In a few dimensions, favouring excursions takes more from the peak than it gives them.
        favouring = inputs if sde.dim > MIXTURE_DIMENSIONS else None
        emphasis = np.array([emphasis_of(inputs, frame, frame) for frame in samples])
        harmonics, steps = len(inputs.mean_path) // 2, sizes.proposal_steps(sde.dim)
        self.proposal = fit_proposal(units, samples, emphasis, harmonics, steps, rng)
        self.pool = Pool(sde, units, self.proposal, samples, degenerate, rng, favouring)
        held_out = _points(units, fresh)[:, :_HELD_OUT_CHAINS]
        self._held_out = Pool(sde, units, self.proposal, held_out, degenerate, rng).batches(
            _HELD_OUT_BATCHES, _HELD_OUT_ROWS, rng
        )
        self.rate = typical_rate(self._held_out.equation)

    def measure(self, model: LogDensity) -> dict[str, Float[Array, ""]]:
        return compiled(_objective.held_out_kernel)(model, self._held_out, self.rate)

    @property
    def residual(self) -> float:
        return float(self.measure(self.model)["residual"])

    def descend(
        self, steps: int, optimiser: optax.GradientTransformation | None, checkpoint: Checkpoint
    ) -> None:
        """Go on from the present network, at a rate that rises again and then falls to zero."""
        chosen, seed = optimiser or _default_optimiser(), self.settled.ensemble.seed
        width = max(self.sizes.hidden)

        def batches_of(number: int) -> Batch:
            rng = _noise.generator(seed, Stream.BATCHES, self.steps // ROUND + number)
            return self.pool.batches(ROUND, self.sizes.batch, rng)

        def advance(state: State, number: int) -> State:
            numbers = number * ROUND + np.arange(ROUND)
            schedule = _schedule(
                numbers, steps, width, optimiser is not None, is_new=not self.steps
            )
            shared = chosen, state, schedule, self.rate
            return on_all_devices(_objective.descend_kernel, shared, prepared(number))

        start = State(self.model, chosen.init(_objective.trained_part(self.model)))
        stage = f"training from step {self.steps}" if self.steps else "training"
        rounds = [ROUND] * (steps // ROUND)
        with one_ahead(batches_of, len(rounds)) as prepared:
            outcome = run_rounds(
                start, advance, self.measure, rounds, self.progress, checkpoint, stage
            )
        self.outcomes.append(outcome)
        self.steps += steps
        self.model = self._with_slow_modes_mended(outcome.model, steps)

    def _with_slow_modes_mended(self, model: LogDensity, steps: int) -> LogDensity:
        """Galerkin's equations need samples of the true law, and would need a term for a wall."""
        before = self.measure(model)
        applies = self._is_built_in and self.settled.burn_in.mixed and not walls_of(self.sde)
        if not (applies and before["residual"] <= _LINEAR_RESIDUAL):
            return model
        pairs = max(steps // _STEPS_PER_GALERKIN_PAIR, 1)
        mended = galerkin_step(model, self.pool, pairs, self.rate, self.rng)
        after = self.measure(mended)
        is_sound = after["residual"] <= _GALERKIN_RESIDUAL * before["residual"]
        is_sound &= after["contrast"] <= before["contrast"] + _GALERKIN_CONTRAST
        return mended if is_sound else model

    def _history(self) -> Record:
        """Each descent's history starts with the network that the one before it left."""
        first, *later = (dict(outcome.history) for outcome in self.outcomes)
        for history in later:
            history["step"] = history["step"] + first["step"][-1]
            first = {name: np.append(first[name], history[name][1:]) for name in first}
        return Record(**{name: read_only(values) for name, values in first.items()})

    def finish(self, bounds: Bounds, effort: Effort) -> tuple[NeuralDensity, Effort]:
        """The network, tilted and normalised but not yet checked; and the effort that this took."""
        settled, units, model, correction = self.settled, self.units, self.model, 0.0
        taken = Effort(0, 0)
        if settled.burn_in.mixed:
            rough = NormalisedNetwork(model, units, self.proposal, np.zeros(1))
            samples = self.pool.samples
            model, correction, taken = tilted(
                rough, samples, settled, effort, self.rng, self.progress
            )
        residual = float(self.measure(model)["residual"])
        normalisation = normalise(
            model, units, self.proposal, is_steady(self.sde), residual, effort.draws, self.rng
        )
        network = NormalisedNetwork(
            _networks.with_array_leaves(model), units, self.proposal, normalisation.log_mass
        )
        warnings = [text for outcome in self.outcomes for text in outcome.warnings]
        density = NeuralDensity(
            period=self.sde.period,
            bounds=bounds,
            history=self._history(),
            settings=Record(
                method="neural",
                steps=self.steps,
                batch=self.sizes.batch,
                seed=settled.ensemble.seed,
                hidden=self.sizes.hidden if self._is_built_in else None,
                **settled.settings,
            ),
            diagnostics=Record(
                residual=residual,
                correction=correction,
                normalisation_error=normalisation.error,
                **settled.diagnostics,
                warnings=(*settled.warnings, *warnings, *_warnings(residual, normalisation.error)),
            ),
            _network=network,
            _tails=tails_of_pool(network, self.pool, self.rng),
        )
        return density, Effort(taken.steps, taken.draws + normalisation.draws)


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
    trainer = Trainer(settled, key, sizes, network, progress)
    model = trainer.model
    if network is not None:
        size = model.inputs.size
        checkpoint.expect(lambda: {"network": _networks.network_digest(model.network, size)})
    if optimiser is not None:
        weights = _objective.trained_part(model)
        _objective.check_optimiser(optimiser, weights)
        checkpoint.expect(lambda: {"optimiser": _objective.optimiser_digest(optimiser, weights)})
    trainer.descend(sizes.steps, optimiser, checkpoint)
    effort = effort_for(sizes.steps, trainer.sde.dim)
    density, _ = trainer.finish(bounds, effort)
    return checked(density, settled, effort, progress)
