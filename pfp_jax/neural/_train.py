"""The entry point of the neural solvers."""

import dataclasses
import math
from typing import Any, Literal

import jax
import optax
from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._errors import ConvergenceError, TooLargeError
from pfp_jax.core._grid import as_bounds
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._log_density import ROUND, Sizes, default_size, train_log_density
from pfp_jax.neural._loop import round_up
from pfp_jax.neural._paper import check_reference, train_paper
from pfp_jax.neural._pool import ROWS_PER_WALL_ROW
from pfp_jax.neural._recipe import Recipe, check_hidden
from pfp_jax.neural._untraced import refuse_tracing
from pfp_jax.sampling import _noise
from pfp_jax.sampling._collocation import settled_chains

_MAX_STEPS = 10**7
"""Hours of training. A larger number is most likely meant for the steps of paths."""
_DEFAULT_BATCH = 128
_BATCH_MULTIPLE = 64
"""A batch then has the same size on one, two, four or eight devices."""
_BYTES_PER_NUMBER = 16.0
"""A float64 and one temporary copy of it."""


def train(
    sde: PeriodicSDE,
    bounds: Any,
    *,
    key: PRNGKeyArray,
    method: Literal["log-density", "paper"] | Recipe = "log-density",
    steps: float | None = None,
    batch: int | None = None,
    hidden: tuple[int, ...] | None = None,
    network: Any = None,
    optimiser: optax.GradientTransformation | None = None,
    reference: Any = None,
    x0: Any = None,
    dt: float | None = None,
    burn_in: float | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool = True,
) -> NeuralDensity:
    """The periodic density as a neural network, with no mesh.

    By default the network is φ = log u. It is periodic by construction, and is trained on the
    Fokker–Planck residual and on samples of paths. It finds its own normalising constant, and is
    checked against fresh paths.

    Training cannot be traced by `jit`, `vmap` or `grad`, but its result can.

    Args:
        bounds: one `(low, high)` for each coordinate. Paths start in this box, and marginals are
            drawn over it. The paper's method is also confined to it.
        method: "log-density"; or "paper" or a `pfp.Recipe` for the paper's Algorithm 1.
        steps: optimiser steps, rounded up to hundreds. The default grows with the dimension.
        batch: points in a step, rounded up to share them among the devices. The default is 128.
        hidden: the widths of the built-in network's layers.
        network: your own instead, mapping a vector to one number with smooth activations: a Flax
            Linen module, or a function `(inputs, key)` that builds an Equinox or Flax NNX module
            for an input of size `inputs`.
        optimiser: any optax optimiser, with its own schedule. The default is SOAP.
        reference: for the paper's method, a result of `monte_carlo` or `monte_carlo_at`. By
            default one is made from 10⁹ steps.
        x0, dt, burn_in: for the paths, as in `monte_carlo`.
        checkpoint, checkpoint_every: as in `monte_carlo`.

    Returns:
        A density whose diagnostics hold `moment_error` (the largest difference from the moments
        of fresh paths, in standard deviations) and `moment_z` (in standard errors). The default
        method adds `residual` (held out, relative to the equation's terms) and
        `normalisation_error` (a relative standard error); the paper's adds its losses.
    """
    _checks.instance("sde", sde, PeriodicSDE)
    sde = sde._checked()
    refuse_tracing(
        sde,
        bounds=bounds,
        key=key,
        network=network,
        reference=reference,
        x0=x0,
        dt=dt,
        burn_in=burn_in,
    )
    _checks.dimension(sde.dim)
    bounds, key = as_bounds(bounds), _checks.random_key(key)
    if len(bounds) != sde.dim:
        raise ValueError(
            f"`bounds` has {len(bounds)} pairs but the SDE has dim={sde.dim}. Give one (low, high) "
            f"for each coordinate, and none for time."
        )
    if not isinstance(method, Recipe):
        _checks.choice("method", method, ("log-density", "paper"))
    plan: Sizes | Recipe
    if method == "log-density":
        _refuse("only serves the paper's method. Pass method='paper' too", reference=reference)
        plan = _sizes(sde.dim, steps, batch, hidden, network)
        if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
            raise TypeError(
                f"`optimiser` must come from optax, as optax.adam(1e-3), but got {optimiser!r}."
            )
    else:
        unused = {"steps": steps, "batch": batch, "hidden": hidden, "optimiser": optimiser}
        _refuse("does not serve the paper's method. Pass method=pfp.Recipe(...) instead", **unused)
        check_reference(sde, bounds, reference)
        plan = method if isinstance(method, Recipe) else Recipe()

    seed, saver = _noise.seed_of(key), Checkpoint(checkpoint, checkpoint_every)
    saver.expect(
        lambda: {
            "function": "train",
            "paper's method": isinstance(plan, Recipe),
            **dataclasses.asdict(plan),
            "own network": network is not None,
            "own optimiser": optimiser is not None,
        }
    )
    settled = settled_chains(
        sde, bounds, seed, x0=x0, dt=dt, burn_in=burn_in, progress=progress, checkpoint=saver
    )
    if burn_in is None and settled.burn_in.escape:
        raise ConvergenceError(
            f"{settled.burn_in.escape} If it is only slow, pass pfp.train a `burn_in`."
        )
    shared: dict[str, Any] = {"network": network, "progress": progress, "checkpoint": saver}
    if isinstance(plan, Sizes):
        return train_log_density(settled, bounds, key, plan, optimiser=optimiser, **shared)
    sampling = {"x0": x0, "dt": dt, "burn_in": burn_in}
    return train_paper(settled, bounds, key, plan, reference=reference, sampling=sampling, **shared)


def _refuse(reason: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"`{name}` {reason}.")


def _sizes(dim: int, steps: Any, batch: Any, hidden: Any, network: Any) -> Sizes:
    if network is not None:
        _refuse("sizes the built-in network. Leave it out when you pass `network`", hidden=hidden)
    default_steps, default_hidden = default_size(dim)
    steps = default_steps if steps is None else _checks.count("steps", steps)
    batch = _DEFAULT_BATCH if batch is None else _checks.count("batch", batch)
    hidden = default_hidden if hidden is None else check_hidden(hidden)
    if steps > _MAX_STEPS:
        raise TooLargeError(
            f"`steps` is too large: it counts steps of the optimiser, not of paths, and the limit "
            f"is {_MAX_STEPS:.0e}. The default here is {default_steps}."
        )
    # Roughly, in numbers: the activations with their derivatives, a round's coefficients, and the
    # weights with the optimiser's matrices.
    activations = 4 * batch * (dim + 2) * sum(hidden)
    coefficients = ROUND * batch * (dim + 2) * dim
    weights = 8 * max(hidden) ** 2
    needed = _BYTES_PER_NUMBER * (activations + coefficients + weights)
    require_memory(needed, "A step of training", "Pass pfp.train a smaller `batch` or `hidden`.")
    # A batch's rows on walls, and the rest, must each divide among the devices.
    multiple = math.lcm(_BATCH_MULTIPLE, ROWS_PER_WALL_ROW * jax.device_count())
    return Sizes(round_up(steps, ROUND), round_up(batch, multiple), hidden)
