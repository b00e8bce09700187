"""Seasonal models with a closed-form likelihood, and exact records of them.

dY = (−rate (Y − level) + amplitude sin t) dt + noise dW is seen through a change of variable. In
two dimensions Y also turns, and its second coordinate has no forcing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import pfp_jax as pfp

TRUTH = {"rate": 1.0, "level": 0.3, "amplitude": 0.8, "noise": 0.7}
TURN = 0.6


class Disguise(NamedTuple):
    forward: object
    inverse: object


DISGUISES = {
    "none": Disguise(lambda y: y, lambda x: x),
    "sinh": Disguise(jnp.sinh, jnp.arcsinh),
    "exp": Disguise(jnp.exp, jnp.log),
    "logistic": Disguise(jax.nn.sigmoid, lambda x: jnp.log(x / (1 - x))),
    "bend": Disguise(
        lambda y: jnp.array([y[0], y[1] + 0.3 * y[0] ** 2]),
        lambda x: jnp.array([x[0], x[1] - 0.3 * x[0] ** 2]),
    ),
}


def disguised(name, dim=1):
    """The model of X, by Itô's formula, as a function of the four parameters."""
    forward, inverse = DISGUISES[name]

    def model(rate, level, amplitude, noise):
        def own_drift(t, y):
            turning = TURN * jnp.array([level - y[1], y[0] - level]) if dim == 2 else 0
            return -rate * (y - level) + turning + amplitude * jnp.sin(t) * (jnp.arange(dim) == 0)

        def drift(t, x):
            y = inverse(x)
            curvature = jnp.trace(jax.jacfwd(jax.jacfwd(forward))(y), axis1=1, axis2=2)
            return jax.jvp(forward, (y,), (own_drift(t, y),))[1] + noise**2 / 2 * curvature

        def diffusion(t, x):
            slopes = noise * jax.jacfwd(forward)(inverse(x))
            return slopes if name == "bend" else slopes.diagonal()

        if name == "none":
            return pfp.PeriodicSDE(own_drift, noise, 2 * np.pi, dim)
        return pfp.PeriodicSDE(drift, diffusion, 2 * np.pi, dim)

    return model


def _law(times, dim, rate, level, amplitude, noise):
    """Of Y₀ + iY₁: its periodic mean, and each step's factor and variance."""
    pole = rate - 1j * TURN * (dim == 2)
    mean = level * (1 + 1j) + amplitude * (pole * np.sin(times) - np.cos(times)) / (1 + pole**2)
    waits = np.diff(times)
    return mean, np.exp(-pole * waits), -(noise**2) * np.expm1(-2 * rate * waits) / (2 * rate)


def record(name, count, seed, dim=1, wait=1.0):
    """At exponential waits, of which some are very short."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(wait, count))
    mean, factors, variances = _law(times, dim, **TRUTH)
    z = [0j]
    for factor, variance in zip(factors, variances, strict=True):
        z.append(factor * z[-1] + np.sqrt(variance) * complex(*rng.normal(size=2)))
    y = np.column_stack([(mean + z).real, (mean + z).imag])[:, :dim]
    with jax.enable_x64(True):
        return times, np.asarray(jax.vmap(DISGUISES[name].forward)(y))


def exact_likelihood(name, times, states):
    """As a function of the vector of parameters."""
    dim, inverse = states.shape[1], DISGUISES[name].inverse
    with jax.enable_x64(True):
        y = np.asarray(jax.vmap(inverse)(states))
        slopes = np.linalg.slogdet(jax.vmap(jax.jacfwd(inverse))(states[1:]))[1].sum()

    def likelihood(parameters):
        mean, factors, variances = _law(times, dim, *parameters)
        z = y @ np.array([1, 1j])[:dim] - mean
        errors = z[1:] - factors * z[:-1]
        squares = errors.real**2 + (dim == 2) * errors.imag**2
        return slopes - np.sum(squares / variances + dim * np.log(2 * np.pi * variances)) / 2

    return likelihood


def slopes_of(function, point, step=1e-4):
    moves = step * np.eye(len(point))
    return np.array([(function(point + m) - function(point - m)) / (2 * step) for m in moves])


def maximum(likelihood, start=None):
    """The estimates and their standard errors."""
    start = start or tuple(TRUTH.values())
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 5000, "maxiter": 5000}
    best = scipy.optimize.minimize(
        lambda p: -likelihood(p), start, method="Nelder-Mead", options=options
    )
    hessian = slopes_of(lambda p: slopes_of(likelihood, p), best.x)
    return best.x, np.sqrt(np.diag(np.linalg.inv(-hessian)))
