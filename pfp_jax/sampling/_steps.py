"""One time step of one path, as a pure function of its random bits. Every sampler uses these."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfp_jax.core import _checks
from pfp_jax.core._boundaries import Circle, Walls
from pfp_jax.core._sde import PeriodicSDE, State, Time
from pfp_jax.sampling._noise import INCREMENTS, Bits, two_point, words_for

# Platen's scheme evaluates σ about 4m times a step; beyond this m, smaller Euler steps are cheaper.
_MOST_NOISES_FOR_PLATEN = 4


def times_noise(sigma: Float[Array, " dim *m"], xi: Sequence[Array] | Array) -> State:
    """σξ, for σ as `PeriodicSDE.noise` gives it. Written out so that XLA can fuse it."""
    if sigma.ndim == 1:
        return sigma * jnp.stack(list(xi))
    return sum((sigma[:, j] * xi[j] for j in range(1, len(xi))), sigma[:, 0] * xi[0])


def reflect(sde: PeriodicSDE, t: Time, x: State, start: State) -> State:
    """Mirror a point that stepped from `start` through a wall.

    Correlated noise is reflected along Σn rather than the normal n. That is the process with no
    flux through the wall, which the grid solvers describe.
    """
    walls = {i: axis for i, axis in enumerate(sde.axes) if isinstance(axis, Walls)}
    if not walls:
        return x
    if len(sde.noise_shape) == 2 and sde.dim > 1:
        covariance = sde.covariance(t, start)
        for i, axis in walls.items():
            noisy = covariance[i, i] > 0
            slope = jnp.where(noisy, covariance[i] / jnp.where(noisy, covariance[i, i], 1), 0)
            x = x + slope * (axis.fold(x[i]) - x[i])
    return jnp.stack([walls[i].fold(x[i]) if i in walls else x[i] for i in range(sde.dim)])


def confine(sde: PeriodicSDE, t: Time, x: State, start: State) -> State:
    """Bring the end of a step back between the walls and onto the circles."""
    x = reflect(sde, t, x, start)
    if not any(isinstance(axis, Circle) for axis in sde.axes):
        return x
    return jnp.stack(
        [axis.fold(x[i]) if isinstance(axis, Circle) else x[i] for i, axis in enumerate(sde.axes)]
    )


def euler_mean(sde: PeriodicSDE, t: Time, dt: Time, x: State) -> State:
    return x + sde.ito_drift(t, x) * dt


def euler(sde: PeriodicSDE, t: Time, dt: Time, x: State, xi: Sequence[Array]) -> State:
    """Euler–Maruyama, of weak order 1: x + f dt + σ √dt ξ."""
    return euler_mean(sde, t, dt, x) + times_noise(sde.noise(t, x) * jnp.sqrt(dt), xi)


def platen(
    sde: PeriodicSDE, t: Time, dt: Time, x: State, xi: Sequence[Array], signs: Sequence[Array]
) -> State:
    """Platen's explicit scheme of weak order 2. For additive noise it is Heun's method.

    All stages use the time at mid-step. That keeps the order, and is exact for forcing that
    jumps between steps.
    """
    t = t + dt / 2
    predicted = euler(sde, t, dt, x, xi)
    drift = sde.ito_drift(t, x)
    heun = predicted + (sde.ito_drift(t, reflect(sde, t, predicted, x)) - drift) * (dt / 2)
    if sde.additive:
        return heun

    def kicks(point: State) -> Float[Array, "dim m"]:
        return sde.noise_matrix(t, reflect(sde, t, point, x)) * jnp.sqrt(dt)

    here, mean, terms = kicks(x), euler_mean(sde, t, dt, x), []
    areas = dict(zip(itertools.combinations(range(len(xi)), 2), signs, strict=True))
    for r, j in itertools.product(range(len(xi)), repeat=2):
        centre = mean if r == j else x
        up, down = kicks(centre + here[:, r])[:, j], kicks(centre - here[:, r])[:, j]
        area = -1 if r == j else areas[r, j] if r < j else -areas[j, r]
        terms.append((up + down - 2 * here[:, j]) * xi[j] + (up - down) * (xi[j] * xi[r] + area))
    return heun + sum(terms) / 4


def _diffrax_step(solver: Any, sde: PeriodicSDE, t: Time, dt: Time, x: State, key: Array) -> State:
    import diffrax

    drift = (
        sde.ito_drift if isinstance(solver, diffrax.AbstractItoSolver) else sde.stratonovich_drift
    )
    needed = getattr(solver, "minimal_levy_area", diffrax.AbstractBrownianIncrement)
    areas = (diffrax.BrownianIncrement, diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea)
    area = next(kind for kind in areas if issubclass(kind, needed))
    path = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct((sde.noise_dim,), x.dtype), key, area)
    # The solver runs from time 0, as t + dt would lose digits of dt.
    terms: Any = diffrax.MultiTerm(
        diffrax.ODETerm(lambda s, y, _: drift(t + s, reflect(sde, t, y, x))),
        diffrax.ControlTerm(lambda s, y, _: sde.noise_matrix(t + s, reflect(sde, t, y, x)), path),
    )
    start = jnp.zeros_like(dt)
    return solver.step(terms, start, dt, x, None, solver.init(terms, start, dt, x, None), False)[0]


class Stepper(eqx.Module):
    """A scheme with its kind of increments."""

    scheme: Any
    increments: str = eqx.field(static=True)

    @property
    def name(self) -> str:
        return (
            self.scheme if isinstance(self.scheme, str) else f"diffrax.{type(self.scheme).__name__}"
        )

    @property
    def weak_order(self) -> int:
        return 2 if self.name == "weak2" and self.increments != "two-point" else 1

    def _signs(self, sde: PeriodicSDE) -> int:
        """Platen's scheme draws a sign for each pair of noises, in place of their Lévy area."""
        return math.comb(sde.noise_dim, 2) if self.scheme == "weak2" and not sde.additive else 0

    def width(self, sde: PeriodicSDE) -> int:
        """How many 32-bit words a step consumes."""
        if not isinstance(self.scheme, str):
            return 2
        return words_for(self.increments, sde.noise_dim) + words_for("two-point", self._signs(sde))

    def draw(self, sde: PeriodicSDE, bits: Sequence[Bits]) -> list[Array]:
        """Turn `width` words of bits into the random input of a step."""
        if not isinstance(self.scheme, str):
            return list(bits)
        spare = bits[words_for(self.increments, sde.noise_dim) :]
        return INCREMENTS[self.increments](bits, sde.noise_dim) + two_point(spare, self._signs(sde))

    def __call__(
        self, sde: PeriodicSDE, t: Time, dt: Time, x: State, drawn: Sequence[Array]
    ) -> State:
        if not isinstance(self.scheme, str):
            key = jax.random.wrap_key_data(jnp.stack(list(drawn)), impl="threefry2x32")
            return confine(sde, t, _diffrax_step(self.scheme, sde, t, dt, x, key), x)
        xi, m = [value.astype(x.dtype) for value in drawn], sde.noise_dim
        if self.scheme == "euler":
            return confine(sde, t, euler(sde, t, dt, x, xi), x)
        return confine(sde, t, platen(sde, t, dt, x, xi[:m], xi[m:]), x)


