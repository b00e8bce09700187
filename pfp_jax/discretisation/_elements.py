"""Spectral elements in time: Radau collocation on pieces of the period."""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Inexact, Int
from numpy.polynomial import legendre
from scipy import sparse

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._interpolation import lagrange

STAGES = 8
"""Nodes in an element. The error is of order 15 at its ends, and 9 between them."""
INSET = 5e-7
"""How far before a jump the forcing is read, in periods: enough to survive rounding to float32."""

_MAX_INSET_SHARE = 0.01
"""Of an element, for a pulse that is itself hardly longer than the inset."""
_PLANNING_ORDER = 6
"""Lower than the true order, which an element that needs splitting has not yet reached."""
_MAX_PIECES = 4
"""The error of an element that is far from resolved says little about how far."""


@functools.cache
def radau(stages: int) -> tuple[Float[np.ndarray, " stages"], Float[np.ndarray, "stages stages"]]:
    """The Radau IIA nodes in (0, 1], and the matrix that integrates from 0 to each."""
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    primitives = legendre.legval(roots, legendre.legint(np.eye(stages), lbnd=-1)).T / 2
    nodes = np.append((roots[:-1] + 1) / 2, 1.0)
    return nodes, primitives @ np.linalg.inv(legendre.legvander(roots, stages - 1))


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Elements:
    """A period cut at `edges`, from 0 to 1. On each piece a function is one polynomial, through
    the piece's own nodes and the last node of the piece before.

    As a pytree it is static if `edges` is a tuple, and has them as its leaf if they are an array.
    """

    edges: tuple[float, ...] | Float[AnyArray, " elements+1"]
    stages: int = STAGES
    jumps: bool = True
    """Whether the forcing may jump at an edge."""
    is_whole = True

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        if isinstance(self.edges, tuple):
            return (), (self.edges, self.stages, self.jumps)
        return (self.edges,), (self.stages, self.jumps)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> Self:
        return cls(*leaves, *static)

    def as_arrays(self) -> Self:
        """For compiled code, which then serves any elements of the same number."""
        return replace(self, edges=self._edges)

    def __len__(self) -> int:
        return np.shape(self.edges)[-1] - 1

    @property
    def _edges(self) -> Float[AnyArray, " elements+1"]:
        return namespace(self.edges).asarray(self.edges, float)

    @property
    def widths(self) -> Float[AnyArray, " elements"]:
        return self._edges[1:] - self._edges[:-1]

    def phases(self, local: Float[np.ndarray, " n"]) -> Float[AnyArray, "elements n"]:
        """The phases that lie the given shares of the way through each element."""
        # A copy, since JAX remembers the precision at which it first saw a NumPy array.
        return self._edges[:-1, None] + self.widths[:, None] * local.copy()

    @property
    def nodes(self) -> Float[AnyArray, " nodes"]:
        return self.phases(radau(self.stages)[0]).ravel()

    @property
    def inner_nodes(self) -> Float[AnyArray, " nodes"]:
        """Where to evaluate coefficients: a last node must see its own side of a jump."""
        if not self.jumps:
            return self.nodes
        xp = namespace(self.edges)
        ends = self._edges[1:] - xp.minimum(INSET, _MAX_INSET_SHARE * self.widths)
        return xp.minimum(self.nodes, xp.repeat(ends, self.stages))

    @property
    def quadrature(self) -> Float[AnyArray, " nodes"]:
        return (self.widths[:, None] * radau(self.stages)[1][-1]).ravel()

    def locate(
        self, phase: Float[ArrayLike, "*shape"]
    ) -> tuple[Int[AnyArray, "*shape"], Float[AnyArray, "*shape"]]:
        """The element of each phase, and how far through it the phase lies."""
        xp = namespace(phase, self.edges)
        edges, phase = xp.asarray(self._edges), xp.asarray(phase) % 1
        element = xp.clip(xp.searchsorted(edges, phase, side="right") - 1, 0, len(self) - 1)
        return element, (phase - edges[element]) / (edges[element + 1] - edges[element])

    def stencil(
        self, phase: Float[ArrayLike, ""]
    ) -> tuple[Int[AnyArray, " stages+1"], Float[AnyArray, " stages+1"]]:
        """The nodes and weights that give the value at a phase."""
        element, local = self.locate(phase)
        indices = (element * self.stages + np.arange(-1, self.stages)) % (len(self) * self.stages)
        return indices, lagrange(np.append(0, radau(self.stages)[0]), local)

    def fourier_weights(self, count: int) -> Complex[AnyArray, "count+1 nodes"]:
        """Row n integrates a function's polynomials against exp(2πi n phase), however fast."""
        xp = namespace(self.edges)
        # Gauss's rule resolves a wave with π/2 points a wavelength; 4 leave a wide margin.
        roots, weights = legendre.leggauss(self.stages + 4 * count + 4)
        local = (roots + 1) / 2
        basis = lagrange(np.append(0, radau(self.stages)[0]), local) * weights[:, None] / 2
        waves = xp.exp(2j * np.pi * np.arange(count + 1)[:, None, None] * self.phases(local))
        shares = (waves[..., None] * basis).sum(axis=2) * self.widths[:, None]
        from_next = xp.roll(shares[..., :1], -1, axis=1) * np.eye(self.stages)[-1]
        return (shares[..., 1:] + from_next).reshape(count + 1, -1)

    def resample(
        self, values: Float[np.ndarray, "nodes cells"], other: "Elements"
    ) -> Float[np.ndarray, "other_nodes cells"]:
        matrix = np.zeros((len(other.nodes), len(values)))
        for row, phase in zip(matrix, other.nodes, strict=True):
            np.add.at(row, *self.stencil(phase))
        return sparse.csr_array(matrix) @ values

    def split(self, pieces: Int[ArrayLike, "#elements"]) -> Self:
        """Cut each element into a number of equal pieces."""
        spans = zip(itertools.pairwise(self.edges), np.broadcast_to(pieces, len(self)), strict=True)
        starts = [np.linspace(a, b, int(n), endpoint=False) for (a, b), n in spans]
        return replace(self, edges=(*np.concatenate(starts).tolist(), 1.0))

    def errors(self, values: Inexact[AnyArray, "nodes cells"]) -> Float[AnyArray, " elements"]:
        """The relative error within each element, judged by its highest Legendre coefficient."""
        xp = namespace(values)
        if self.stages == 1:
            return xp.zeros(len(self))
        nodes = 2 * np.append(0, radau(self.stages)[0]) - 1
        highest = np.linalg.inv(legendre.legvander(nodes, self.stages))[-1]
        own = values.reshape(len(self), self.stages, -1)
        before = xp.roll(own[:, -1], 1, axis=0)
        coefficient = xp.linalg.norm(highest[0] * before + highest[1:] @ own, axis=1)
        size = xp.hypot(xp.linalg.norm(before, axis=1), xp.linalg.norm(own, axis=(1, 2)))
        return coefficient / size * np.sqrt((self.stages + 1) / (2 * self.stages + 1))


def pieces_for(errors: Float[AnyArray, " elements"], target: float) -> Int[AnyArray, " elements"]:
    """Into how many pieces to cut each element, to bring its error down to half the target."""
    xp = namespace(errors)
    wanted = xp.ceil((2 * errors / target) ** (1 / _PLANNING_ORDER))
    return xp.where(errors > target, xp.clip(wanted, 2, _MAX_PIECES), 1).astype(int)


STEADY = Elements((0.0, 1.0), stages=1)
"""The timeline of a model that does not depend on time."""
