"""What `correlation` and `power_spectrum` ask of a grid, of paths or of a record."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._observable import Function, Observable

_NEGLIGIBLE = 1e-4
"""Of the spectrum that the variance would have if it decayed at the forcing's frequency. Where a
spectrum is less than this, or passes through zero, its error is judged against this instead."""


class Moments(NamedTuple):
    """Of f = conj(fn) and g = other, with the mean or the phase of f that was asked for."""

    values: Inexact[AnyArray, "*batch points"]
    """At the question's points."""
    variance: Inexact[AnyArray, "*batch"]
    lines: Complex[AnyArray, "*batch orders"]
    signal_to_noise: Float[AnyArray, "*batch"]


class Answer(NamedTuple):
    moments: Moments
    errors: Moments
    standard_errors: Moments | None
    spread: Float[AnyArray, ""]
    """√(Var f Var g), which bounds the correlation."""
    settings: dict[str, Any]
    diagnostics: dict[str, Any]


@dataclass(frozen=True)
class Question:
    fn: Function
    other: Function | None
    is_spectrum: bool
    asked: Float[AnyArray, "*shape"]
    """The lags or the frequencies."""
    t: Float[AnyArray, ""] | None
    harmonics: int

    @property
    def name(self) -> str:
        return "frequencies" if self.is_spectrum else "lags"

    @property
    def is_hermitian(self) -> bool:
        """Whether C(−τ) = conj C(τ), so that the spectrum is real."""
        return self.other is None and self.t is None

    @property
    def orders(self) -> Int[np.ndarray, " orders"]:
        """Of the lines, so placed that the index n gives the order n, whatever its sign."""
        return np.r_[: self.harmonics + 1, -self.harmonics : 0]

    def points(self, period: Any) -> Float[AnyArray, " points"]:
        """A spectrum is also wanted beneath its first line, which comes last."""
        flat, xp = self.asked.ravel(), namespace(self.asked, period)
        return xp.append(flat, 2 * np.pi / period) if self.is_spectrum else flat

    def pair(self, x: Float[Array, " dim"]) -> Inexact[Array, "2"]:
        """f and g."""
        f, g = (jnp.reshape(jnp.asarray(fn(x)), ()) for fn in (self.fn, self.other or self.fn))
        return jnp.stack([jnp.conj(1.0 * f), 1.0 * g])

    def observable(self, dim: int) -> Observable:
        return Observable.of(self.pair, dim)

    def moments(
        self,
        values: Inexact[AnyArray, "*batch points"],
        variance: Inexact[AnyArray, "*batch"],
        lines: Complex[AnyArray, "*batch orders"],
    ) -> Moments:
        xp = namespace(values, lines)
        if self.is_hermitian:
            variance, lines = variance.real, lines.real
            values = values.real if self.is_spectrum else values
        beneath = abs(values[..., -1])
        ratio = 2 * np.pi * abs(lines[..., 1]) / xp.where(beneath > 0, beneath, np.inf)
        return Moments(values, variance, lines, ratio)

    def sizes(self, values: AnyArray, spread: AnyArray, period: Any) -> Float[AnyArray, " points"]:
        """Against which the errors of the values are judged."""
        xp, tiny = namespace(values, spread, period), np.finfo(np.float32).tiny
        if not self.is_spectrum:
            return xp.full(values.shape, spread + tiny)
        forcing = 2 * np.pi / period
        floor = _NEGLIGIBLE * spread * forcing / (forcing**2 + self.points(period) ** 2)
        # A pair's spectrum, or one at a phase, may change sign.
        typical = abs(values) if self.is_hermitian else abs(values).max()
        return typical + floor + tiny

    def relative_errors(self, answer: Answer, period: Any) -> Float[AnyArray, " points"]:
        return answer.errors.values / self.sizes(answer.moments.values, answer.spread, period)
