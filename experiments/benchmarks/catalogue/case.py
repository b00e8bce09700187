"""A model, with the means of finding its truth."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import pfp_jax as pfp

TURN = 2 * math.pi
ANGLE, POSITIVE = pfp.Circle(0, TURN), pfp.Walls(0, math.inf)
_TIMES = 23

Exact = Callable[[float, np.ndarray], np.ndarray]


class Run(NamedTuple):
    """Long paths: enough of them to give means and deviations to about 0.2% of a deviation."""

    start: tuple[float, ...]
    steps: int
    """In a period; a multiple of 8."""
    burn_in: int
    periods: int
    paths: int = 4096
    positive: bool = False
    """Whether to reflect every coordinate at zero."""


class Case(NamedTuple):
    sde: pfp.PeriodicSDE
    bounds: Any
    """A box that holds the density. Only the truth uses it."""
    exact: Exact | None = None
    run: Run | None = None
    """The truth where there is no `exact`."""


def l2_error(case: Case, u: pfp.Density) -> float:
    """The relative L2 distance to `exact`, at points and times that owe nothing to `u`'s grid."""
    x = pfp.Grid(case.bounds, (4001, 151, 31)[case.sde.dim - 1]).points
    times = (np.arange(_TIMES) + 0.37) / _TIMES * case.sde.period
    found, truth = (np.array([density(t, x) for t in times]) for density in (u, case.exact))
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
