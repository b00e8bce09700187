"""Densities that are known, up to a quadrature or a few ordinary differential equations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, special, stats

import pfp_jax as pfp

from .case import Exact


def normalised(shape: Callable[..., Any], bounds: Any) -> Exact:
    """For a shape whose integral does not change with time."""
    nodes, weights = special.roots_legendre(200 if len(bounds) < 3 else 48)
    x = np.stack(
        np.meshgrid(*(a + (b - a) * (nodes + 1) / 2 for a, b in bounds), indexing="ij"), -1
    )
    rule = functools.reduce(np.multiply.outer, [weights * (b - a) / 2 for a, b in bounds])
    total = np.sum(rule * shape(0.0, x))
    return lambda t, x: shape(t, np.asarray(x)) / total


def gaussian(sde: pfp.PeriodicSDE) -> Exact:
    """For a drift A(t)x + b(t) and additive noise: m′ = Am + b and C′ = AC + CAᵀ + Σ.

    One period from zero gives the flow Φ, and m(0) and C(0) are the fixed points of its maps.
    """
    dim, period = sde.dim, sde.period

    def parts(y: Any) -> tuple[Any, Any, Any]:
        return y[:dim], *y[dim:].reshape(2, dim, dim)

    @jax.jit
    def rates(t: Any, y: Any) -> Any:
        mean, covariance, flow = parts(y)
        a = jax.jacfwd(sde.ito_drift, 1)(t, mean)
        spreading = a @ covariance + covariance @ a.T + sde.covariance(t, mean)
        return jnp.concatenate([sde.ito_drift(t, mean), spreading.ravel(), (a @ flow).ravel()])

    def one_period(mean: np.ndarray, covariance: np.ndarray) -> Any:
        start = np.concatenate([mean, covariance.ravel(), np.eye(dim).ravel()])
        options = {"rtol": 1e-10, "atol": 1e-12, "max_step": period / 50, "dense_output": True}
        with jax.enable_x64(True):
            return integrate.solve_ivp(rates, (0, period), start, "DOP853", **options).sol

    @functools.cache
    def orbit() -> Any:
        mean, covariance, flow = parts(one_period(np.zeros(dim), np.zeros((dim, dim)))(period))
        return one_period(
            linalg.solve(np.eye(dim) - flow, mean), linalg.solve_discrete_lyapunov(flow, covariance)
        )

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        mean, covariance, _ = parts(orbit()(t % period))
        return stats.multivariate_normal(mean, covariance).pdf(x).reshape(np.shape(x)[:-1])

    return exact
