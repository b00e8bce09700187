"""Linear SDEs, whose periodic density is Gaussian in any dimension."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from pfp_jax._runtime._arrays import is_traced
from pfp_jax._runtime._devices import float64
from pfp_jax._runtime._tracing import Coefficient, ComplexValueError, as_pytree, call, untraced
from pfp_jax.core import _mistakes
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._density import Points, as_points, as_time
from pfp_jax.core._sde import PeriodicSDE, State, Time

_LEAST_STEPS = 500
"""In a period, which keeps the step controller from striding over a short pulse."""
_STABILITY_MARGIN = 1e-10
"""A Floquet multiplier this near to 1 is within ten times the integrator's tolerance of it."""


class _OfTime(eqx.Module):
    """A constant or a function of time alone, called as a coefficient."""

    value: Coefficient

    def __call__(self, t: Time, x: State) -> Array:
        return call(self.value, jnp.asarray(t, x.dtype))


def _of_time(name: str, value: Any) -> tuple[_OfTime, tuple[int, ...]]:
    """The argument `name` as a coefficient, and its shape."""
    try:
        coefficient = _OfTime(as_pytree(value))
        return coefficient, jax.eval_shape(lambda: coefficient(0.0, jnp.zeros(1))).shape
    except ComplexValueError as error:
        raise _mistakes.complex_refused(name) from error
    except Exception as error:
        _mistakes.raise_if_not_traceable(name, error)
        raise


class _Affine(eqx.Module):
    matrix: _OfTime
    forcing: _OfTime

    def __call__(self, t: Time, x: State) -> State:
        forcing = self.forcing(t, x).ravel()  # it may be a column
        return jnp.sum(jnp.atleast_2d(self.matrix(t, x)) * x, axis=1) + forcing


@eqx.filter_jit
def _propagate(sde: PeriodicSDE, end: Time, unit: Time) -> tuple[Array, Array, Array]:
    """The fundamental matrix, and the mean and covariance from a start at 0, in units of `unit`."""
    import diffrax  # slow to load

    origin = jnp.zeros(sde.dim)

    def rates(t: Time, moments: tuple[Array, ...], _: None) -> tuple[Array, ...]:
        flow, mean, covariance = moments
        a = jax.jacfwd(sde.ito_drift, argnums=1)(t, origin)
        covariance_rate = a @ covariance + covariance @ a.T + sde.covariance(t, origin) / unit**2
        return a @ flow, a @ mean + sde.ito_drift(t, origin) / unit, covariance_rate

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),  # type: ignore[arg-type]
        diffrax.Tsit5(),
        0.0,
        end,
        None,
        (jnp.eye(sde.dim), origin, jnp.zeros((sde.dim, sde.dim))),
        stepsize_controller=diffrax.PIDController(
            rtol=1e-11, atol=1e-13, dtmax=sde.period / _LEAST_STEPS
        ),
        max_steps=10**6,
    )
    return jax.tree.map(lambda saved: saved[0], solution.ys)


class Linear(PeriodicSDE):
    """The model that `linear` returns."""

    def __init__(self, matrix: Any, forcing: Any, noise: Any, period: float) -> None:
        linear_part, shape = _of_time("matrix", matrix)
        dim = shape[0] if shape else 1
        if shape != (dim, dim) and shape not in ((), (1,)):
            raise ValueError(f"`matrix` must be a square matrix or a scalar, not shape {shape}.")
        drift = _Affine(linear_part, _of_time("forcing", forcing)[0])
        super().__init__(drift, _of_time("noise", noise)[0], period, dim)

    def exact_moments(
        self, t: float
    ) -> tuple[Float[np.ndarray, " dim"], Float[np.ndarray, "dim dim"]]:
        """The periodic solution of m′ = Am + b and P′ = AP + PAᵀ + σσᵀ."""
        if not (isinstance(self.drift, _Affine) and self.additive):
            raise ValueError(
                "The exact solution holds for a linear drift with additive noise, and one of them "
                "has been replaced. Use pfp.solve for this model."
            )
        if has_tracers(self) or is_traced(t):
            raise TypeError(
                "The exact solution is computed on the host, so neither the model nor `t` can be "
                "traced. Call it outside jit, vmap and grad, or use pfp.solve, which they follow."
            )
        with untraced(), float64():
            model = self._astype(np.float64)
            # A rough size of the state, so that the tolerances serve in any units.
            times = jnp.linspace(0, self.period, 17)
            noise = jax.vmap(model.covariance, (0, None))(times, jnp.zeros(self.dim))
            unit = np.array(math.sqrt(float(noise.max()) * self.period) or 1.0)
            (flow, mean, covariance), (flow_t, mean_t, covariance_t) = (
                map(np.asarray, _propagate(model, np.array(end), unit))
                for end in (self.period, as_time(t) % self.period)
            )
        growth = np.abs(np.linalg.eigvals(flow)).max()
        if growth >= 1 - _STABILITY_MARGIN:
            raise ValueError(
                f"This linear SDE has no periodic density: `matrix` has a Floquet multiplier of "
                f"size {growth:.4g}. All must be below 1; add damping."
            )
        mean = np.linalg.solve(np.eye(self.dim) - flow, mean)
        covariance = scipy.linalg.solve_discrete_lyapunov(flow, covariance)
        return (
            unit * (flow_t @ mean + mean_t),
            unit**2 * (flow_t @ covariance @ flow_t.T + covariance_t),
        )

    def exact_density(self, t: float, x: Points) -> Float[np.ndarray, "..."]:
        """The Gaussian with `exact_moments(t)`."""
        mean, covariance = self.exact_moments(t)
        root = np.linalg.cholesky(covariance)
        z = (as_points(x, self.dim) - mean) @ np.linalg.inv(root).T
        return np.exp(-(z**2).sum(axis=-1) / 2) / np.prod(math.sqrt(2 * math.pi) * np.diag(root))


def linear(
    matrix: Any = -1.0, forcing: Any = jnp.sin, noise: Any = 1.0, period: float = 2 * math.pi
) -> Linear:
    """dX = (A(t) X + b(t)) dt + σ(t) dW, whose periodic density is Gaussian in any dimension.

    By default it is the forced Ornstein–Uhlenbeck process, dX = (sin t − X) dt + dW.

    Args:
        matrix: A, a number or a square matrix, which sets the dimension.
        forcing: b, a number or a vector.
        noise: σ, a number, a diagonal or a matrix. Each of these three may be a function of time.
        period: T.

    Returns:
        A `PeriodicSDE` that also has `exact_density(t, x)` and `exact_moments(t)`.

    Examples:
        >>> sde = pfp.models.linear(matrix=[[0, 1], [-1, -1]], forcing=0.0, noise=[0, 2])
        >>> print(sde.dim, f"{sde.ito_drift(0.0, jnp.array([1.0, 2.0]))[1]:.1f}")  # −x − v
        2 -3.0
    """
    return Linear(matrix, forcing, noise, period)
