"""The result of `average`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace, on_host, read_only
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._results import Record, Result, summary
from pfp_jax.sampling._extrapolation import LEFT_OF_BIAS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STANDARD_ERRORS = 2
"""In half of a 95% interval."""

_CUBIC, _LINEAR = 4, 2
"""Points of an interpolation. That of errors must keep them positive."""
_CLEAR = 5
"""Standard errors that the largest of a million entries seldom exceeds by chance."""
_NOISE_OF_BIAS = 0.47
"""As a share of the noise of the extrapolated value, for runs whose lengths are as 3 to 1."""
_FEW_EVENTS = 16
"""A mean that is made of fewer is too skewed for a Gaussian interval."""
_MOST_SHOWN = 8


class Estimate(NamedTuple):
    value: Inexact[AnyArray, "*shape"]
    noise: Float[AnyArray, "*shape"]
    """The standard error from the scatter between groups of chains."""
    bias: Inexact[AnyArray, "*shape"]
    """That of the short steps, which has been taken out of the value."""

    @property
    def standard_error(self) -> Float[AnyArray, "*shape"]:
        """With an allowance for what extrapolation leaves of the bias."""
        return namespace(self).hypot(self.noise, LEFT_OF_BIAS * abs(self.bias))

    @property
    def clear_bias(self) -> Float[AnyArray, "*shape"]:
        """As much of it as noise cannot explain."""
        return namespace(self).maximum(abs(self.bias) - _CLEAR * _NOISE_OF_BIAS * self.noise, 0)


class Estimates(NamedTuple):
    mean: Estimate
    curve: Estimate
    """With the layers first."""
    velocity: Estimate
    size: Float[AnyArray, "*shape"]
    """E |fn|, over the period."""

    def _relative(self, of_mean: AnyArray, of_curve: AnyArray) -> Float[AnyArray, ""]:
        """The largest share: of E |fn| for the mean, and of the curve's peak if that is more."""
        xp = namespace(self)
        size = xp.where(self.size > 0, self.size, 1)
        peak = xp.maximum(size, abs(self.curve.value).max(axis=0))
        return xp.maximum((of_mean / size).max(), (of_curve / peak).max())

    @property
    def relative_error(self) -> Float[AnyArray, ""]:
        """Half of the widest 95% interval: what `tolerance` bounds."""
        return STANDARD_ERRORS * self._relative(self.mean.standard_error, self.curve.standard_error)

    @property
    def relative_bias(self) -> Float[AnyArray, ""]:
        return self._relative(self.mean.clear_bias, self.curve.clear_bias)

    @property
    def rests_on_few(self) -> Bool[AnyArray, "*shape"]:
        """Whether the mean is as noisy as a count of a few events: n of them give E |fn| / √n."""
        return self.mean.noise * math.sqrt(_FEW_EVENTS) > self.size

    @property
    def relative_blur(self) -> Float[AnyArray, ""]:
        """How far a layer's mean may lie from the value at its middle, beyond the noise."""
        xp, (values, noise, _) = namespace(self), self.curve
        bend = abs(xp.roll(values, 1, axis=0) - 2 * values + xp.roll(values, -1, axis=0))
        return self._relative(
            0 * self.size, xp.maximum(bend - _CLEAR * math.sqrt(6) * noise, 0) / 24
        )


