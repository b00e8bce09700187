"""Periodic functions in any dimension, as sums of features that were fitted to paths."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from pfp_jax._runtime._arrays import AnyArray, contract, namespace, on_host
from pfp_jax.core._density import Points, Time, as_points, as_time
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._results import STATIC, Result

_CLIPPED_AT = 6
"""Standard deviations. Bounded features keep one stray path from passing for a slow mode."""
_CUBIC = 4

Circles = tuple[float | None, ...]
"""The length of each coordinate's circle, or None if it has none."""


def embed(circles: Circles, x: Float[AnyArray, "n dim"]) -> Float[AnyArray, "inputs n"]:
    """The coordinates, with a cosine and a sine in place of each angle."""
    xp, rows = namespace(x), []
    for column, length in zip(x.T, circles, strict=True):
        if length is None:
            rows.append(column)
        else:
            rows += [xp.cos(2 * np.pi / length * column), xp.sin(2 * np.pi / length * column)]
    return xp.stack(rows)


class Basis(NamedTuple):
    """The features at one phase: 1, the standardised inputs, products of pairs of those, and
    tanh of combinations of all these."""

    centre: Float[AnyArray, " inputs"]
    scale: Float[AnyArray, " inputs"]
    pairs: Int[AnyArray, "2 pairs"]
    weights: Float[AnyArray, "units polynomials"]

    def polynomials(self, inputs: Float[AnyArray, "inputs n"]) -> Float[AnyArray, "polynomials n"]:
        xp, (first, second) = namespace(self, inputs), self.pairs
        z = xp.clip(
            (inputs - self.centre[:, None]) / self.scale[:, None], -_CLIPPED_AT, _CLIPPED_AT
        )
        z = z.astype(self.weights.dtype) if xp is np else z
        return xp.concatenate([xp.ones_like(z[:1]), z, z[first] * z[second]])

    def __call__(self, inputs: Float[AnyArray, "inputs n"]) -> Float[AnyArray, "features n"]:
        xp, polynomials = namespace(self, inputs), self.polynomials(inputs)
        return xp.concatenate([polynomials, xp.tanh(contract(self.weights, polynomials))])


@dataclass(frozen=True, eq=False, repr=False)
class FittedFunction(Result):
    """A periodic function of time and state, fitted to paths at each of its `times`.

    `floquet` gives its backward eigenfunctions in this form when it works from paths.
    It means something only where paths go: `states` holds some of theirs at each of those times.

    Attributes:
        period: T.
        states: shape `(times, n, dim)`.

    Examples:
        >>> sde = pfp.models.linear()  # dX = (sin t − X) dt + dW
        >>> spectrum = pfp.floquet(sde, key=jax.random.key(0), method="paths", tolerance=0.2)
        >>> q = spectrum.backward[1]  # linear in x, with a slope of √2
        >>> print(f"{abs(q(0.0, [0.0]) - q(0.0, [-1.0])):.0f}")
        1
    """

    period: float
    states: Float[AnyArray, "times n dim"]
    _bases: Basis
    """Each array has the times as its first axis."""
    _coefficients: Inexact[AnyArray, "times features"]
    _circles: Circles = field(metadata=STATIC)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self._circles)

    @property
    def times(self) -> Float[AnyArray, " times"]:
        """The equally spaced times at which it was fitted."""
        return on_host(self.period) * np.arange(len(self.states)) / len(self.states)

    def __call__(self, t: Time, x: Points) -> Inexact[AnyArray, "..."]:
        """At one time `t`, taken modulo the period, and points `x` of shape `(..., dim)`.

        Between its `times` it is interpolated in a frame that moves and spreads with the paths.
        """
        x, phase = as_points(x, self.dim), as_time(t) / on_host(self.period)
        indices, shares = Layers(len(self.states), _CUBIC).stencil(phase)
        xp, inputs = namespace(self, x, phase), embed(self._circles, x.reshape(-1, self.dim))
        centres, scales, pairs, weights = (xp.asarray(part)[indices] for part in self._bases)
        centre, scale = contract(shares, centres), xp.exp(contract(shares, xp.log(scales)))
        near = zip(shares, pairs, weights, xp.asarray(self._coefficients)[indices], strict=True)
        terms = [
            contract(share * coefficients, Basis(centre, scale, *units)(inputs))
            for share, *units, coefficients in near
        ]
        return xp.stack(terms).sum(axis=0).reshape(x.shape[:-1])[()]

    def __repr__(self) -> str:
        times, features = self._coefficients.shape[-2:]
        return f"FittedFunction in {self.dim} dimensions, of {features} features × {times} times"
