"""Spectral elements in time: Radau collocation, with element edges wherever the forcing jumps."""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._forcing import Signal, find_jumps, sample_phases, typical_sizes
from pfp_jax.core._interpolation import lagrange

STAGES = 8
"""Nodes in an element. The error is of order 15 at its ends, and 9 between them."""

_INSET = 5e-7  # of a period: enough to survive rounding to float32
_MOST_ELEMENTS_FOR_FORCING = 128


@functools.cache
def radau(stages: int) -> tuple[Float[np.ndarray, " stages"], Float[np.ndarray, "stages stages"]]:
    """The Radau IIA nodes in (0, 1], and the matrix that integrates from 0 to each."""
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    primitives = legendre.legval(roots, legendre.legint(np.eye(stages), lbnd=-1)).T / 2
    nodes = np.append((roots[:-1] + 1) / 2, 1.0)
    return nodes, primitives @ np.linalg.inv(legendre.legvander(roots, stages - 1))


@dataclass(frozen=True)
class Elements:
    """A period cut at `edges`, from 0 to 1. On each piece a function is one polynomial, through
    the piece's own nodes and the last node of the piece before."""

    edges: tuple[float, ...]
    stages: int = STAGES
    jumps: bool = True
    """Whether the forcing may jump at an edge."""
    is_whole = True

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def widths(self) -> Float[np.ndarray, " elements"]:
        return np.diff(self.edges)

    @property
    def nodes(self) -> Float[np.ndarray, " nodes"]:
        return (
            np.array(self.edges[:-1])[:, None] + np.outer(self.widths, radau(self.stages)[0])
        ).ravel()

    @property
    def inner_nodes(self) -> Float[np.ndarray, " nodes"]:
        """Where to evaluate coefficients: a last node must see its own side of a jump."""
        ends = np.array(self.edges[1:]) - np.minimum(_INSET, self.widths / 100) * self.jumps
        return np.minimum(self.nodes, np.repeat(ends, self.stages))

    @property
    def quadrature(self) -> Float[np.ndarray, " nodes"]:
        return np.outer(self.widths, radau(self.stages)[1][-1]).ravel()

    def stencil(self, phase: Any) -> tuple[AnyArray, AnyArray]:
        """The nodes and weights that give the value at a phase."""
        xp = namespace(phase)
        edges, phase = xp.asarray(self.edges), phase % 1
        element = xp.clip(xp.searchsorted(edges, phase, side="right") - 1, 0, len(self) - 1)
        local = (phase - edges[element]) / (edges[element + 1] - edges[element])
        indices = (element * self.stages + np.arange(-1, self.stages)) % (len(self) * self.stages)
        return indices, lagrange(np.append(0, radau(self.stages)[0]), local)

    def resample(self, values: Float[np.ndarray, "nodes cells"], other: "Elements") -> np.ndarray:
        return np.stack(
            [weights @ values[rows] for rows, weights in map(self.stencil, other.nodes)]
        )

    def split(self, pieces: Any) -> "Elements":
        """Cut each element into a number of equal pieces."""
        spans = zip(itertools.pairwise(self.edges), np.broadcast_to(pieces, len(self)), strict=True)
        starts = [np.linspace(a, b, int(n), endpoint=False) for (a, b), n in spans]
        return replace(self, edges=(*np.concatenate(starts).tolist(), 1.0))

    def errors(self, values: Float[np.ndarray, "nodes cells"]) -> Float[np.ndarray, " elements"]:
        """The relative error within each element, judged by its highest Legendre coefficient."""
        if self.stages == 1:
            return np.zeros(len(self))
        nodes = 2 * np.append(0, radau(self.stages)[0]) - 1
        highest = np.linalg.inv(legendre.legvander(nodes, self.stages))[-1]
        pieces = (values[np.arange(-1, self.stages) + e * self.stages] for e in range(len(self)))
        ratios = [np.linalg.norm(highest @ piece) / np.linalg.norm(piece) for piece in pieces]
        return np.array(ratios) * np.sqrt((self.stages + 1) / (2 * self.stages + 1))

    def pieces_for(self, errors: np.ndarray, target: float) -> np.ndarray:
        """Into how many pieces to cut each element to bring its error down to the target."""
        wanted = np.ceil((2 * np.maximum(errors, 1e-300) / target) ** (1 / 6))
        return np.where(errors > target, np.clip(wanted, 2, 4), 1).astype(int)


STEADY = Elements((0.0, 1.0), stages=1)
"""The timeline of a model that does not depend on time."""


def forcing_errors(elements: Elements, samples: np.ndarray, at_nodes: np.ndarray) -> np.ndarray:
    """How much of the forcing each element's nodes miss, as a share of its whole variation."""
    size, errors = typical_sizes(samples), []
    by_element = at_nodes.reshape(len(elements), elements.stages, -1)
    for (start, end), values in zip(itertools.pairwise(elements.edges), by_element, strict=True):
        inside = (sample_phases() > start) & (sample_phases() < end)
        local = (sample_phases()[inside] - start) / (end - start)
        fitted = lagrange(radau(elements.stages)[0], local) @ values
        errors.append(np.max(np.abs(fitted - samples[inside]).sum(axis=0) / size) / len(samples))
    return np.array(errors)


def node_count(layers: int) -> int:
    """Polynomials need about a third more nodes than a Fourier series to resolve the same waves."""
    return STAGES * max(2, -(-4 * layers // (3 * STAGES)))


def uniform_elements(layers: int) -> Elements:
    return Elements((0.0, 1.0)).split(node_count(layers) // STAGES)


def fit_elements(signal: Signal, layers: int) -> tuple[Elements, float]:
    """Elements that resolve a model's forcing, and the share of it that they still miss."""
    samples = signal(sample_phases())
    jumps = find_jumps(signal, samples)
    inner = np.unique(jumps[(jumps > _INSET / 2) & (jumps < 1 - _INSET / 2)])
    elements = Elements(
        (0.0, *inner[:_MOST_ELEMENTS_FOR_FORCING].tolist(), 1.0), jumps=len(jumps) > 0
    )
    elements = elements.split(
        np.ceil(elements.widths * len(uniform_elements(layers)) - 1e-6).clip(1)
    )
    while True:
        errors = forcing_errors(elements, samples, signal(elements.inner_nodes))
        if errors.max() < 1e-4 or len(elements) > _MOST_ELEMENTS_FOR_FORCING:
            return elements, float(errors[errors >= 1e-4].sum())
        elements = elements.split(1 + (errors >= 1e-4))
