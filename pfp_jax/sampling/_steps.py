"""One time step of one path, as a pure function of its random bits. Every sampler uses these."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import absorbing_walls, refuse_absorbing
from pfp_jax.core._sde import PeriodicSDE, State, Time
from pfp_jax.sampling._noise import INCREMENTS, Bits, two_point, words_for
from pfp_jax.sampling._streams import full_precision

_MOST_NOISES_FOR_PLATEN = 4
"""Platen's scheme evaluates σ about 4m times a step; beyond this m, Euler's costs less."""
_KEY_WORDS = 2
"""A diffrax solver draws its own noise, from a Threefry key."""

Columns = tuple[Float[Array, " chains"], ...]
"""States as one array for each coordinate, the layout that XLA vectorises best."""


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
    walls = {i: axis for i, axis in enumerate(sde.boundaries) if axis.reflects}
    if not walls:
        return x
    if len(sde.noise_shape) == 2 and sde.dim > 1:
        covariance = sde.covariance(t, start)
        for i, axis in walls.items():
            noisy = covariance[i, i] > 0
            slope = jnp.where(noisy, covariance[i] / jnp.where(noisy, covariance[i, i], 1), 0)
            x = x + slope * (axis.mirror(x[i]) - x[i])
    return jnp.stack([axis.mirror(x[i]) for i, axis in enumerate(sde.boundaries)])


def _stage(sde: PeriodicSDE, t: Time, x: State, start: State) -> State:
    """Where a scheme evaluates the model in place of `x`: not beyond any fixed wall."""
    x = reflect(sde, t, x, start)
    if not absorbing_walls(sde):
        return x
    return jnp.stack([axis.clip(x[i]) for i, axis in enumerate(sde.boundaries)])


def confine(sde: PeriodicSDE, t: Time, x: State, start: State) -> State:
    """Bring the end of a step back between the walls and onto the circles."""
    x = reflect(sde, t, x, start)
    if not any(axis.is_periodic for axis in sde.boundaries):
        return x
    return jnp.stack([axis.wrap(x[i]) for i, axis in enumerate(sde.boundaries)])


def euler_mean(sde: PeriodicSDE, t: Time, dt: Time, x: State) -> State:
    return x + sde.ito_drift(t, x) * dt


def _as_vector(name: str, value: Any, size: int, dtype: Any) -> Float[Array, " size"]:
    vector = jnp.asarray(value, dtype)
    if vector.shape != (size,):
        raise ValueError(
            f"`{name}` must have shape ({size},) for this model, but has shape {vector.shape}. "
            f"A step moves one path; use jax.vmap for several."
        )
    return vector


def _state_and_normals(
    sde: PeriodicSDE, x: Any, xi: Any
) -> tuple[State, Float[Array, " noise_dim"]]:
    dtype = jnp.result_type(jnp.asarray(x), float)
    return _as_vector("x", x, sde.dim, dtype), _as_vector("xi", xi, sde.noise_dim, dtype)


def _unconfined_euler(
    sde: PeriodicSDE, t: Time, dt: Time, x: State, xi: Float[Array, " noise_dim"]
) -> State:
    return euler_mean(sde, t, dt, x) + times_noise(sde.noise(t, x) * jnp.sqrt(dt), xi)


def euler_maruyama_step(
    sde: PeriodicSDE,
    t: Time,
    dt: Time,
    x: Float[ArrayLike, " dim"],
    xi: Float[ArrayLike, " noise_dim"],
) -> State:
    """One Euler–Maruyama step of one path, of weak order 1.

        x + f(t, x) dt + σ(t, x) √dt ξ

    f is the Itô drift, whichever interpretation the model was written in.

    Args:
        sde: the model.
        t, dt: the step runs from t to t + dt.
        x: the state at t.
        xi: independent standard normal numbers ξ, one for each Wiener process.

    Returns:
        The state at t + dt, reflected at any wall and wrapped onto any circle. It may lie beyond a
        wall that absorbs; `sample_paths` finds the crossings.

    References:
        Kloeden and Platen, "Numerical Solution of Stochastic Differential Equations", 1992.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> x = pfp.kernels.euler_maruyama_step(sde, 0.0, 0.01, [1.0], [0.5])
        >>> print(f"{x[0]:.3f}")  # 1 − 0.01 + 0.1 × 0.5
        1.040
    """
    x, xi = _state_and_normals(sde, x, xi)
    with full_precision():
        return confine(sde, t, _unconfined_euler(sde, t, dt, x, xi), x)


def area_signs(sde: PeriodicSDE) -> int:
    """How many random signs `platen_step` takes: one for each pair of state-dependent noises."""
    return 0 if sde.additive else math.comb(sde.noise_dim, 2)


def platen_step(
    sde: PeriodicSDE,
    t: Time,
    dt: Time,
    x: Float[ArrayLike, " dim"],
    xi: Float[ArrayLike, " noise_dim"],
    signs: Float[ArrayLike, " pairs"] | None = None,
) -> State:
    """One step of Platen's explicit scheme of weak order 2, which the samplers call "weak2".

    For additive noise it is Heun's method:

        y = x + f(x) dt + σ √dt ξ,   then   y + (f(y) − f(x)) dt / 2

    All stages use the time at mid-step. That keeps the order, and is exact for forcing that jumps
    between steps.

    Args:
        sde, t, dt, x, xi: as in `euler_maruyama_step`.
        signs: independent random signs ±1 that stand in for the Lévy areas, one for each of the
            m(m − 1)/2 pairs of Wiener processes. Additive noise needs none, and nor does m = 1.

    Returns:
        The state at t + dt, reflected at any wall and wrapped onto any circle. It may lie beyond a
        wall that absorbs; `sample_paths` finds the crossings.

    References:
        Kloeden and Platen, "Numerical Solution of Stochastic Differential Equations", 1992.

    Examples:
        >>> sde = pfp.models.linear(forcing=0.0)  # dX = −X dt + dW
        >>> x = pfp.kernels.platen_step(sde, 0.0, 0.1, [1.0], [0.0])
        >>> print(f"{x[0]:.3f} {np.exp(-0.1):.3f}")
        0.905 0.905
    """
    x, xi = _state_and_normals(sde, x, xi)
    if signs is None and area_signs(sde):
        raise ValueError(
            f"`signs` is needed, as the noise depends on the state and has several sources. Pass "
            f"jax.random.rademacher(key, ({area_signs(sde)},))."
        )
    middle = t + dt / 2
    with full_precision():
        predicted = _unconfined_euler(sde, middle, dt, x, xi)
        corrected_drift = sde.ito_drift(middle, _stage(sde, middle, predicted, x))
        end = predicted + (corrected_drift - sde.ito_drift(middle, x)) * (dt / 2)
        if not sde.additive:
            signs = _as_vector("signs", () if signs is None else signs, area_signs(sde), x.dtype)
            end = end + _noise_correction(sde, middle, dt, x, xi, signs)
        return confine(sde, t, end, x)


def _noise_correction(
    sde: PeriodicSDE,
    t: Time,
    dt: Time,
    x: State,
    xi: Float[Array, " noise_dim"],
    signs: Float[Array, " pairs"],
) -> State:
    """The terms of Platen's scheme in which differences of σ stand in for its derivatives."""

    def scaled_noise(point: State) -> Float[Array, "dim noise_dim"]:
        return sde.noise_matrix(t, reflect(sde, t, point, x)) * jnp.sqrt(dt)

    sources = range(sde.noise_dim)
    areas: dict[tuple[int, int], Any] = {(j, j): -1 for j in sources}
    for pair, (r, j) in enumerate(itertools.combinations(sources, 2)):
        areas[r, j], areas[j, r] = signs[pair], -signs[pair]

    here, mean = scaled_noise(x), euler_mean(sde, t, dt, x)
    terms = []
    for r, j in itertools.product(sources, repeat=2):  # noise j, displaced along noise r
        centre = mean if r == j else x
        up = scaled_noise(centre + here[:, r])[:, j]
        down = scaled_noise(centre - here[:, r])[:, j]
        curvature, slope = up + down - 2 * here[:, j], up - down
        terms.append(curvature * xi[j] + slope * (xi[j] * xi[r] + areas[r, j]))
    return functools.reduce(operator.add, terms) / 4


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
        diffrax.ODETerm(lambda s, y, _: drift(t + s, _stage(sde, t, y, x))),
        diffrax.ControlTerm(lambda s, y, _: sde.noise_matrix(t + s, _stage(sde, t, y, x)), path),
    )
    start = jnp.zeros_like(dt)
    return solver.step(terms, start, dt, x, None, solver.init(terms, start, dt, x, None), False)[0]


