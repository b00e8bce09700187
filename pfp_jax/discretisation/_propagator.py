"""The propagator: ∂ₜu − Lu = r across one element after another, forward or backward in time.

Backward is the exact transpose of forward, so that a pairing of the two is the same at every edge.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._period import Element, Layer, Nodal, Period, Stages, handed_on

_ROUNDING = 1e-15
"""Of the size of an equation's terms. No residual is asked to be smaller."""

Between = Callable[[Layer, Int[AnyArray, ""]], tuple[Layer, Any]]
"""From what leaves an element, and the element's number: what enters the next, and a note."""


class Accuracy(NamedTuple):
    """Of the solve in each element."""

    rtol: Float[ArrayLike, ""]
    max_iterations: Int[ArrayLike, ""]


class Propagated(NamedTuple):
    path: Nodal
    """The unknowns. Backward, they are the values times the weights of the nodes and cells."""
    end: Layer
    converged: Bool[AnyArray, ""]
    """Whether every element's true residual met the tolerance."""
    entering: Float[AnyArray, "elements cells"]
    notes: Float[AnyArray, " elements"]


def _solved(
    period: Period, element: Element, rhs: Stages, transpose: bool, accuracy: Accuracy
) -> tuple[Stages, Bool[AnyArray, ""]]:
    xp = period.xp
    apply = functools.partial(element.apply, transpose=transpose)
    precondition = functools.partial(element.inverse.solve, transpose=transpose)
    atol = accuracy.rtol * xp.linalg.norm(rhs)
    u, remainder = 0.0, rhs
    if xp is np:  # in one dimension SciPy's inverse is exact, and GMRES has nothing to do
        u = precondition(rhs)
        remainder = rhs - apply(u)
        if np.linalg.norm(remainder) <= atol:
            return u, np.True_
    # In a very long element the terms of Lu all but cancel. On a chequerboard they add up instead.
    signs = (-1.0) ** np.indices(period.operator.grid.shape).sum(axis=0).ravel()
    terms = element.width * xp.linalg.norm(element.space(signs * xp.abs(rhs)))
    atol = xp.maximum(atol, _ROUNDING * terms)
    u = u + period.gmres(apply, precondition, remainder, atol / 2, accuracy.max_iterations)[0]
    return u, xp.linalg.norm(rhs - apply(u)) <= atol


def propagate(
    period: Period,
    start: Layer,
    accuracy: Accuracy,
    *,
    transpose: bool = False,
    sources: Nodal | None = None,
    between: Between = lambda leaving, _: (leaving, 0.0),
) -> Propagated:
    """From `start` at the first edge, or at the last if transposed. Elements may span any time."""
    xp, stages = period.xp, period.elements.stages
    added = None if sources is None else period.by_element(xp.asarray(sources))

    def step(state: tuple, element: Element, index: Int[AnyArray, ""]) -> tuple[tuple, tuple]:
        entering, converged = state
        rhs = element.source(entering, stages, transpose) + (0 if added is None else added[index])
        u, met = _solved(period, element, rhs, transpose, accuracy)
        leaving, note = between(handed_on(u, element.width, transpose), index)
        return (leaving, converged & met), (u, entering, note)

    indices = np.arange(len(period.elements))
    (end, converged), (path, *rest) = period.scan(step, (start, np.True_), indices, transpose)
    return Propagated(path.reshape(-1, len(start)), end, converged, *rest)


def backward_values(
    elements: Elements, path: Nodal, entering: Float[AnyArray, "elements cells"]
) -> Nodal:
    """A backward solution at the nodes, still times the cells' weights. At each element's last
    node it is what entered there, which is of far higher order."""
    values = path / namespace(path).asarray(elements.quadrature)[:, None]
    return _loops.assign(values, slice(elements.stages - 1, None, elements.stages), entering)
