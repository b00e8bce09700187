"""The examples of Li and Sun's paper, and the forced double well."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.special
from jax.tree_util import Partial
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core._density import Points, as_points
from pfp_jax.core._sde import PeriodicSDE, State, Time


def _bind(drift: Callable[..., State], **parameters: Any) -> Partial:
    """A drift whose parameters are all floats, so that c=5 and c=5.5 share compiled code."""
    return Partial(drift, **{name: 1.0 * value for name, value in parameters.items()})


def _stuart_landau(t: Time, x: State, *, c: float) -> State:
    squared = x[0] ** 2 + x[1] ** 2
    return x * (-4 * (squared - c - jnp.sin(t)) + jnp.cos(t) / (2 * squared))


class StuartLandau(PeriodicSDE):
    """The model that `stuart_landau` returns."""

    def __init__(self, c: float, noise: float) -> None:
        super().__init__(_bind(_stuart_landau, c=c), noise, 2 * math.pi, 2)

    def exact_density(self, t: Time, x: Points) -> Float[AnyArray, "..."]:
        """exp(−2(|x|² − c − sin t)²/ε²)/Z(t), exact but for the flux through the origin."""
        is_ours = getattr(self.drift, "func", None) == _stuart_landau
        if not is_ours or callable(self.diffusion) or self.noise_shape != ():
            raise ValueError(
                "`exact_density` holds for the Stuart–Landau drift with a scalar noise, and one of "
                "them has been replaced. Use pfp.solve for this model."
            )
        xp = namespace(self, t, x)
        erf = jax.scipy.special.erf if is_traced(self, t, x) else scipy.special.erf
        width = xp.abs(xp.asarray(self.diffusion)) / math.sqrt(2)
        centre = xp.asarray(self.drift.keywords["c"]) + xp.sin(t)
        total = math.pi**1.5 * width * (1 + erf(centre / width)) / 2
        return xp.exp(-((((as_points(x, 2) ** 2).sum(axis=-1) - centre) / width) ** 2)) / total


def stuart_landau(c: float = 5.0, noise: float = math.sqrt(2)) -> StuartLandau:
    """A breathing ring, dX = X (−4(|X|² − c − sin t) + cos t / 2|X|²) dt + ε dW, in the plane.

    The drift is singular at the origin, so keep c large enough that no mass is there, and give
    grids an even number of cells.

    Args:
        c: the mean of the ring's squared radius.
        noise: ε.

    Returns:
        A `PeriodicSDE` of period 2π that also has `exact_density(t, x)`.

    References:
        Y. Li and J. Sun, Data-driven computation for periodic stochastic differential equations,
        §6.1.

    Examples:
        >>> sde = pfp.models.stuart_landau(c=4.0)
        >>> print(f"{sde.exact_density(0.0, [2.0, 0.0]):.3f}")  # on the ring it is π^(−3/2)
        0.180
    """
    return StuartLandau(c, noise)


def _ring(t: Time, x: State, *, amplitude: float, rotation: float) -> State:
    radial = -4 * (x[0] ** 2 + x[1] ** 2 - 1 - amplitude * jnp.sin(t))
    return jnp.stack([radial * x[0] + rotation * x[1], radial * x[1] - rotation * x[0]])


def ring(amplitude: float = 0.5, rotation: float = 1.0, noise: float = 1.0) -> PeriodicSDE:
    """A rotating, breathing ring: dX = (−4X(|X|² − 1 − a sin t) + Ω (X₁, −X₀)) dt + ε dW.

    Args:
        amplitude: a, by which the squared radius swings.
        rotation: Ω, the angular speed, clockwise.
        noise: ε.

    Returns:
        A `PeriodicSDE` in the plane, of period 2π.

    References:
        Y. Li and J. Sun, Data-driven computation for periodic stochastic differential equations,
        §5.2.

    Examples:
        >>> drift = pfp.models.ring(rotation=2.0).ito_drift(0.0, jnp.array([0.0, 1.0]))
        >>> print(f"{drift[0]:.1f}")  # on the ring it only turns
        2.0
    """
    return PeriodicSDE(_bind(_ring, amplitude=amplitude, rotation=rotation), noise, 2 * math.pi, 2)


def _van_der_pol(t: Time, x: State, *, mu: float, amplitude: float, frequency: float) -> State:
    force = mu * (1 - x[0] ** 2) * x[1] - x[0] + amplitude * jnp.sin(frequency * t)
    return jnp.stack([x[1], force])


def van_der_pol(
    mu: float = 2.0, amplitude: float = 1.2, frequency: float = 0.2 * math.pi, noise: float = 0.25
) -> PeriodicSDE:
    """The forced Van der Pol oscillator, with noise in both coordinates.

    dX = Y dt + ε dW₀, and dY = (μ(1 − X²)Y − X + A sin ωt) dt + ε dW₁.

    Args:
        mu: μ, the strength of the nonlinear damping.
        amplitude, frequency: A and ω, of the forcing.
        noise: ε.

    Returns:
        A `PeriodicSDE` in the plane, of period 2π/ω.

    References:
        Y. Li and J. Sun, Data-driven computation for periodic stochastic differential equations,
        §6.2.

    Examples:
        >>> print(f"{pfp.models.van_der_pol().period:.1f}")
        10.0
    """
    drift = _bind(_van_der_pol, mu=mu, amplitude=amplitude, frequency=frequency)
    return PeriodicSDE(drift, noise, 2 * math.pi / frequency, 2)


def _oscillators(
    t: Time, x: State, *, coupling: float, mu: float, amplitude: float, frequency: float
) -> State:
    rate = mu + amplitude * jnp.sin(frequency * t)
    voltages = [x[i] for i in range(0, len(x), 2)]
    terms = []
    for i, v in enumerate(voltages):
        pull = sum(other - v for other in voltages if other is not v)
        terms += [rate * (v - v**3 / 3 - x[2 * i + 1]) + coupling * pull, v * (1 / rate)]
    return jnp.stack(terms)


def coupled_oscillators(
    coupling: float = 0.03,
    mu: float = 1.2,
    amplitude: float = 0.2,
    frequency: float = 0.5,
    noise: float = 0.5,
    count: int = 2,
) -> PeriodicSDE:
    """Neuronal oscillators that are driven together, and coupled through their voltages.

    dXᵢ = (μ(t)(Xᵢ − Xᵢ³/3 − Yᵢ) + γ Σⱼ(Xⱼ − Xᵢ)) dt + ε dW, and dYᵢ = Xᵢ/μ(t) dt + ε dW, with a
    noise of its own in each coordinate.

    Args:
        coupling: γ.
        mu, amplitude, frequency: μ(t) = mu + amplitude · sin(frequency · t).
        noise: ε.
        count: how many oscillators. The paper has two.

    Returns:
        A `PeriodicSDE` whose state is (X₀, Y₀, X₁, Y₁, …).

    References:
        Y. Li and J. Sun, Data-driven computation for periodic stochastic differential equations,
        §6.3.

    Examples:
        >>> print(pfp.models.coupled_oscillators(count=3).dim)
        6
    """
    drift = _bind(_oscillators, coupling=coupling, mu=mu, amplitude=amplitude, frequency=frequency)
    return PeriodicSDE(drift, noise, 2 * math.pi / frequency, 2 * count)


def _double_well(t: Time, x: State, *, amplitude: float, frequency: float) -> State:
    return x - x**3 + amplitude * jnp.cos(frequency * t)


def double_well(
    amplitude: float = 0.3, frequency: float = 0.5, noise: float = math.sqrt(0.3)
) -> PeriodicSDE:
    """dX = (X − X³ + A cos ωt) dt + ε dW, the standard model of stochastic resonance.

    The wells lie at ±1, with a barrier of 1/4 between them.

    Args:
        amplitude, frequency: A and ω, of the forcing.
        noise: ε, which is √(2D) for a diffusion coefficient D.

    Returns:
        A `PeriodicSDE` on the line, of period 2π/ω.

    References:
        L. Gammaitoni, P. Hänggi, P. Jung and F. Marchesoni, Stochastic resonance, Rev. Mod. Phys.
        70, 223 (1998).

    Examples:
        >>> u = pfp.solve(pfp.models.double_well(), pfp.Grid([(-3, 3)], 64))
        >>> print(f"{u.expect(lambda x: x[0], 0.0):.3f}")
        0.110
    """
    drift = _bind(_double_well, amplitude=amplitude, frequency=frequency)
    return PeriodicSDE(drift, noise, 2 * math.pi / frequency, 1)
