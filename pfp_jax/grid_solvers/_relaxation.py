"""How a periodic disturbance relaxes, at all lags and frequencies from one Krylov space.

Let A = ∂ₜ − L act on periodic functions of (t, x). Then exp(−τA)r is, at each t, what has become
of the r of a time τ before, and (A + iω)⁻¹r is its Fourier transform. A is projected on the powers
of (A + s)⁻¹ applied to r, which leaves a sum of a few dozen exponentials. The inner product is
weighted by 1/u. In that one the equation only ever dissipates, so the exponentials all decay.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy import sparse

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax._runtime._devices import memory_limit
from pfp_jax._runtime._tracing import once_differentiable
from pfp_jax.core._checks import require_memory
from pfp_jax.core._errors import ConvergenceError
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._operator import Fields, Operator, _AxisMatrix, _Term
from pfp_jax.discretisation._period import Nodal, Period
from pfp_jax.discretisation._scipy_period import SciPyPeriod
from pfp_jax.grid_solvers._backends import through_scipy
from pfp_jax.grid_solvers._equations import Equations

Rates = Complex[np.ndarray, "..."]
Points = Float[AnyArray, " points"]

_TOLERANCE = {1: 1e-7, 2: 1e-5, 3: 1e-4}
"""By dimension: well below what an affordable grid's spacing costs."""
_FOR_DERIVATIVES = 1e-2
"""Of that. Derivatives need the vectors, which converge more slowly than their products."""
_SOLVE_SHARE, _MAX_ITERATIONS = 0.1, 300
"""Of the tolerance. A solve only proposes the next vector, so it cannot spoil the projection."""
_SHIFT = 2 * np.pi
"""The forcing's frequency. A period then damps by 500, and one march all but inverts A + s."""
_FAST = 6
"""A disturbance that changes this many times faster gets a second shift, at its own rate."""
_LEAST_DENSITY = 1e-8
"""Of its peak, in the weights."""
_MOST_VECTORS, _BASIS_SHARE = 400, 1 / 8
"""Or as many as fill this share of the memory."""
_FIRST_LOOK, _GROWTH = 4, 1.25
"""The sizes at which the projection is compared with the one before."""
_EXHAUSTED = 1e-12
"""A new vector with less than this outside the space shows that the space is invariant."""
_SMALL = 1e-3
"""Of the largest that a product could be: smaller ones are wanted to the same absolute error."""


@dataclass(frozen=True)
class _Damped(Operator):
    """L with a first field that multiplies u."""

    @functools.cached_property
    def terms(self) -> list[_Term]:
        identity = sparse.eye_array(self.grid.shape[0], format="csr")
        return [_Term((), (_AxisMatrix(identity, 0, self.grid, self.edges),)), *super().terms]


class Decay:
    """φ(λ) = exp(−λτ), for lags τ ≥ 0."""

    dtype: type = float

    @staticmethod
    def at(rates: Rates, lag: Any) -> Rates:
        return np.exp(-rates * lag)

    @staticmethod
    def slope(rates: Rates, lag: Any) -> Rates:
        """In the lag."""
        return -rates * np.exp(-rates * lag)

    @staticmethod
    def divided_difference(a: Rates, b: Rates, lag: float) -> Rates:
        slow = np.where(a.real < b.real, a, b)
        apart = (a + b - 2 * slow) * lag + np.finfo(float).eps
        return lag * np.exp(-slow * lag) * np.expm1(-apart) / apart


class Resolvent(Decay):
    """φ(λ) = 1/(λ + iω), the Fourier transform of that decay."""

    dtype = complex

    @staticmethod
    def at(rates: Rates, frequency: Any) -> Rates:
        return 1 / (rates + 1j * frequency)

    @staticmethod
    def slope(rates: Rates, frequency: Any) -> Rates:
        return -1j / (rates + 1j * frequency) ** 2

    @staticmethod
    def divided_difference(a: Rates, b: Rates, frequency: float) -> Rates:
        return -1 / (a + 1j * frequency) / (b + 1j * frequency)


class _Modes(NamedTuple):
    """φ(A) start = Σₖ φ(rates[k]) shapes[k] @ basis."""

    rates: Complex[np.ndarray, " size"]
    shapes: Complex[np.ndarray, "size size"]
    basis: Float[np.ndarray, "size unknowns"]

    def products(self, function: Callable[..., Rates], points: Points, probe: Nodal) -> Rates:
        return function(self.rates, points[:, None]) @ (self.shapes @ (self.basis @ probe.ravel()))


