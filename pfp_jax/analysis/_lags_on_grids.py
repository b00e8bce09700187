"""Correlations and spectra on a grid: the user's, or one that is refined for them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax._runtime._devices import float64
from pfp_jax.analysis._estimates import grid_settings
from pfp_jax.analysis._lag_question import Answer, Moments, Question
from pfp_jax.automatic._resolution import first_resolution
from pfp_jax.automatic._survey import Survey, widened
from pfp_jax.core._coefficients import is_steady
from pfp_jax.core._errors import ConvergenceError, TooLargeError, quietly
from pfp_jax.core._grid import Grid
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._observable import Observable
from pfp_jax.core._quadrature import Quadrature
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._period import Nodal
from pfp_jax.grid_solvers._assessment import MAX_ERROR
from pfp_jax.grid_solvers._equations import Equations, fine_and_rough
from pfp_jax.grid_solvers._relaxation import Decay, Resolvent, relaxed_products
from pfp_jax.grid_solvers._solve import solve

MOST_CELLS = {1: 2**11, 2: 2**14, 3: 2**15}
"""By dimension, of a grid that is chosen automatically. On more, paths are the faster."""
_DEFAULT_TOLERANCE = {1: 1e-4, 2: 1e-3, 3: 1e-2}
_FIRST_MARGIN, _WIDENING = 0.12, 0.06
"""Of the pilot run's box, at each edge: from 4.6 to 5.7 standard deviations, and at each retry."""
_TAIL_SHARE = 1e-3
"""Of the tolerance: the mass that may lie outside. Paths out there carry far more variance."""
_AT_CORNERS = 4
"""C(t, τ) has a corner wherever t + τ meets a jump of the forcing. Read at one phase, it then
converges at first order in time, so a quarter fewer nodes add only a third to its error."""
_REFINEMENT, _MAX_ATTEMPTS = 1.4, 12


def _cell_values(question: Question, equations: Equations) -> Inexact[AnyArray, "3 cells"]:
    """f, g and fg. Near a jump or a kink, the values whose plain sum against any smooth density
    is the accurate integral."""
    operator, grid = equations.operator, equations.operator.grid

    def three(x: AnyArray) -> AnyArray:
        pair = question.pair(x)
        return jnp.append(pair, pair[0] * pair[1])

    observable = Observable.of(three, grid.dim)
    values = observable.at_once(grid.points.reshape(-1, grid.dim))
    if not is_traced(values) and not np.isfinite(values).all():
        x = grid.points.reshape(-1, grid.dim)[~np.isfinite(values).all(axis=1)][0]
        raise ValueError(f"`fn` or `other` is not finite on the grid, at x={x.round(6).tolist()}.")
    weights = tuple(axis.weights for axis in operator.axes)
    rules = Quadrature(grid, operator.edges, min(operator.order, 8), weights)
    if observable.is_smooth and rules._repeats(observable, values) is np.True_:
        return values.T

    def integrals(u: AnyArray) -> AnyArray:
        found = rules.integrate(observable, values, u[None])[0]
        return jnp.stack([found.real, found.imag])

    def weigh() -> AnyArray:
        real, imaginary = jax.jacrev(integrals)(jnp.zeros(grid.shape)) / rules.volumes
        return (real + 1j * imaginary if observable.is_complex else real).reshape(3, -1)

    if equations.route is not None:
        return weigh()
    with float64():
        return np.asarray(jax.jit(weigh)())


def _bilinear(product: Callable[..., Any], start: Nodal, probe: Nodal) -> tuple[Any, Any]:
    """A product of real vectors, with its error, for vectors that may be complex."""

    def parts(z: Nodal) -> list[tuple[complex, Nodal]]:
        return [(1, z.real), (1j, z.imag)] if np.iscomplexobj(z) else [(1, z)]

    found = [(a * b, product(y, z)) for a, y in parts(start) for b, z in parts(probe)]
    return sum(unit * value for unit, (value, _) in found), sum(error for _, (_, error) in found)


def _fastest_rate(equations: Equations) -> Float[AnyArray, ""]:
    """At which the shortest wave on the grid turns or decays, where the paths are."""
    grid, fields, xp = equations.operator.grid, equations.fields, equations.xp
    rates = sum(
        abs(fields[i]) * k + fields[grid.dim + i] * k**2 / 2
        for i, k in enumerate(np.pi / np.array(grid.spacing))
    )
    return xp.mean((rates * equations.masses) @ equations.operator.weights) / equations.sde.period


