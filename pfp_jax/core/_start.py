"""The law at the start of a transient: points, a density, or a function of x."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.core._absorbing import are_inside, check_inside
from pfp_jax.core._boundaries import folded
from pfp_jax.core._density import Density, as_points
from pfp_jax.core._observable import Observable
from pfp_jax.core._sde import PeriodicSDE

_TRIALS = 2**14
"""Points at which a function is tried, in each round of the search for its mass."""
_ROUNDS = 4
_DECADES = 9
"""The first round looks this far above and below 1, in the model's own units."""
_WIDENING = 1.5
"""Of each later round's cloud, over the mass found so far."""
_TAIL_DEGREES = 4
"""Those clouds have Student's tails, so as not to miss the function's own."""
_NEGATIVE_SHARE = 0.01
"""Of a function's mass: room for the ripples of a computed density."""

NOTHING_INSIDE = (
    "`start` has no mass between the walls, or none that could be found. Start inside; for a very "
    "narrow function, pass its centre as a point, or a `grid` that resolves it."
)


@dataclass(frozen=True, eq=False)
class Start:
    """Either equally likely `points`, or a `function` that is proportional to the density."""

    points: Float[AnyArray, "n dim"] | None = None
    function: Observable | None = None
    density: Density | None = None
    """What the function reads, if it came as one. It knows where its mass is."""

    @classmethod
    def of(cls, start: Any, sde: PeriodicSDE, t0: Float[ArrayLike, ""]) -> Self:
        if isinstance(start, Density):
            if start.dim != sde.dim:
                raise ValueError(
                    f"`start` is a density of {start.dim} coordinates, but the SDE has "
                    f"dim={sde.dim}. Pass one of the same states."
                )
            return cls(function=Observable.of(lambda x: start(t0, x), sde.dim), density=start)
        if callable(start):
            return cls(function=_checked_function(start, sde.dim))
        return cls(points=_checked_points(start, sde, t0))

    @property
    def arrays(self) -> list[AnyArray]:
        """All that JAX may be tracing."""
        return [self.points] if self.function is None else list(self.function.constants)

    def known(self) -> Self:
        """At its present values, if it is being differentiated."""
        if self.function is None:
            return dataclasses.replace(self, points=without_derivatives(self.points))
        function = self.function.with_constants(without_derivatives(self.arrays))
        return type(self)(
            function=function, density=None if is_traced(self.arrays) else self.density
        )

    def draw(
        self, sde: PeriodicSDE, t0: float, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count dim"]:
        """States with about this law. Those of a function are resampled from weighted trials."""
        if self.points is not None:
            return np.asarray(self.points)[np.arange(count) % len(self.points)]
        if self.density is not None:
            states, weights = self.density._quadrature(t0)
            weights = np.maximum(weights, 0) * are_inside(sde, t0, states).all(axis=1)
        else:
            states, weights = self._first_trials(sde, t0, rng)
        for _ in range(_ROUNDS):
            states, weights = self._next_trials(sde, t0, states, weights, max(count, _TRIALS), rng)
        return states[rng.choice(len(states), count, p=_normalised(weights))]

    def _values(self, sde: PeriodicSDE, t0: float, x: Float[np.ndarray, "n dim"]) -> np.ndarray:
        assert self.function is not None
        is_inside = are_inside(sde, t0, x) & (folded(sde.axes, x) == x)
        return np.where(is_inside.all(axis=1), np.nan_to_num(self.function(x)[:, 0], posinf=0), 0)

    def _first_trials(
        self, sde: PeriodicSDE, t0: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """At all scales about the origin, or about the wall nearest to it."""
        low, high = np.array([axis.ends_at(t0) for axis in sde.boundaries]).T
        shape = 4 * _TRIALS, sde.dim
        sizes = 10 ** rng.uniform(-_DECADES, _DECADES, (shape[0], 1))
        offsets = sizes * rng.standard_normal(shape)
        with np.errstate(invalid="ignore"):
            between = low + (high - low) * rng.random(shape)
        states = np.where(np.isfinite(between), between, np.clip(0, low, high) + offsets)
        volumes = sizes[:, 0] ** np.isinf(high - low).sum()
        return states, _nonnegative(self._values(sde, t0, states) * volumes)

    def _next_trials(
        self,
        sde: PeriodicSDE,
        t0: float,
        states: np.ndarray,
        weights: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        shares = _normalised(weights)
        mean = shares @ states
        spread = np.sqrt(shares @ (states - mean) ** 2)
        # If one trial holds all the weight, the function lies within the gap to the next.
        gaps = np.partition(abs(states - mean), 2, axis=0)[2]
        z = rng.standard_t(_TAIL_DEGREES, (count, sde.dim))
        states = mean + _WIDENING * np.maximum(spread, gaps) * z
        rarity = ((1 + z**2 / _TAIL_DEGREES) ** ((_TAIL_DEGREES + 1) / 2)).prod(axis=1)
        return states, _nonnegative(self._values(sde, t0, states) * rarity)


def _normalised(weights: np.ndarray) -> np.ndarray:
    if not weights.sum() > 0:
        raise ValueError(NOTHING_INSIDE)
    return weights / weights.sum()


def _nonnegative(masses: np.ndarray) -> np.ndarray:
    check_sign(masses)
    return np.maximum(masses, 0)


def check_sign(masses: np.ndarray) -> None:
    if -masses[masses < 0].sum() > _NEGATIVE_SHARE * abs(masses).sum():
        raise ValueError(
            "`start` is negative in places, but must be proportional to a density. If it is a "
            "logarithm, pass its exponential."
        )


def _checked_function(start: Any, dim: int) -> Observable:
    try:
        function = Observable.of(start, dim)
    except TypeError as error:
        raise TypeError(
            f"`start` must be a function of one state x that JAX can trace. It raised: {error}"
        ) from error
    if function.size != 1 or function.is_complex:
        raise ValueError(
            f"`start` must give one real number for a state x, but gave shape {function.shape}"
            f"{' and is complex' if function.is_complex else ''}. Return the density at x."
        )
    return function


def _checked_points(start: Any, sde: PeriodicSDE, t0: Float[ArrayLike, ""]) -> AnyArray:
    try:
        points = as_points(start, sde.dim).reshape(-1, sde.dim)
    except (TypeError, ValueError):
        points = jnp.zeros((0, sde.dim))
    known = without_derivatives(points)
    if not len(points) or not (is_traced(known) or np.isfinite(known).all()):
        raise ValueError(
            f"`start` must be a state of {sde.dim} finite numbers, an array (n, {sde.dim}) of "
            f"them, a density or a function of x, but got {start!r}."
        )
    check_inside("start", sde, t0, points)
    return points
