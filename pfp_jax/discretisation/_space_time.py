"""The equation ∂ₜu − Lu = r over a period, and its preconditioned Krylov solve.

The preconditioner marches once through the period with the second-order operator, frozen in each
element, from a start that the time-averaged operator predicts. Marching copes with strong or sudden
forcing, and the average with modes that outlast many periods.
"""

import functools
import hashlib
import itertools
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import linalg

from pfp_jax._runtime._devices import in_threads
from pfp_jax.discretisation._elements import Elements, radau
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.linalg._algebraic_multigrid import AlgebraicMultigrid as Multigrid
from pfp_jax.linalg._superlu import Factors, factorise, factorise_banded

T = TypeVar("T")
Stages = Float[np.ndarray, "stages cells"]
Nodal = Float[np.ndarray, "nodes cells"]

KRYLOV_VECTORS = 30
RECYCLED_VECTORS = 6
_DAMPING = 0.5
"""The share of its upwinding that the second-order operator keeps, to be nearer the real one."""


def krylov(
    apply: Callable[[np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray], np.ndarray],
    rhs: np.ndarray,
    atol: float,
    max_iterations: int,
    report: Callable[[], object] = lambda: None,
) -> tuple[np.ndarray, int]:
    """Restarted GMRES with recycling, preconditioned on the right to see true residuals."""
    counter = itertools.count()

    def product(y: np.ndarray) -> np.ndarray:
        next(counter)
        report()
        return apply(precondition(y.reshape(rhs.shape))).ravel()

    cycle = min(KRYLOV_VECTORS, max_iterations)
    y, _ = linalg.gcrotmk(
        linalg.LinearOperator((rhs.size,) * 2, product, dtype=float),
        rhs.ravel(),
        rtol=0,
        atol=atol,
        m=cycle,
        k=min(RECYCLED_VECTORS, cycle),
        maxiter=-(-max_iterations // cycle),
    )
    return precondition(y.reshape(rhs.shape)), next(counter)


class Element:
    """The collocation equations of one element, Du − Lu = r + inflow ⊗ u(start)."""

    def __init__(
        self, operator: Operator, low_order: Operator, fields: Fields, width: float
    ) -> None:
        stages, cells = len(fields[0]), operator.grid.cells
        self.derivative = np.linalg.inv(radau(stages)[1] * width)
        self.inflow = self.derivative.sum(axis=1)
        self.space = operator.bind(fields)
        self._whole = None
        if operator.grid.dim == 1:  # the element's matrix is banded, so it can be factorised whole
            blocks = sparse.block_diag([operator.matrix(fields, j) for j in range(stages)])
            whole = sparse.kron(self.derivative, sparse.eye_array(cells)) - blocks
            by_cell = np.arange(stages * cells).reshape(stages, cells).T.ravel()
            banded = whole.tocsr()[by_cell][:, by_cell].tocsc()
            self._whole = factorise_banded(banded)
            return
        # With coefficients frozen at their mean, the derivative's eigenvectors split the stages
        # into separate systems. They come in conjugate pairs, of which one is enough.
        rates, vectors = np.linalg.eig(self.derivative)
        kept = rates.imag >= 0
        self._into = np.linalg.inv(vectors)[kept]
        self._back = (vectors * (1 + (rates.imag > 0)))[:, kept]
        mean = [(radau(stages)[1][-1] @ field)[None] for field in fields]
        mean[-operator.grid.dim :] = [_DAMPING * field for field in mean[-operator.grid.dim :]]
        frozen, invert = (
            low_order.matrix(mean, 0),
            factorise if operator.grid.dim == 2 else Multigrid,
        )
        self._inverses = [invert(rate * sparse.eye_array(cells) - frozen) for rate in rates[kept]]

    def apply(self, u: Stages, transpose: bool = False) -> Stages:
        return (self.derivative.T if transpose else self.derivative) @ u - self.space(u, transpose)

    def precondition(self, r: Stages, transpose: bool = False) -> Stages:
        if self._whole is not None:
            return self._whole.solve(r.T.ravel(), transpose).reshape(-1, len(r)).T
        into, back = (self._back.T, self._into.T) if transpose else (self._into, self._back)
        pairs = zip(self._inverses, into @ r, strict=True)
        return (back @ [inverse.solve(w, transpose) for inverse, w in pairs]).real

    def source(self, carried: np.ndarray, transpose: bool) -> Stages:
        """What the previous element adds to the right-hand side; the next one, if transposed."""
        return np.outer(np.eye(len(self.inflow))[-1] if transpose else self.inflow, carried)

    def carry(self, u: Stages, transpose: bool) -> np.ndarray:
        return self.inflow @ u if transpose else u[-1]


class Period:
    """All the elements of a period. Those with the same coefficients share their factors."""

    def __init__(self, operator: Operator, elements: Elements, fields: Fields) -> None:
        self.operator, self.elements, self.fields = operator, elements, fields
        self.low_order = operator.with_order(2)
        self.rows = [
            slice(e * elements.stages, (e + 1) * elements.stages) for e in range(len(elements))
        ]
        names = [self._name(e) for e in range(len(elements))]
        distinct = {name: e for e, name in enumerate(names)}
        built = dict(zip(distinct, self._each(self._build, distinct.values()), strict=True))
        self.parts = [built[name] for name in names]

    def _each(self, work: Callable[[int], T], elements: Iterable[int]) -> list[T]:
        """Threads pay only once the work on an element outweighs Python's own share of it."""
        return (
            in_threads(work, elements)
            if self.operator.grid.cells > 4000
            else list(map(work, elements))
        )

    def _name(self, element: int) -> bytes:
        digest = hashlib.sha1(
            f"{self.elements.widths[element]:.10e}".encode(), usedforsecurity=False
        )
        for field in self.fields:
            digest.update(np.ascontiguousarray(field[self.rows[element]]).data)
        return digest.digest()

    def _build(self, element: int) -> Element:
        fields = [field[self.rows[element]] for field in self.fields]
        return Element(self.operator, self.low_order, fields, self.elements.widths[element])

    def order(self, transpose: bool) -> range:
        return range(len(self.parts))[:: -1 if transpose else 1]

    def defect(self, u: Nodal, sharp: bool = True) -> Nodal:
        """How Lu changes when the stencils gain two orders: the truncation error in space."""
        finer = self.operator.with_order(self.operator.order + 2, sharp)

        def change(element: int) -> Stages:
            rows = self.rows[element]
            return finer.bind([f[rows] for f in self.fields])(u[rows]) - self.parts[element].space(
                u[rows]
            )

        return np.concatenate(self._each(change, self.order(False)))


class PeriodicSystem(Period):
    """(∂ₜ − L + g ⊗ mean mass) u = r. The last term removes the kernel: for r = g, u is the
    periodic density, as a probability for each cell."""

    def __init__(self, operator: Operator, elements: Elements, fields: Fields) -> None:
        super().__init__(operator, elements, fields)
        grid, self._quadrature = operator.grid, elements.quadrature
        exact = grid.dim < 3 or grid.cells < 10_000
        averaged = [(self._quadrature @ field)[None] for field in fields]
        mean = (operator if grid.dim == 1 else self.low_order).matrix(averaged, 0)
        self._mass = (operator if grid.dim == 1 else self.low_order).weights
        self._magnitude = abs(mean)

        def invert(ridge: float) -> Factors | Multigrid:
            return (factorise if exact else Multigrid)(ridge * sparse.eye_array(grid.cells) - mean)

        self._mean = invert(1e-13 * np.median(np.abs(mean.diagonal())) if exact else 0.1)
        guess = np.ones(grid.cells)
        for _ in range(3 if exact else 10):
            guess = self._mean.solve(guess)
            guess /= self._mass @ guess
        self.guess = guess
        self.source = np.broadcast_to(guess, (len(self._quadrature), grid.cells))

        slowest, lifetime = self._slowest_mode(transpose=False)
        if lifetime > 1e3:  # wells that the average keeps apart may be stirred by the forcing
            measure, after = (
                self._slowest_mode(transpose=True)[0],
                self._march(np.zeros(self.source.shape), slowest)[-1],
            )
            if (loss := abs(1 - (measure @ after) / (measure @ slowest))) > 1e-3:
                self._mean, lifetime = invert(loss), 1 / loss
        self.amplification = max(1.0, lifetime)
        """Roughly the periods that the slowest mode lasts, and so error divided by residual."""

    def _slow_response(self, r: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The time-averaged equation's answer to a source without mass."""
        right, left = (self._mass, self.guess) if transpose else (self.guess, self._mass)
        z = self._mean.solve(r - (left @ r) * right, transpose)
        return z - (left @ z) * right

    def _slowest_mode(self, transpose: bool) -> tuple[np.ndarray, float]:
        """The time-averaged equation's, with the periods that it lasts, by inverse iteration."""
        z = np.random.default_rng(0).standard_normal(len(self.guess))
        z *= self._mass if transpose else self.guess
        for _ in range(4):
            z = self._slow_response(z / (np.linalg.norm(z) or 1), transpose)
        return z, float(np.linalg.norm(z))

    def rounding(self, u: Nodal) -> float:
        """The residual that rounding errors alone leave for a solution like u."""
        rates = self._magnitude @ np.abs(u).T + 100 * np.abs(u).T / self.elements.widths.min()
        return 4e-15 * float(np.linalg.norm(rates))

    def _normalisation(self, u: Nodal, transpose: bool) -> Nodal:
        if transpose:
            return np.outer(self._quadrature * (u @ self.guess).sum(), self.operator.weights)
        return (self._quadrature @ u @ self.operator.weights) * self.guess

    def apply(self, u: Nodal, transpose: bool = False) -> Nodal:
        result = np.empty_like(u)

        def fill(element: int) -> None:
            before = (element + (1 if transpose else -1)) % len(self.parts)
            carried = self.parts[before].carry(u[self.rows[before]], transpose)
            part, rows = self.parts[element], self.rows[element]
            result[rows] = part.apply(u[rows], transpose) - part.source(carried, transpose)

        self._each(fill, self.order(transpose))
        result += self._normalisation(u, transpose)
        return result

    def _march(self, z: Nodal, carried: np.ndarray, transpose: bool = False) -> Nodal:
        """Overwrite sources with a rough solution, one element after another."""
        for element in self.order(transpose):
            part, rows = self.parts[element], self.rows[element]
            z[rows] = part.precondition(z[rows] + part.source(carried, transpose), transpose)
            carried = part.carry(z[rows], transpose)
        return z

    def precondition(self, r: Nodal, transpose: bool = False) -> Nodal:
        constant = self._normalisation(r, transpose)
        z = r - constant
        mean = z.sum(axis=0) if transpose else self._quadrature @ z
        z = self._march(z, self._slow_response(mean, transpose), transpose)
        z += constant
        return z

    def solve(
        self,
        rhs: Nodal,
        atol: float,
        max_iterations: int,
        transpose: bool = False,
        report: Callable[[], object] = lambda: None,
    ) -> tuple[Nodal, int]:
        apply = functools.partial(self.apply, transpose=transpose)
        precondition = functools.partial(self.precondition, transpose=transpose)
        return krylov(apply, precondition, rhs, atol, max_iterations, report)