class Stepper(eqx.Module):
    """A scheme with its kind of increments."""

    scheme: Any
    """The name "weak2" or "euler", or a diffrax solver."""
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
        return area_signs(sde) if self.scheme == "weak2" else 0

    def width(self, sde: PeriodicSDE) -> int:
        """How many 32-bit words a step consumes."""
        if not isinstance(self.scheme, str):
            return _KEY_WORDS
        return words_for(self.increments, sde.noise_dim) + words_for("two-point", self._signs(sde))

    def draw(self, sde: PeriodicSDE, bits: Sequence[Bits]) -> list[Array]:
        """Turn `width` words of bits into the random input of a step."""
        if not isinstance(self.scheme, str):
            return list(bits)
        spare = bits[words_for(self.increments, sde.noise_dim) :]
        return INCREMENTS[self.increments](bits, sde.noise_dim) + two_point(spare, self._signs(sde))

    def marked(self, sde: PeriodicSDE, states: Float[AnyArray, "chains _"]) -> AnyArray:
        """The states, followed by whatever else a chain must carry, unless they have it already."""
        return states

    def interact(
        self, sde: PeriodicSDE, before: Columns, after: Columns, drawn: Sequence[Array]
    ) -> Columns:
        """What chains do to one another, once each has taken a step."""
        return after

    def __call__(
        self, sde: PeriodicSDE, t: Time, dt: Time, x: State, drawn: Sequence[Array]
    ) -> State:
        refuse_absorbing(sde, "This sampler")
        return self.unabsorbed(sde, t, dt, x, drawn)

    def unabsorbed(
        self, sde: PeriodicSDE, t: Time, dt: Time, x: State, drawn: Sequence[Array]
    ) -> State:
        """The scheme's step, as if nothing absorbed."""
        if not isinstance(self.scheme, str):
            key = jax.random.wrap_key_data(jnp.stack(list(drawn)), impl="threefry2x32")
            return confine(sde, t, _diffrax_step(self.scheme, sde, t, dt, x, key), x)
        xi: Any = drawn[: sde.noise_dim]
        signs: Any = drawn[sde.noise_dim :]
        if self.scheme == "euler":
            return euler_maruyama_step(sde, t, dt, x, xi)
        return platen_step(sde, t, dt, x, xi, signs)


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
