"""A trained network with all that makes it a density: its units, its constant and its proposal.

It is a pytree of arrays alone. On concrete values it works in NumPy float64 around the network;
if it or an argument is traced, it works in JAX.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core import _fourier
from pfp_jax.core._density import Rule
from pfp_jax.neural._loop import CHUNK, in_chunks
from pfp_jax.neural._networks import LogDensity, Model
from pfp_jax.neural._proposal import Proposal, sobol_blocks
from pfp_jax.neural._units import Phase, Units, with_phase

_RULE_DRAWS = 2**14
"""In each of the `rules`, of which a caller takes as many as it needs."""


def _outputs(model: Model, points: Float[Array, "points n"]) -> Float[Array, " points"]:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(model)(points)


def evaluate(model: Model, points: Float[AnyArray, "*batch n"]) -> Float[AnyArray, " *batch"]:
    """A network at any number of points."""
    flat = points.reshape(-1, points.shape[-1])
    return in_chunks(_outputs, model, flat).reshape(points.shape[:-1])


class Draws(NamedTuple):
    """Of the proposal. One from beyond the limits is replaced, and has no weight."""

    z: Float[np.ndarray, "n dim"]
    outputs: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    """u/q, whose mean estimates ∫u dx."""


class NormalisedNetwork(NamedTuple):
    model: Model
    units: Units
    proposal: Proposal
    log_mass: Float[AnyArray, " terms"]
    """The Fourier series of log ∫ exp φ dz. It is zero for the paper's network, which gives u."""

    @property
    def is_logarithmic(self) -> bool:
        return isinstance(self.model, LogDensity)

    def on_host(self) -> Self:
        """With all but the model in NumPy float64 again, as after it has come out of `jit`."""
        rest = self._replace(model=None)  # type: ignore[arg-type]
        return jax.tree.map(lambda array: np.asarray(array, float), rest)._replace(model=self.model)

    def output(self, phase: Phase, z: Float[AnyArray, "*batch dim"]) -> Float[AnyArray, " *batch"]:
        """log u or u, whichever the network holds. It has no meaning beyond the limits."""
        output = evaluate(self.model, with_phase(phase, z))
        if not self.is_logarithmic:
            return output
        log_volume = namespace(self.units).log(self.units.scale).sum()
        return output - _fourier.series(self.log_mass, phase) - log_volume

    def importance_weights(
        self, output: Float[AnyArray, " n"], log_q: Float[AnyArray, " n"]
    ) -> Float[AnyArray, " n"]:
        """u/q, from the network's `output` and the proposal's log density in z."""
        xp = namespace(self.units, output, log_q)
        log_volume = xp.log(self.units.scale).sum() - log_q
        return xp.exp(output + log_volume) if self.is_logarithmic else output * xp.exp(log_volume)

    def weighted_draws(self, phase: float, uniform: Float[np.ndarray, "n 1+dim"]) -> Draws:
        z, log_q = self.proposal.draw(phase, uniform)
        inside = self.units.contains_scaled(z)
        z = z if inside.all() else moved_inside(z, inside)
        outputs = self.output(phase, z)
        weights = np.zeros(len(z))
        weights[inside] = self.importance_weights(outputs[inside], log_q[inside])
        return Draws(z, outputs, weights)

    def rules(self, phase: float, groups: int) -> Iterator[Rule]:
        """As `Density._quadratures`."""
        for uniform in sobol_blocks(self.units.dim + 1, _RULE_DRAWS):
            z, _, weights = self.weighted_draws(phase, uniform)
            weights = weights.reshape(groups, -1)
            yield self.units.unscaled(z).reshape(*weights.shape, -1), weights / weights.shape[1]

    def traced_draws(
        self, phase: Phase, uniform: Float[AnyArray, "n 1+dim"]
    ) -> tuple[Float[Array, "n dim"], Float[Array, " n"]]:
        """Draws of z with their weights u/q, which are zero beyond the limits.

        Derivatives pass through u and leave the draws where they are. Moving the draws instead
        would miss the mass that crosses a wall, or a jump in an observable.
        """

        @jax.checkpoint
        def of_chunk(uniform: Float[Array, "chunk 1+dim"]) -> tuple[Array, Array, Array]:
            proposal, fixed_phase = lax.stop_gradient((self.proposal, phase))
            z, log_q = proposal.draw(fixed_phase, uniform)
            inside = self.units.contains_scaled(z)
            output = jnp.where(inside, self.output(phase, z), 0)
            return z, jnp.where(inside, self.importance_weights(output, log_q), 0), inside

        count = len(uniform)
        chunks = jnp.reshape(uniform, (-1, min(count, CHUNK), uniform.shape[1]))
        with jax.default_matmul_precision("highest"):
            z, weights, inside = lax.map(of_chunk, chunks)
        z = z.reshape(count, -1)
        return moved_inside(z, inside.ravel()), weights.ravel()


def moved_inside(
    z: Float[AnyArray, "n dim"], inside: Bool[AnyArray, " n"]
) -> Float[AnyArray, "n dim"]:
    """With one draw from inside in place of each outside, where an observable may be undefined."""
    xp = namespace(z, inside)
    return xp.where(inside[:, None], z, z[xp.argmax(inside)])
