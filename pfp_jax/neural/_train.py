"""The entry point of the neural solvers."""

import dataclasses
from typing import Any, Literal

import optax
from jaxtyping import PRNGKeyArray

from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._devices import single_threaded_blas
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.core._grid import as_bounds
from pfp_jax.core._names import keeps_names
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._log_density import train_log_density
from pfp_jax.neural._paper import check_reference, train_paper
from pfp_jax.neural._recipe import Recipe
from pfp_jax.neural._sizes import Sizes, sizes_of
from pfp_jax.neural._untraced import refuse_tracing
from pfp_jax.sampling import _noise
from pfp_jax.sampling._collocation import settled_chains


@keeps_names
@single_threaded_blas()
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

    By default the network is φ = log u, for which the Fokker–Planck equation reads

        ∂ₜφ + (f − ∇·Σ)·∇φ − ½ Σ:∇²φ − ½ |σᵀ∇φ|² + ∇·f − ½ ∇∇:Σ = 0,    Σ = σσᵀ.

    It is periodic by construction, and is trained on this residual and on samples of paths. It
    finds its own normalising constant, and is checked against fresh paths.

    Training cannot be traced by `jit`, `vmap` or `grad`, but its result can.

    Args:
        sde: the model. Its drift must be continuous in x, and none of its walls may absorb.
        bounds: one `(low, high)` for each coordinate. Paths start in this box, and marginals are
            drawn over it. The paper's method is also confined to it.
        key: a JAX key, which fixes the paths, the first weights and the batches.
        method: "log-density"; or "paper" or a `pfp.Recipe` for the paper's Algorithm 1.
        steps: optimiser steps, rounded up to hundreds. By default 4,000 in one dimension, 32,000
            in two or three, and 24,000 above.
        batch: points in a step, rounded up to share them among the devices. By default 256 in
            two and three dimensions, and otherwise 128.
        hidden: the widths of the built-in network's layers.
        network: your own instead, mapping a vector to one number with smooth activations: a Flax
            Linen module, or a function `(inputs, key)` that builds an Equinox or Flax NNX module
            for an input of size `inputs`.
        optimiser: any optax optimiser, with its own schedule. The default is SOAP.
        reference: for the paper's method, a result of `monte_carlo` or `monte_carlo_at`. By
            default one is made from 10⁹ steps.
        x0, dt, burn_in: for the paths, as in `monte_carlo`.
        checkpoint, checkpoint_every: as in `monte_carlo`.
        progress: whether to show progress bars.

    Returns:
        A density whose diagnostics hold `moment_error` (the largest difference from the moments
        of fresh paths, in standard deviations) and `moment_z` (in standard errors). The default
        method adds `residual` (held out, relative to the equation's terms) and
        `normalisation_error` (a relative standard error); the paper's adds its losses.

    References:
        Li and Sun, "Data-driven computation for periodic stochastic differential equations", §4.
        Vyas et al. (2024), "SOAP: improving and stabilizing Shampoo using Adam".
        Gutmann and Hyvärinen (2010), "Noise-contrastive estimation".

    Examples:
        A trial run, for dX = (sin t − X) dt + dW, whose mean at t = 0 is −½:

        >>> sde = pfp.PeriodicSDE(lambda t, x: jnp.sin(t) - x, 1.0, 2 * np.pi, dim=1)
        >>> u = pfp.train(sde, [(-3, 3)], key=jax.random.key(0), steps=500, hidden=(16,))
        >>> print(f"{u.expect(lambda x: x[0], t=0.0):.1f}")
        -0.5
    """
    _checks.instance("sde", sde, PeriodicSDE)
    refuse_absorbing(sde, "pfp.train")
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
    seed, saver = _noise.seed_of(key), Checkpoint(checkpoint, checkpoint_every)
    plan: Sizes | Recipe
    if method == "log-density":
        _refuse("only serves the paper's method. Pass method='paper' too", reference=reference)
        if saver.setting("function") == "train":  # a run keeps the defaults that it began with
            steps = saver.setting("steps") if steps is None else steps
            batch = saver.setting("batch") if batch is None else batch
            hidden = saver.setting("hidden") if hidden is None and network is None else hidden
        if network is not None:
            _refuse(
                "sizes the built-in network. Leave it out when you pass `network`", hidden=hidden
            )
        plan = sizes_of(sde.dim, steps, batch, hidden)
        if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
            raise TypeError(
                f"`optimiser` must come from optax, as optax.adam(1e-3), but got {optimiser!r}."
            )
    else:
        unused = {"steps": steps, "batch": batch, "hidden": hidden, "optimiser": optimiser}
        _refuse("does not serve the paper's method. Pass method=pfp.Recipe(...) instead", **unused)
        check_reference(sde, bounds, reference)
        plan = method if isinstance(method, Recipe) else Recipe()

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
