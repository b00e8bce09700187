"""Summing an observable along chains, and turning the sums into estimates with their errors."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Inexact, Int

from pfp_jax._runtime import _precision, _tracing
from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core._boundaries import Boundary
from pfp_jax.core._coefficients import drift_and_variances
from pfp_jax.core._observable import Function, Observable
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._advance import Columns, Recorder
from pfp_jax.sampling._averages import Estimate, Estimates
from pfp_jax.sampling._extrapolation import bias_of
from pfp_jax.sampling._scales import Cloud
from pfp_jax.sampling._settling import STEP_SLACK
from pfp_jax.sampling._tally import layer_and_place
from pfp_jax.sampling._unroll import unrolled

GROUPS = 64
"""Independent groups of chains. With so many, ±1.96 of their standard errors covers 94.6%."""

_MOST_SUMS = 2**16
"""For each group, over all layers: with all groups and both runs, 67 MB."""
_LAYERS = (16, 4096)
"""The limit on the layers, for the largest and for the smallest observables."""
_LAYERS_OF_TRACED_PERIOD = 128
"""Their width changes a sinusoid by 1e-4."""
_MOST_SEPARATE = 64
"""A larger observable stays one array, as `unrolled` leaves it."""
_TURN_BY_DRIFT, _TURN_BY_NOISE = 1 / 6, 1 / 12
"""Shares of a circle. Together they keep half a turn in one step four deviations away."""

Count = int | Int[Array, ""]


class Timetable(NamedTuple):
    """Chains are looked at after each long step, and the looks are pooled into equal layers."""

    layers: int
    looks_per_layer: Count

    @classmethod
    def of(cls, period: Float[AnyArray, ""], dt: float, most_layers: int) -> Self:
        """With long steps of at most `dt`. An odd number of looks is centred on a layer's time."""
        xp = namespace(period)
        looks = xp.ceil(period / dt * (1 - STEP_SLACK))
        if is_traced(period):
            layers = min(most_layers, _LAYERS_OF_TRACED_PERIOD)
            return cls(layers, jnp.ceil(looks / layers).astype(jnp.int32) | 1)
        looks_per_layer = math.ceil(looks / most_layers) | 1
        return cls(math.ceil(looks / looks_per_layer), looks_per_layer)

    @property
    def looks(self) -> Any:
        """In a period."""
        return self.layers * self.looks_per_layer

    def tags(self, stride: Count, steps: Int[AnyArray, " n"]) -> Int[AnyArray, " n"]:
        """For a look after every `stride` steps. That at step 0 only notes the angles."""
        xp = namespace(steps)
        layer, _ = layer_and_place(steps // stride, self.looks_per_layer, self.layers)
        is_look = (steps >= 0) & (steps % stride == 0)
        return xp.where(is_look, xp.where(steps == 0, self.layers, layer), -1)


class Sums(NamedTuple):
    totals: Float[AnyArray, "layers+1 2 rows groups"]
    """Each with the part that rounding took from it. The last layer takes what does not count."""
    angles: tuple[Float[AnyArray, " chains"], ...]
    """At the last look, one array for each circle."""


class Summer(Recorder[Sums]):
    """The recorder behind `average`. Its tag is the layer.

    Its rows hold fn, its imaginary part if it has one, |fn|, the way gone round each circle, and
    the number of samples. A chain's group is its number modulo `groups`.
    """

    fn: Function
    boundaries: tuple[Boundary | None, ...] = eqx.field(static=True)
    """The circles, with None for the other coordinates."""
    shape: tuple[int, ...] = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)
    fingerprint: str = eqx.field(static=True)
    """Keeps apart the compiled code of a function whose globals have changed."""
    groups: int = eqx.field(static=True)
    layers: int = eqx.field(static=True, default=1)

    @classmethod
    def of(cls, sde: PeriodicSDE, fn: Function, observable: Observable, groups: int) -> Self:
        fn = _tracing.as_pytree(fn)
        traced = eqx.filter_make_jaxpr(lambda fn, x: _evaluate(fn, x))(fn, jnp.zeros(sde.dim))[0]
        circles = tuple(axis if axis.is_periodic else None for axis in sde.boundaries)
        form = observable.shape, observable.is_complex, _tracing.fingerprint(traced)
        return cls(fn, circles, *form, groups)

    @property
    def _circles(self) -> dict[int, Boundary]:
        return {i: axis for i, axis in enumerate(self.boundaries) if axis is not None}

    @property
    def rows(self) -> int:
        return (2 + self.is_complex) * math.prod(self.shape) + len(self._circles) + 1

    @property
    def most_layers(self) -> int:
        return int(np.clip(_MOST_SUMS // self.rows, *_LAYERS))

    def empty(self, chains: int, dtype: DTypeLike) -> Sums:
        totals = np.zeros((self.layers + 1, 2, self.rows, self.groups), dtype)
        return Sums(totals, tuple(np.zeros(chains, dtype) for _ in self._circles))

    def _observe(self, columns: Columns) -> list[Float[Array, "... chains"]]:
        """The rows of fn and of |fn|: one by one if they are few, which XLA vectorises best."""

        def one_chain(x: Columns) -> list[Array]:
            values = _evaluate(self.fn, jnp.stack(x))
            sizes = jnp.hypot(*jnp.split(values, 2)) if self.is_complex else jnp.abs(values)
            return [*values, *sizes] if len(values) <= _MOST_SEPARATE else [values, sizes]

        return jax.vmap(unrolled(one_chain), out_axes=-1)(columns)

    def _look(
        self, angles: Columns, columns: Columns, is_alive: Bool[Array, " chains"]
    ) -> Float[Array, "rows groups"]:
        def by_group(rows: Float[Array, "... chains"]) -> Float[Array, "n groups"]:
            grouped = jnp.where(is_alive, rows, 0).reshape(*rows.shape[:-1], -1, self.groups)
            return jnp.atleast_2d(grouped.sum(axis=-2))

        circles = zip(self._circles.items(), angles, strict=True)
        turns = [axis.shortest(columns[i] - last) for (i, axis), last in circles]
        rows = [*self._observe(columns), *turns, jnp.ones_like(columns[0])]
        return jnp.concatenate([by_group(row) for row in rows])

    def _add(self, sums: Sums, columns: Columns, tag: Array, look: Array) -> Sums:
        """By Kahan's summation, so that float32 serves for a run of any length."""
        layer = jnp.where(tag < 0, self.layers, tag)
        total, lost = lax.dynamic_index_in_dim(sums.totals, layer, keepdims=False)
        term = look + lost
        new = total + term
        totals = lax.dynamic_update_index_in_dim(
            sums.totals, jnp.stack([new, term - (new - total)]), layer, 0
        )
        circles = zip(self._circles, sums.angles, strict=True)
        return Sums(totals, tuple(jnp.where(tag < 0, last, columns[i]) for i, last in circles))

    def note(self, sums: Sums, columns: Columns, tag: Int[Array, ""], row: Array) -> Sums:
        return lax.platform_dependent(
            cpu=lambda: self.note_on_cpu(sums, columns, tag, row),
            default=lambda: self._add(
                sums, columns, tag, self._look(sums.angles, columns, _are_alive(columns))
            ),
        )

    def note_on_cpu(self, sums: Sums, columns: Columns, tag: Int[Array, ""], row: Array) -> Sums:
        # In a branch of its own, or XLA would go through all coordinates again for every row.
        is_alive = lax.cond(tag < 0, lambda x: jnp.zeros(len(x[0]), bool), _are_alive, columns)
        nothing = jnp.zeros((self.rows, self.groups), sums.totals.dtype)
        look = lax.cond(tag < 0, lambda *_: nothing, self._look, sums.angles, columns, is_alive)
        return self._add(sums, columns, tag, look)

    def estimates(
        self,
        short: Float[AnyArray, "layers+1 2 rows groups"],
        long: Float[AnyArray, "layers+1 2 rows groups"],
        dt: Float[AnyArray, ""],
    ) -> Estimates:
        """From the totals of the two runs, whose looks lie `dt` apart."""
        xp, size = namespace(short, long), math.prod(self.shape)
        runs = xp.stack([_group_means(short), _group_means(long)])
        values, width = runs[:, :, :size], (1 + self.is_complex) * size
        if self.is_complex:
            values = values + 1j * runs[:, :, size:width]
        values = values.reshape(2, self.layers, *self.shape, -1)
        sizes = runs[0, :, width : width + size].mean(axis=(0, 2)).reshape(self.shape)
        onto_axes = np.eye(len(self.boundaries))[:, list(self._circles)]
        speeds = runs[:, :, width + size :].mean(axis=1) / dt
        velocity = (onto_axes[..., None] * speeds[:, None]).sum(axis=2)
        mean, curve = _extrapolate(values.mean(axis=1)), _extrapolate(values)
        return Estimates(mean, curve, _extrapolate(velocity), sizes)


def _are_alive(columns: Columns) -> Bool[Array, " chains"]:
    return jnp.isfinite(sum(columns))


def _evaluate(fn: Function, x: Float[Array, " dim"]) -> Float[Array, " parts"]:
    """Its entries in the precision of x, followed by their imaginary parts if it has any."""

    def parts(x: Array) -> Array:
        with jax.ensure_compile_time_eval():  # so that `fn` may use float(jnp.sqrt(2))
            value = jnp.ravel(jnp.asarray(fn(x)))
        return jnp.concatenate([value.real, value.imag]) if jnp.iscomplexobj(value) else value

    return _precision.isolated(parts, x)


def _group_means(
    totals: Float[AnyArray, "layers+1 2 rows groups"],
) -> Float[AnyArray, "layers rows-1 groups"]:
    """To first order in the groups' sizes, which differ only if chains have blown up."""
    totals = totals[:-1].sum(axis=1, dtype=float)
    sums, samples = totals[:, :-1], totals[:, -1:]
    mean = sums.sum(axis=2, keepdims=True) / samples.sum(axis=2, keepdims=True)
    return mean + (sums - mean * samples) / samples.mean(axis=2, keepdims=True)


def _extrapolate(runs: Inexact[AnyArray, "2 *shape groups"]) -> Estimate:
    bias, groups = bias_of(*runs), runs.shape[-1]
    values = runs[0] - bias
    noise = values.std(axis=-1, ddof=1) / math.sqrt(groups)
    return Estimate(values.mean(axis=-1), noise, bias.mean(axis=-1))


def steps_for_turns(sde: PeriodicSDE, cloud: Cloud) -> Float[AnyArray, ""]:
    """The long steps per unit of time at which it is plain which way a path went round a circle."""
    circles = np.array([axis.is_periodic for axis in sde.boundaries])
    if not circles.any():
        return 0.0
    xp = namespace(cloud)
    lengths = np.array([axis.length for axis in sde.boundaries if axis.is_periodic])
    drift, variance = (v[:, circles] for v in drift_and_variances(sde, cloud.phases, cloud.states))
    by_drift = xp.abs(drift) / (_TURN_BY_DRIFT * lengths)
    return xp.nan_to_num(xp.maximum(by_drift, variance / (_TURN_BY_NOISE * lengths) ** 2)).max()
