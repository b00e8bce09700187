"""Climbing a likelihood, and measuring its curvature, from the scores of its terms.

The scores' outer products estimate the information. In the coordinates that whiten it a unit is a
standard error, whatever the parameters' own units, and a quasi-Newton method starts out right.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " parameters"]
Bounds = Float[np.ndarray, "2 parameters"]
Scored = Callable[[Vector], Float[np.ndarray, "terms parameters+1"]]
"""Each term of the log-likelihood, followed by its derivatives."""

_COLLINEAR = 1e-11
"""An eigenvalue of the scores' correlations that is zero but for rounding."""
_FLAT = 0.01
"""Of the curvature that the scores promise. Less than this is no maximum."""
_INVOLVED = 0.01
"""A parameter takes part in a unit direction if it has this much of it."""
_AT_BOUND = 0.02
"""In standard errors: as near as a difference of the gradient can come."""
_PENALTY = 1e3
"""Times the size of the start's value: what a line search is told where there is no likelihood."""


class Whitened(NamedTuple):
    basis: Float[np.ndarray, "parameters directions"]
    """Each column is about one standard error long."""
    is_unfixed: Bool[np.ndarray, " parameters"]
    """Whether it can change, alone or with others, and leave every term as it is."""


def whiten(scores: Float[np.ndarray, "terms parameters"], free: Bool[np.ndarray, " n"]) -> Whitened:
    sizes = np.linalg.norm(scores, axis=0)
    inverse = (free & (sizes > 0)) / np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh((scores * inverse).T @ (scores * inverse))
    kept = values > _COLLINEAR
    is_unfixed = free & (np.linalg.norm(vectors[:, ~kept], axis=1) > _INVOLVED)
    return Whitened(inverse[:, None] * vectors[:, kept] / np.sqrt(values[kept]), is_unfixed)


def at_bounds(point: Vector, terms: np.ndarray, bounds: Bounds) -> Bool[np.ndarray, " parameters"]:
    """The parameters that the likelihood presses against a bound."""
    room = np.where(terms[:, 1:].sum(axis=0) > 0, bounds[1] - point, point - bounds[0])
    sizes = np.linalg.norm(terms[:, 1:], axis=0)
    return (sizes > 0) & (room < _AT_BOUND / np.where(sizes > 0, sizes, 1))


def distance_left(point: Vector, terms: np.ndarray, bounds: Bounds) -> float:
    """To the maximum, in standard errors, by the score test."""
    basis = whiten(terms[:, 1:], ~at_bounds(point, terms, bounds)).basis
    return float(np.linalg.norm(terms[:, 1:].sum(axis=0) @ basis))


def climb(scored: Scored, start: Vector, bounds: Bounds, goal: float, iterations: int) -> Vector:
    """SciPy's SLSQP, to within `goal` standard errors. Bounds become linear constraints."""
    terms = scored(start)
    basis, first = whiten(terms[:, 1:], np.ones(len(start), bool)).basis, terms[:, 0].sum()
    best = [first, start]

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        point = np.clip(start + basis @ u, *bounds)
        terms = scored(point)
        if not np.isfinite(total := terms.sum(axis=0)).all():
            return _PENALTY * (1 + abs(first)), np.zeros_like(u)
        if total[0] > best[0] - goal**2 and distance_left(point, terms, bounds) < goal:
            best[:] = total[0], point
            raise StopIteration
        if total[0] > best[0]:
            best[:] = total[0], point
        return first - total[0], -total[1:] @ basis

    lengths = np.linalg.norm(basis, axis=1)
    limited = np.isfinite(bounds).any(axis=0) & (lengths > 0)
    rows, limits = basis[limited] / lengths[limited, None], (bounds - start)[:, limited]
    constraints = (
        [scipy.optimize.LinearConstraint(rows, *limits / lengths[limited])] if len(rows) else []
    )
    options = {"maxiter": iterations, "ftol": goal**2 / 100}
    with contextlib.suppress(StopIteration):
        origin = np.zeros(basis.shape[1])
        scipy.optimize.minimize(
            loss, origin, jac=True, method="SLSQP", constraints=constraints, options=options
        )
    return best[1]


class Curvature(NamedTuple):
    covariance: Float[np.ndarray, "parameters parameters"]
    """The inverse of minus the Hessian, in the directions that are free and curved."""
    is_unfixed: Bool[np.ndarray, " parameters"]
    is_at_bound: Bool[np.ndarray, " parameters"]

    def length(self, gradient: Vector) -> float:
        """Of the Newton step for a gradient, in standard errors."""
        return float(np.sqrt(np.abs(gradient @ self.covariance @ gradient)))


def curvature(scored: Scored, point: Vector, bounds: Bounds, step: float) -> Curvature:
    """By differences of the gradient, over `step` standard errors."""
    terms = scored(point)
    is_at_bound = at_bounds(point, terms, bounds)
    basis, is_unfixed = whiten(terms[:, 1:], ~is_at_bound)
    hessian = np.empty((basis.shape[1],) * 2)
    for row, direction in zip(hessian, basis.T, strict=True):
        uphill = np.copysign(step, terms[:, 1:].sum(axis=0) @ direction)
        for h in uphill, -uphill, _AT_BOUND / 2, -_AT_BOUND / 2:
            if np.all((bounds[0] <= point + h * direction) & (point + h * direction <= bounds[1])):
                break
        row[:] = (scored(point + h * direction) - terms)[:, 1:].sum(axis=0) @ basis / h
    values, vectors = np.linalg.eigh(-np.nan_to_num(hessian + hessian.T) / 2)
    directions, curved = basis @ vectors, values > _FLAT
    flat = np.abs(directions[:, ~curved]) * np.linalg.norm(terms[:, 1:], axis=0)[:, None]
    is_unfixed |= np.any(flat > 10 * _INVOLVED * flat.max(axis=0), axis=1)
    roots = directions[:, curved] / np.sqrt(values[curved])
    return Curvature(roots @ roots.T, is_unfixed, is_at_bound)
