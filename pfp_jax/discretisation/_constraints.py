"""The paper's matrix A: the Fokker–Planck equation over all layers, with no boundary condition."""

import functools
from typing import Literal

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Float
from scipy import sparse

from pfp_jax._runtime._devices import float64, in_threads
from pfp_jax.core import _checks
from pfp_jax.core._checks import require_memory
from pfp_jax.core._grid import Grid
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._operator import Operator, check_grid, on_grid

Scheme = Literal["crank-nicolson", "forward-euler", "backward-euler"]
_IMPLICITNESS = {"crank-nicolson": 0.5, "forward-euler": 0.0, "backward-euler": 1.0}


class Constraints:
    """(Au)ₖ = (1 − θ) Lₖuₖ + θ Lₖ₊₁uₖ₊₁ − (uₖ₊₁ − uₖ)/δ, with the period as the unit of time.

    A cell whose stencil would cross an open edge of the box has no row: nothing is known out there.
    """

    def __init__(
        self,
        sde: PeriodicSDE,
        grid: Grid,
        scheme: str,
        order: int,
        periodic: bool | None,
        span: tuple[float, float] | None,
    ) -> None:
        edges = check_grid(sde, grid, order, (2, 4))
        self.theta = _IMPLICITNESS[_checks.choice("scheme", scheme, _IMPLICITNESS)]
        self.timeline = _timeline(grid.layers, sde.period, periodic, span)
        self.periodic, self.layers = self.timeline.kept is None, len(self.timeline.nodes)
        self.steps = self.layers - (not self.periodic)
        unknowns = self.layers * grid.cells
        fix = "Use a smaller `shape` or fewer `layers`."
        require_memory(
            unknowns * (200 + 60 * grid.dim * order), f"`grid` of {unknowns:,} cells", fix
        )

        self.space = Operator(grid, edges, order, upwind=False)
        # Order 2 is the paper's matrix, which knows the drift at the cell centres alone.
        self.fields = self.space.fields(*on_grid(sde, grid, self.timeline.nodes, order > 2))
        reach = order // 2
        inner = [
            np.r_[[low != "open"] * reach, np.ones(size - order, bool), [high != "open"] * reach]
            for size, (low, high) in zip(grid.shape, edges, strict=True)
        ]
        self.rows = np.flatnonzero(functools.reduce(np.logical_and.outer, inner))
        self.restriction = sparse.eye_array(grid.cells, format="csr")[self.rows]

        # Layers in short runs, which fit in cache and share out among the cores.
        self._runs = [
            (run, self.space.bind([field[run] for field in self.fields]))
            for run in (slice(k, k + 8) for k in range(0, self.layers, 8))
        ]
        this = sparse.eye_array(self.layers, format="csr")
        now, later = this[: self.steps], this[(np.arange(self.steps) + 1) % self.layers]
        self._mean = (1 - self.theta) * now + self.theta * later
        self._rate = (later - now) * self.timeline.count

    def matrix(self) -> sparse.csr_array:
        blocks = [self.space.matrix(self.fields, k)[self.rows] for k in range(self.layers)]
        mean = sparse.kron(self._mean, sparse.eye_array(len(self.rows)), format="csr")
        rate = sparse.kron(self._rate, self.restriction, format="csr")
        return mean @ sparse.block_diag(blocks, format="csr") - rate

    def _in_space(self, u: np.ndarray, transpose: bool) -> np.ndarray:
        return np.concatenate(in_threads(lambda run: run[1](u[run[0]], transpose), self._runs))

    def apply(self, u: Float[np.ndarray, "layers cells"]) -> Float[np.ndarray, "steps rows"]:
        """Au, without assembling A."""
        return (self._mean @ self._in_space(u, False) - self._rate @ u).take(self.rows, axis=1)

    def apply_transpose(
        self, y: Float[np.ndarray, "steps rows"]
    ) -> Float[np.ndarray, "layers cells"]:
        padded = np.zeros((self.steps, self.space.grid.cells))
        padded[:, self.rows] = y
        return self._in_space(self._mean.T @ padded, True) - self._rate.T @ padded


def _timeline(
    layers: int, period: float, periodic: bool | None, span: tuple[float, float] | None
) -> Layers:
    if span is None:
        timeline = Layers(layers, points=4, kept=layers if periodic is False else None)
    else:
        if periodic:
            raise ValueError("Part of a period cannot be `periodic`. Drop either that or `span`.")
        if np.shape(span) != (2,):
            raise ValueError(f"`span` must be a pair of times (start, end), but got {span!r}.")
        start, end = (_checks.finite("span", t) / period * layers for t in span)
        first = int(np.ceil(start - 1e-6))
        timeline = Layers(layers, 4, first, min(int(np.floor(end + 1e-6)) - first + 1, layers))
    if timeline.kept is not None and timeline.kept < 2:
        raise ValueError(
            "An equation that is not periodic needs two layers or more. "
            "Widen `span`, or give the grid more `layers`."
        )
    return timeline


def as_bcoo(matrix: sparse.csr_array) -> BCOO:
    with float64():
        return jax.block_until_ready(BCOO.from_scipy_sparse(matrix))


def fokker_planck_matrix(
    sde: PeriodicSDE,
    grid: Grid,
    *,
    scheme: Scheme = "crank-nicolson",
    order: int = 4,
    periodic: bool | None = None,
    span: tuple[float, float] | None = None,
) -> BCOO:
    """A, the discrete −∂ₜu − ∇·(fu) + ½∇∇:(Σu), as a `jax.experimental.sparse` matrix.

    It acts on `values.ravel()`. Its rows run over the steps between layers, and within each over
    the cells that are order/2 or more from any open edge. The entries are float64, so use it under
    `jax.enable_x64(True)`. The options are those of `project`.
    """
    return as_bcoo(Constraints(sde, grid, scheme, order, periodic, span).matrix() / sde.period)