@dataclass(frozen=True, eq=False, repr=False)
class Average(Result):
    """The result of `average`: E fn(Xₜ) under the periodic measure, through the period.

    The value ± 1.96 standard errors is a 95% interval. What is read from a result of `jax.vmap`
    has the batch's axes first.

    Attributes:
        period: the model's.
        settings: each of the run's choices, under its argument's name.
        diagnostics: the `relative_error` that `tolerance` bounds, `blown_up` and `mixed`.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> a = pfp.average(sde, jnp.square, key=key)
        >>> print(f"{a.at(3 * np.pi / 4)[0]:.1f}")  # E X² = 1/2 + (sin t − cos t)² / 4
        1.0
    """

    period: float | Float[AnyArray, "*batch"]
    _estimates: Estimates
    settings: Record
    diagnostics: Record

    @classmethod
    def of(
        cls,
        period: float | Float[AnyArray, ""],
        estimates: Estimates,
        settings: Mapping[str, Any],
        **diagnostics: Any,
    ) -> Self:
        """From the `period`, a run's `estimates`, its `settings` and further `diagnostics`."""
        errors = {"relative_error": estimates.relative_error}
        kept = jax.tree.map(lambda a: read_only(on_host(a)), estimates)
        return cls(period, kept, Record(**settings), Record(**errors, **diagnostics))

    @property
    def mean(self) -> Inexact[AnyArray, "*shape"]:
        """Over the period, in the shape of fn(x)."""
        return _number(self._estimates.mean.value)

    @property
    def standard_error(self) -> Float[AnyArray, "*shape"]:
        """Of `mean`. For complex values it is that of the distance in the plane."""
        return _number(self._estimates.mean.standard_error)

    @property
    def bias(self) -> Inexact[AnyArray, "*shape"]:
        """What the time step would have added to `mean`. It was measured, and has been removed."""
        return _number(self._estimates.mean.bias)

    @property
    def velocity(self) -> Float[AnyArray, " dim"]:
        """The mean velocity of each coordinate around its circle; zero for any other."""
        return self._estimates.velocity.value

    @property
    def velocity_standard_error(self) -> Float[AnyArray, " dim"]:
        """Of `velocity`."""
        return self._estimates.velocity.standard_error

    @property
    def times(self) -> Float[AnyArray, " layers"]:
        """Those at which the chains were looked at."""
        layers = self.values.shape[np.ndim(self.period)]
        return on_host(self.period)[..., None] * np.arange(layers) / layers

    @property
    def values(self) -> Inexact[AnyArray, " layers *shape"]:
        """At `times`."""
        return self._estimates.curve.value

    def at(self, t: Float[ArrayLike, "*times"] | Sequence[float]) -> Inexact[AnyArray, "..."]:
        """At one time `t` or an array of them, modulo the period. The axes of `t` come first."""
        return _interpolate(self.values, self.period, t, _CUBIC)

    def standard_error_at(
        self, t: Float[ArrayLike, "*times"] | Sequence[float]
    ) -> Float[AnyArray, "..."]:
        """The standard error of `at(t)`, at the times `t`."""
        return _interpolate(self._estimates.curve.standard_error, self.period, t, _LINEAR)

    def plot(self, **options: Any) -> "Figure":
        """Through the period, with 95% bands. `options` go to `pfp.plot.through_period`."""
        from pfp_jax.plot import through_period  # late, as plot sits above and is slow to load

        return through_period(self, **options)

    def _on_layers(self, layers: int) -> Estimates:
        """With the curve read at another number of layers."""
        times, curve = self.period * np.arange(layers) / layers, self._estimates.curve
        pairs = zip(curve, (_CUBIC, _LINEAR, _LINEAR), strict=True)
        read = [_interpolate(part, self.period, times, points) for part, points in pairs]
        return self._estimates._replace(curve=Estimate(*read))

    def __repr__(self) -> str:
        batch, shape = np.shape(self.period), np.shape(self.mean)
        title = f"Average of shape {shape[len(batch) :]}" if shape[len(batch) :] else "Average"
        if batch or is_traced(self):
            return summary(f"{title}, in a batch of {batch}" if batch else title, self.diagnostics)
        lines = {"mean": _listed(self.mean, self.standard_error)}
        if np.any(self.velocity_standard_error):
            lines["velocity"] = _listed(self.velocity, self.velocity_standard_error)
        text = "".join(f"\n  {name}: {line}" for name, line in lines.items())
        return summary(title + text, self.diagnostics)


def _number(array: AnyArray) -> AnyArray:
    """A NumPy scalar in place of an array with no axes."""
    return array[()] if isinstance(array, np.ndarray) else array


def _listed(values: Inexact[AnyArray, "*shape"], errors: Float[AnyArray, "*shape"]) -> str:
    pairs = list(zip(np.ravel(values), np.ravel(errors), strict=True))
    text = ", ".join(f"{value:.6g} ± {error:.2g}" for value, error in pairs[:_MOST_SHOWN])
    return text if len(pairs) <= _MOST_SHOWN else f"{text}, …"


def _interpolate(
    values: Inexact[AnyArray, "*batch layers shape"], period: AnyArray, t: Any, points: int
) -> Inexact[AnyArray, "..."]:
    if np.ndim(period):
        return jax.vmap(lambda one, its: _interpolate(one, its, t, points))(values, period)
    times = namespace(t).asarray(t)
    if times.dtype.kind not in "iuf" or not (is_traced(t) or np.isfinite(times).all()):
        raise ValueError(f"`t` must be a finite time or an array of them, but got {t!r}.")
    phases = times.astype(float) / on_host(period)
    indices, weights = Layers(len(values), points).stencil(phases)
    near = namespace(values, weights).asarray(values)[indices]
    return (weights.reshape(weights.shape + (1,) * (values.ndim - 1)) * near).sum(axis=times.ndim)


def pool(parts: Sequence[Average], shares: Float[np.ndarray, " parts"]) -> Estimates:
    """Of independent runs, each with its share of the samples."""
    layers = max(len(part.values) for part in parts)
    each = [part._on_layers(layers) for part in parts]

    def mean(arrays: Sequence[AnyArray]) -> AnyArray:
        return np.tensordot(shares, arrays, 1)

    def pooled(estimates: Sequence[Estimate]) -> Estimate:
        values, noises, biases = zip(*estimates, strict=True)
        noise = np.sqrt(np.tensordot(shares**2, np.square(noises), 1))
        return Estimate(mean(values), noise, mean(biases))

    means, curves, velocities, sizes = zip(*each, strict=True)
    return Estimates(pooled(means), pooled(curves), pooled(velocities), mean(sizes))