def choose_stepper(sde: PeriodicSDE, scheme: Any, increments: str) -> Stepper:
    """Check the user's choice, or make one: the second-order scheme wherever it pays."""
    _checks.choice("increments", increments, INCREMENTS)
    if scheme is None:
        pays = sde.additive or sde.noise_dim <= _MOST_NOISES_FOR_PLATEN
        scheme = "weak2" if pays and increments != "two-point" else "euler"
    if isinstance(scheme, str):
        return Stepper(_checks.choice("scheme", scheme, ("weak2", "euler")), increments)

    import diffrax  # slow to load

    if not isinstance(scheme, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver):
        raise ValueError(
            f"`scheme` must be 'weak2', 'euler' or a diffrax SDE solver such as diffrax.Heun(), "
            f"but got {scheme!r}."
        )
    additive_only = (diffrax.SEA, diffrax.SRA1, diffrax.ShARK)
    if isinstance(scheme, additive_only) and not sde.additive:
        raise ValueError(
            f"`scheme` {type(scheme).__name__} is for additive noise, but this model's depends on "
            f"the state. Use diffrax.GeneralShARK() or diffrax.Heun()."
        )
    if increments != "gaussian":
        raise ValueError("diffrax solvers draw Gaussian noise. Leave `increments` at its default.")
    return Stepper(scheme, increments)