def _moments(question: Question, equations: Equations) -> tuple[Moments, Any, Any, Any]:
    """With the projection's errors, the spread, and the grid's fastest rate."""
    xp, u, period, t = equations.xp, equations.masses, equations.sde.period, question.t
    weights, elements = equations.operator.weights, equations.elements
    u = u / (u @ weights)[:, None]
    cell_values = _cell_values(question, equations)
    mean_f, mean_g = (cell_values[:2] * weights) @ u.T
    # Less one of its own values first, a constant is exactly zero.
    f, g = (z - (u @ (z * weights))[:, None] for z in cell_values[:2] - cell_values[:2, :1])
    reading, quadrature = equations.reading(t), elements.quadrature
    within_cells = cell_values[2] - cell_values[0] * cell_values[1]
    variance = reading @ ((f * g + within_cells) * u) @ weights
    spread = xp.sqrt(quadrature @ (abs(f) ** 2 * u) @ weights)
    spread = spread * xp.sqrt(quadrature @ (abs(g) ** 2 * u) @ weights)

    points = question.points(period)
    transform = Resolvent if question.is_spectrum else Decay
    scaled = points * period if question.is_spectrum else abs(points) / period
    relax = functools.partial(relaxed_products, equations, transform)
    # Each starts from g, which is smooth in time even when f is read at one phase.
    values, errors = _bilinear(
        functools.partial(relax, scaled, backward=True),
        xp.outer(quadrature, weights) * g,
        (reading / quadrature)[:, None] * f * u,
    )
    earlier, earlier_errors = values.conj(), errors
    looks_back = question.is_spectrum or is_traced(points) or points.min() < 0
    if looks_back and not question.is_hermitian:
        mirrored = -scaled if question.is_spectrum else scaled
        relax = functools.partial(relax, mirrored, backward=False)
        earlier, earlier_errors = _bilinear(relax, g * u, reading[:, None] * weights * f)
    if question.is_spectrum:
        values, errors = period * (values + earlier), period * (errors + earlier_errors)
    else:
        values = xp.where(points == 0, variance, xp.where(points < 0, earlier, values))
        errors = xp.where(points < 0, earlier_errors, errors)

    waves = elements.fourier_weights(question.harmonics)
    waves = xp.concatenate([waves, waves[:0:-1].conj()])
    if t is None:
        lines = (waves @ mean_f) * (waves.conj() @ mean_g)
    else:
        turned = xp.exp(2j * np.pi * question.orders * t / period)
        lines = (reading @ mean_f) * turned * (waves.conj() @ mean_g)
    return question.moments(values, variance, lines), errors, spread, _fastest_rate(equations)


def on_grid(question: Question, sde: PeriodicSDE, density: GridDensity) -> Answer:
    inputs = question.asked, question.t, question.observable(sde.dim).constants
    found = fine_and_rough(sde, density, functools.partial(_moments, question), inputs)
    (moments, left, spread, fastest), (rough, *_) = found
    errors = jax.tree.map(lambda a, b: abs(a - b), moments, rough)
    if question.t is not None and getattr(density._timeline, "jumps", False) and not is_steady(sde):
        errors = errors._replace(values=_AT_CORNERS * errors.values)
    # Two curves cross here and there, so each point also bears their mean distance.
    sizes = question.sizes(moments.values, spread, sde.period)
    shares = (errors.values / sizes).clip(max=MAX_ERROR)
    errors = errors._replace(values=errors.values + left + shares.mean() / 4 * sizes)
    settings = {"method": "grid", **grid_settings(density), "order": density.settings["order"]}
    if is_traced(errors, spread, fastest):
        errors, spread, fastest = jax.lax.stop_gradient((errors, spread, fastest))
    return Answer(moments, errors, None, spread, settings, {"fastest_rate": fastest})


def on_chosen_grid(
    question: Question, found: Survey, tolerance: float | None, progress: bool
) -> Answer:
    """Widen and refine until the tolerance is met, or the grid would be too large. The density
    costs a small share of the answer, so it is the first to judge a grid."""
    sde, best = found.sde, None
    aim, box = tolerance or _DEFAULT_TOLERANCE[sde.dim], widened(sde, found.box, _FIRST_MARGIN)
    cells, layers = first_resolution(found, box)
    failure: Exception = TooLargeError(
        f"The density needs a grid of about {np.prod(cells):.1g} cells, more than is tried "
        f"automatically. Pass a `grid`, or method='paths'."
    )
    for spare in reversed(range(_MAX_ATTEMPTS)):
        if np.prod(cells) > MOST_CELLS[sde.dim]:
            break
        grid, growth, is_cut = Grid(box.T, 2 * np.ceil(cells / 2), layers), _REFINEMENT, False
        is_last = not spare or np.prod(_REFINEMENT * cells) > MOST_CELLS[sde.dim]
        try:
            with quietly():
                density = solve(sde, grid, progress=progress)
            is_coarse = density.diagnostics["space_error"] > aim
            is_cut = density.diagnostics["mass_outside"] > _TAIL_SHARE * aim
            if is_last or not (is_coarse or is_cut):
                best = on_grid(question, sde, density)
                best.diagnostics["warnings"] = density.diagnostics["warnings"]
                if question.relative_errors(best, sde.period).max() <= aim:
                    break
                is_cut, layers = True, round(_REFINEMENT * layers)
            elif not is_coarse:
                growth = 1
        except ConvergenceError as error:
            failure = error
        wider = widened(sde, box, _WIDENING * is_cut * (growth == 1 or best is not None))
        wanted = growth * cells * np.ptp(wider, axis=0) / np.ptp(box, axis=0)
        room = (MOST_CELLS[sde.dim] / np.prod(wanted)) ** (1 / sde.dim)
        box, cells = wider, wanted if is_last else wanted * min(1, 0.99 * room)
    if best is None:
        raise failure
    return best