class _Relaxation:
    """Forward, the vectors are masses that sum to zero at each node. Backward, they are values
    with a mean of zero, times the weights of the nodes and cells."""

    def __init__(
        self, operator: Operator, elements: Elements, fields: Fields, masses: Nodal
    ) -> None:
        damped = _Damped(**{name: getattr(operator, name) for name in operator.__match_args__})

        @functools.cache
        def shifted(shift: float) -> Period:
            return SciPyPeriod(damped, elements, [np.broadcast_to(-shift, masses.shape), *fields])

        self._shifted, self._weights = shifted, operator.weights
        self._masses = masses / (masses @ self._weights)[:, None]
        floor = max(_LEAST_DENSITY * masses.max(), -masses.min())
        self._metric = np.outer(elements.quadrature, self._weights) / (abs(masses) + floor)

    def _centred(self, z: Nodal, backward: bool) -> Nodal:
        shape, measure = (self._weights, self._masses)[:: 1 if backward else -1]
        return z - (z * measure).sum(axis=1, keepdims=True) * shape

    def _apply(self, z: Nodal, backward: bool) -> Nodal:
        z = self._centred(z, backward)
        return self._centred(self._shifted(_SHIFT).apply(z, backward) - _SHIFT * z, backward)

    def _solve(self, shift: float, rhs: Nodal, backward: bool, tolerance: float) -> Nodal:
        period = self._shifted(shift)
        apply = functools.partial(period.apply, transpose=backward)
        march = functools.partial(period.march, start=0 * rhs[0], transpose=backward)
        atol = _SOLVE_SHARE * tolerance * np.linalg.norm(rhs)
        return self._centred(period.gmres(apply, march, rhs, atol, _MAX_ITERATIONS)[0], backward)

    def _projections(self, start: Nodal, backward: bool, tolerance: float) -> Iterator[_Modes]:
        """On ever larger spaces. If no larger one exists, the last comes twice."""
        metric = (1 / self._metric if backward else self._metric).ravel()
        most = int(min(_MOST_VECTORS, _BASIS_SHARE * memory_limit() / start.nbytes))
        basis, matrix = np.empty((most, start.size)), np.zeros((most, most))

        def norm(z: Nodal) -> float:
            return np.sqrt(metric @ z.ravel() ** 2)

        def modes(size: int) -> _Modes:
            rates, vectors = np.linalg.eig(matrix[:size, :size])
            amplitudes = np.linalg.solve(vectors, norm(start) * np.eye(size)[0])
            # Where the weights have their floor, a faint mode may seem to grow.
            rates = abs(rates.real) + 1j * rates.imag
            return _Modes(rates, (vectors * amplitudes).T, basis[:size])

        rate = norm(self._apply(start, backward)) / norm(start)
        shifts = itertools.cycle([_SHIFT, rate] if rate > _FAST * _SHIFT else [_SHIFT])
        new, look = start, _FIRST_LOOK
        for size in range(most):
            new = new.ravel() / norm(new)
            for _ in range(2):  # classical Gram–Schmidt is stable only when done twice
                new = new - (basis[:size] @ (metric * new)) @ basis[:size]
                new = self._centred(new.reshape(start.shape), backward).ravel()
            if norm(new) < _EXHAUSTED:
                yield from [modes(size)] * 2
                return
            basis[size] = new / norm(new)
            own, used = basis[size].reshape(start.shape), basis[: size + 1]
            matrix[: size + 1, size] = used @ (metric * self._apply(own, backward).ravel())
            dual = (metric * basis[size]).reshape(start.shape)
            matrix[size, : size + 1] = used @ self._apply(dual, not backward).ravel()
            if size + 1 >= look:
                look = max(round(_GROWTH * look), look + _FIRST_LOOK)
                yield modes(size + 1)
            new = self._solve(next(shifts), own, backward, tolerance)
            if not np.isfinite(new).all():
                raise ConvergenceError("A solve for the correlation diverged. Use a finer `grid`.")

    def converge(
        self, question: "Question", points: Points, start: Nodal, probe: Nodal, tolerance: float
    ) -> tuple[_Modes, Float[np.ndarray, " points"]]:
        """The modes, and the last change in their products with the probe."""
        backward, function = question.backward, question.transform.at
        start = self._centred(start, backward)
        if not start.any():
            return _Modes(np.ones(1), np.zeros((1, 1)), start.reshape(1, -1)), 0 * points
        metric = 1 / self._metric if backward else self._metric
        probe_size = np.sqrt((probe**2 / metric).sum())
        before = change = np.full(len(points), np.inf)
        for modes in self._projections(start, backward, tolerance):
            values = modes.products(function, points, probe)
            # At long lags everything has decayed, so the start itself sets the scale.
            where, share = (points, _SMALL) if question.transform is Resolvent else (np.zeros(1), 1)
            sizes = np.linalg.norm(function(modes.rates, where[:, None]) @ modes.shapes, axis=1)
            wanted = abs(values.real) + share * sizes * probe_size
            before, change = values, abs(values - before)
            if (change <= tolerance * wanted).all():
                break
        return modes, change


class Question(NamedTuple):
    """What is static of probe · φ(A) start; of probe · φ(Aᵀ) start, if backward."""

    operator: Operator
    transform: type[Decay]
    backward: bool

    def typed(self, values: Rates) -> Inexact[np.ndarray, "..."]:
        return values.real if self.transform.dtype is float else values + 0j


class _Inputs(NamedTuple):
    """What the products have derivatives in."""

    fields: Fields
    points: Points
    start: Nodal
    probe: Nodal


