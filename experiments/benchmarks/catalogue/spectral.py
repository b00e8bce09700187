"""The periodic density on a line or a circle, by a solver that shares nothing with pfp's.

Spectral elements in x and Radau IIA in t, both with edges on the model's corners and jumps, so
that they converge as if it had none. The density is the fixed point of the dense monodromy matrix.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import numpy as np
from numpy.polynomial import legendre
from scipy import interpolate, linalg, sparse
from scipy.sparse.linalg import splu

import pfp_jax as pfp

from .cache import cached
from .case import Exact

_DEGREE = 8
_INSIDE = 1e-10
"""Coefficients are read this far inside an element or a step, at whose ends they may jump."""

_LAST = legendre.Legendre.basis(_DEGREE)
_NODES = np.concatenate([[-1], _LAST.deriv().roots().real, [1]])
_WEIGHTS = 2 / (_DEGREE * (_DEGREE + 1) * _LAST(_NODES) ** 2)
_BASIS = interpolate.BarycentricInterpolator(_NODES, np.eye(_DEGREE + 1))
_SLOPES = _BASIS.derivative(_NODES)

_STAGES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = np.vander(_STAGES, increasing=True)
_RADAU = (_POWERS * _STAGES[:, None] / [1, 2, 3]) @ linalg.inv(_POWERS)


def _edges(breaks: Sequence[float], pieces: int) -> np.ndarray:
    """About so many pieces, which crowd towards each break: layers form there."""
    parts = [np.array(breaks[:1], float)]
    for low, high in itertools.pairwise(breaks):
        share = max((high - low) / np.ptp(breaks), 1 / 8)
        s = np.linspace(0, 1, round(pieces * share) + 1)[1:]
        parts.append(low + (high - low) * (s - 0.8 * np.sin(2 * np.pi * s) / (2 * np.pi)))
    return np.concatenate(parts)


class _Galerkin:
    """d/dt ∫uv = ∫(fu − ∂ₓ(Du)) ∂ₓv with D = Σ/2, for continuous Du and v. No flux leaves."""

    def __init__(self, sde: pfp.PeriodicSDE, edges: np.ndarray) -> None:
        self.edges, self._halves = edges, np.diff(edges)[:, None] / 2
        self._x = edges[:-1, None] + self._halves * (1 + (1 - _INSIDE) * _NODES)
        both = jax.vmap(lambda t, x: (sde.ito_drift(t, x), sde.covariance(t, x) / 2), (None, 0))
        self._both = jax.jit(both)
        self.size = len(self._halves) * _DEGREE + (not isinstance(sde.axes[0], pfp.Circle))
        shared = np.add.outer(np.arange(len(self._halves)) * _DEGREE, range(_DEGREE + 1))
        where = np.arange(shared.size), shared.ravel() % self.size
        self._test = sparse.csr_array((np.ones(shared.size), where))
        diffusivity, steps = self._coefficients(0.0)[1], np.ones(shared.shape)
        diffusivity = diffusivity + _INSIDE * diffusivity.max()  # it may vanish at an edge
        first = 1 if self.size > shared.max() else 0  # on a circle the two ends meet
        steps[first:, 0] = (np.roll(diffusivity[:, -1], 1) / diffusivity[:, 0])[first:]
        self.trial = sparse.csr_array((steps.ravel(), where))
        self.masses = self.trial.T @ (self._halves * _WEIGHTS).ravel()

    def _coefficients(self, t: float) -> list[np.ndarray]:
        with jax.enable_x64(True):
            values = self._both(np.float64(t), self._x.reshape(-1, 1))
        return [np.reshape(np.asarray(value), self._x.shape) for value in values]

    def _rates(self, t: float) -> sparse.sparray:
        drift, diffusivity = (values[:, None] for values in self._coefficients(t))
        flux = np.eye(_DEGREE + 1) * drift - _SLOPES * diffusivity / self._halves[..., None]
        count = np.arange(len(flux) + 1)
        local = sparse.bsr_array((_SLOPES.T * _WEIGHTS @ flux, count[:-1], count))
        return self._test.T @ local @ self.trial / self.masses[:, None]

    def step(self, u: np.ndarray, start: float, end: float) -> np.ndarray:
        dt = end - start
        rates = sparse.block_diag([self._rates(start + dt * c * (1 - _INSIDE)) for c in _STAGES])
        mixing = sparse.kron(dt * _RADAU, sparse.eye_array(self.size), "csr")
        system = sparse.eye_array(3 * self.size) - mixing @ rates
        return splu(system.tocsc()).solve(np.concatenate([u] * 3))[-self.size :]


def spectral(
    sde: pfp.PeriodicSDE, breaks: Sequence[float], jumps: Sequence[float] = (), fineness: int = 32
) -> Exact:
    """`breaks` are the two ends and the corners between them; `jumps` are phases in (0, 1)."""
    times = sde.period * _edges([0, *jumps, 1], 4 * fineness)
    space = functools.cache(lambda: _Galerkin(sde, _edges(breaks, fineness)))

    def solve() -> tuple[np.ndarray]:
        monodromy = identity = np.eye(space().size)
        for span in itertools.pairwise(times):
            monodromy = space().step(monodromy, *span)
        states = [linalg.solve(identity - monodromy + space().masses, np.ones(space().size))]
        for span in itertools.pairwise(times):
            states.append(space().step(states[-1], *span))
        return (np.array(states) / (space().masses @ states[0]),)

    states = functools.cache(lambda: cached(sde, (breaks, jumps, fineness), solve)[0])

    @functools.cache
    def nodal(t: float) -> np.ndarray:
        last = np.searchsorted(times, t, "right") - 1
        u = space().step(states()[last], times[last], t)
        return (space().trial @ u).reshape(-1, _DEGREE + 1)

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        edges, x = space().edges, np.asarray(x)[..., 0]
        if isinstance(sde.axes[0], pfp.Circle):
            x = edges[0] + (x - edges[0]) % np.ptp(edges)
        element = np.clip(np.searchsorted(edges, x) - 1, 0, len(edges) - 2)
        local = np.clip(2 * (x - edges[element]) / np.diff(edges)[element] - 1, -1, 1)
        values = np.sum(nodal(float(t) % sde.period)[element] * _BASIS(local), axis=-1)
        return np.where((edges[0] <= x) & (x <= edges[-1]), values, 0)

    return exact
