"""Where the error of a projection lies: principal angles between Ker A and the boundary layer."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy import sparse

from pfp_jax._runtime._arrays import is_traced, namespace, read_only
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._checks import require_memory
from pfp_jax.core._grid import Grid
from pfp_jax.core._results import Record, Result, summary
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._constraints import Scheme, concrete_constraints

_RANK_TOLERANCE = 1e-12
"""Of the largest pivot: well above rounding, and well below the smallest that a stencil gives."""


@dataclass(frozen=True, eq=False, repr=False)
class PrincipalAngles(Result):
    """The result of `principal_angles`.

    Attributes:
        angles: rising from 0 to π/2, one for each dimension of Ker A.
        mean_weight: their mean cosine: how much of a random error lies in the boundary layer.
        settings: the options of the call.
        diagnostics: `kernel_dimension` and `boundary_dimension`, of the two spaces.

    Examples:
        In one dimension, Ker A has a dimension for each end of the box in each layer.

        >>> found = pfp.principal_angles(pfp.models.linear(), pfp.Grid([(-2, 2)], 16, 8))
        >>> len(found.angles)
        16
    """

    angles: Float[np.ndarray, " kernel"]
    settings: Record
    diagnostics: Record

    @property
    def mean_weight(self) -> float:
        """p_D, the mean cosine: how much of a random error lies in the boundary layer."""
        return namespace(self.angles).cos(self.angles).mean(axis=-1)

    def __repr__(self) -> str:
        title = f"{self.angles.shape[-1]} principal angles"
        if not is_traced(self.angles):
            title += f", with mean weight {np.mean(self.mean_weight):.4f}"
        return summary(title, self.diagnostics)


class _NullSpace:
    """An orthonormal basis N of the null space of some rows, kept as Householder reflections."""

    def __init__(self, rows: Float[np.ndarray, "m n"]) -> None:
        self.size = rows.shape[1]
        (self._vectors, self._factors), triangle, _ = scipy.linalg.qr(
            rows.T, mode="raw", pivoting=True
        )
        pivots = np.abs(triangle.diagonal())
        self.rank = int(np.sum(pivots > _RANK_TOLERANCE * pivots[0]))

    def _reflect(self, transpose: str, matrix: np.ndarray) -> np.ndarray:
        work = 64 * (matrix.shape[1] + 128)  # LAPACK's workspace, for its largest blocks
        return scipy.linalg.lapack.dormqr(
            "L", transpose, self._vectors, self._factors, matrix, work
        )[0]

    def after(self, matrix: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k null"]:
        """The product matrix · N."""
        return self._reflect("T", matrix.T)[self.rank :].T

    def before(self, matrix: Float[np.ndarray, "null k"]) -> Float[np.ndarray, "n k"]:
        """The product N · matrix."""
        return self._reflect("N", np.pad(matrix, ((self.rank, 0), (0, 0))))


def _kernel(
    steps: list[sparse.csr_array | None], layers: int, cells: int
) -> Float[np.ndarray, "layers cells kernel"]:
    """An orthonormal basis of Ker A. Step k's rows join layer k to the next; None has no rows.

    Layers are added one at a time to a basis for those before, of which only the first and the
    last layer are formed. A pass backwards then forms the rest.
    """
    first = last = np.eye(cells)
    spaces: list[_NullSpace | None] = []
    for k, rows in enumerate(steps):
        if k + 1 < layers:
            first, last = np.pad(first, ((0, 0), (0, cells))), np.pad(last, ((0, 0), (0, cells)))
        following = np.eye(cells, last.shape[1], last.shape[1] - cells) if k + 1 < layers else first
        space = None
        if rows is not None:
            now, later = (rows[:, j * cells : (j + 1) * cells] for j in (k, (k + 1) % layers))
            space = _NullSpace(now @ last + later @ following)
            first, following = space.after(first), space.after(following)
        spaces.append(space)
        last = following
    basis, weights = [], np.eye(last.shape[1])
    for k, space in reversed(list(enumerate(spaces))):
        weights = weights if space is None else space.before(weights)
        if k + 1 < layers:
            weights, layer = weights[:-cells], weights[-cells:].copy()
            basis.append(layer)
    return np.stack([weights, *reversed(basis)])


def principal_angles(
    sde: PeriodicSDE,
    grid: Grid,
    thickness: int = 1,
    *,
    scheme: Scheme = "crank-nicolson",
    order: int = 2,
    span: tuple[float, float] | None = None,
    interior_times: bool = False,
) -> PrincipalAngles:
    """The angles between Ker A and Θ_D, the functions that vanish away from the box's faces.

    For orthonormal bases N of Ker A and B of Θ_D, the cosines are the singular values of BᵀN.

    An unweighted projection leaves only the noise in Ker A, so small angles mean that its error
    lies at the faces. The algebra is dense, and suits grids of about 25³ cells and layers.

    Args:
        sde: the model, with no absorbing wall.
        grid: the cells and layers of the projection.
        thickness: D, in cells and layers. As in the paper, the first and last D layers count as
            faces even when the period is whole.
        scheme, order, span: choose A, as in `project`.
        interior_times: with `span`, impose the equation only at the layers between the first and
            the last, as the paper does. That is one step fewer than `project` imposes.

    Returns:
        A `PrincipalAngles`, with the `angles` and their `mean_weight`.

    References:
        Y. Li and J. Sun, "Data-driven computation for periodic stochastic differential
        equations", §3.3.

        Å. Björck and G. H. Golub, "Numerical methods for computing angles between linear
        subspaces", Math. Comp. 27, 579 (1973).

    Examples:
        A thicker layer holds more of the error.

        >>> sde, grid = pfp.models.linear(), pfp.Grid([(-2, 2)], 16, 8)
        >>> thin, thick = (pfp.principal_angles(sde, grid, thickness) for thickness in (1, 3))
        >>> print(f"{thin.mean_weight:.2f}, {thick.mean_weight:.2f}")
        0.67, 0.94
    """
    _checks.instance("sde", sde, PeriodicSDE)
    refuse_absorbing(sde, "pfp.principal_angles")
    thickness = _checks.count("thickness", thickness)
    if interior_times and span is None:
        raise ValueError(
            "`interior_times` needs a `span`: a whole period has no first or last layer."
        )
    equations = concrete_constraints(sde, grid, scheme, order, None, span)
    constraints = equations.pattern
    layers, count = constraints.layers, len(constraints.rows)
    if layers < 2:
        raise ValueError("`grid` needs two `layers` or more.")
    expected = layers * (grid.cells - count) + 2 * grid.cells
    fix = "Use a smaller `shape` or fewer `layers`."
    # Four copies of the basis live at once, in float64.
    require_memory(32 * layers * grid.cells * expected, "A basis of the kernel on this `grid`", fix)
    matrix = equations.matrix()
    steps = [matrix[k * count : (k + 1) * count] for k in range(constraints.steps)]
    if interior_times:
        steps[-1 if scheme == "backward-euler" else 0] = None
    basis = _kernel(steps, layers, grid.cells)

    inner = np.zeros((layers, *grid.shape), bool)
    wraps = [False, *(low.wraps for low, _ in constraints.space.edges)]
    inner[tuple(slice(None) if wrap else slice(thickness, -thickness) for wrap in wraps)] = True
    on_faces = basis[~inner.reshape(layers, -1)]
    cosines = np.sqrt(np.linalg.eigvalsh(on_faces.T @ on_faces).clip(0, 1))
    return PrincipalAngles(
        read_only(np.arccos(cosines[::-1])),
        Record(
            thickness=thickness,
            scheme=scheme,
            order=order,
            span=span,
            interior_times=interior_times,
        ),
        Record(kernel_dimension=len(cosines), boundary_dimension=len(on_faces)),
    )