def _by_fields(operator: Operator, backward: Nodal, forward: Nodal) -> Fields:
    """The derivatives of backward · L forward, row by row."""
    found = []
    for before, after in operator.terms:
        left = functools.reduce(lambda z, m: m.for_numpy[True](z), after[::-1], backward)
        found.append(left * functools.reduce(lambda z, m: m.for_numpy[False](z), before, forward))
    return found


def _on_host(
    question: Question, derivatives: bool, fields: Fields, *arrays: Any
) -> tuple[np.ndarray, np.ndarray, _Inputs | None]:
    """The products, their errors, and each one's gradient if that is wanted."""
    elements, masses, points, start, probe = arrays
    operator, transform = replace(question.operator), question.transform
    relaxation = _Relaxation(operator, elements, fields, masses)
    tolerance = _TOLERANCE[operator.grid.dim] * (_FOR_DERIVATIVES if derivatives else 1)
    own, errors = relaxation.converge(question, points, start, probe, tolerance)
    values = question.typed(own.products(transform.at, points, probe))
    if not derivatives:
        return values, errors, None
    reverse = question._replace(backward=not question.backward)
    other, _ = relaxation.converge(reverse, points, probe, start, tolerance)
    left, right = (own, other) if question.backward else (other, own)
    by_fields = np.zeros((len(fields), len(points), *start.shape), transform.dtype)
    for index, point in enumerate(points):
        differences = transform.divided_difference(left.rates[:, None], right.rates, point)
        rows, sizes, columns = np.linalg.svd(
            question.typed(left.shapes.T @ differences @ right.shapes), full_matrices=False
        )
        for k in np.flatnonzero(sizes > tolerance * sizes[0]):
            pair = _combined(rows[:, k], left.basis), _combined(columns[k], right.basis)
            by_fields[:, index] -= sizes[k] * np.array(
                _by_fields(operator, *(z.reshape(start.shape) for z in pair))
            )
    by_start, by_probe = (
        _combined(question.typed(transform.at(m.rates, points[:, None]) @ m.shapes), m.basis)
        for m in (other, own)
    )
    by_points = np.diag(question.typed(own.products(transform.slope, points, probe)))
    shape = by_fields.shape[1:]
    gradients = _Inputs(
        list(by_fields), by_points, by_start.reshape(shape), by_probe.reshape(shape)
    )
    return values, errors, gradients


def _combined(weights: Inexact[np.ndarray, "... size"], basis: np.ndarray) -> np.ndarray:
    """In real products, since NumPy would make a complex copy of the basis."""
    if np.iscomplexobj(weights):
        return weights.real @ basis + 1j * (weights.imag @ basis)
    return weights @ basis


def _from_traced_code(
    question: Question, derivatives: bool, elements: Elements, masses: Nodal, inputs: _Inputs
) -> tuple[Any, ...]:
    count, dtype = len(inputs.points), jax.dtypes.canonicalize_dtype(question.transform.dtype)
    gradients = None
    if derivatives:
        gradients = jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape), dtype), inputs)
        needed = 3 * dtype.itemsize * sum(a.size for a in jax.tree.leaves(gradients))
        require_memory(needed, "The derivative", "Ask for fewer lags or frequencies at a time.")
    like = jnp.zeros(count, dtype), jnp.zeros(count), gradients
    work = functools.partial(_on_host, question, derivatives)
    return through_scipy(work, like, inputs.fields, elements, masses, *inputs[1:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced(question: Question, elements: Elements, masses: Nodal, inputs: _Inputs) -> Any:
    return _from_traced_code(question, False, elements, masses, inputs)[:2]


@_traced.defjvp
def _first_order(question: Question, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """The masses only weigh the inner product, so nothing depends on them but through `inputs`."""
    refusal = (
        "Correlations and spectra have first derivatives only. Take finite differences of their "
        "gradient."
    )
    primals = once_differentiable(refusal, primals)
    values, errors, gradients = _from_traced_code(question, True, *primals)
    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(tangents[-1]), strict=True)
    change = sum(rows.reshape(len(values), -1) @ tangent.ravel() for rows, tangent in pairs)
    return (values, errors), (change, jnp.zeros_like(errors))


def relaxed_products(
    equations: Equations,
    transform: type[Decay],
    points: Points,
    start: Nodal,
    probe: Nodal,
    backward: bool,
) -> tuple[Inexact[AnyArray, " points"], Float[AnyArray, " points"]]:
    """probe · φ(A) start, or the same with Aᵀ, and what the projection may have left of each.

    Both vectors are real and centred. From traced code it runs on the host.
    """
    question, masses = Question(equations.operator, transform, backward), equations.masses
    if equations.route is None:
        arrays = equations.elements, masses, points, start, probe
        return _on_host(question, False, equations.fields, *arrays)[:2]
    inputs = _Inputs(equations.fields, jnp.asarray(points), start, probe)
    return _traced(question, equations.elements.as_arrays(), masses, inputs)
