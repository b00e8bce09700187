"""Counting, beside a histogram's cells, the chains that fire, escape, or wait at a reset."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Int, Real

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._absorbing import absorbing_walls, is_quasi_stationary, resetting_walls
from pfp_jax.core._density import Time
from pfp_jax.core._gridded import GridDensity, standard_error
from pfp_jax.core._interpolation import Layers
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.sampling._absorbing_steps import Marks
from pfp_jax.sampling._advance import Columns, Recorder

FIRED, ESCAPED, HELD = KINDS = range(3)

Exits = Float[AnyArray, "groups layers kinds"]
"""Sums over the samples: of the firing rate, of the escape rate, and of being held."""
_Opened = tuple[Any, Int[Array, "block 2 chains"]]


class ExitCounter(Recorder[_Opened]):
    """Adds bins to the end of another counter's store, and hides the held chains from it."""

    sees_marks = True

    counter: Any
    """It has `cells`, `chains` and `groups`, and its tag is (layer, how many chains count)."""
    layers: int = eqx.field(static=True)

    @property
    def groups(self) -> int:
        return self.counter.groups

    @property
    def own_bins(self) -> int:
        return self.groups * self.layers * len(KINDS)

    @property
    def bins(self) -> int:
        return self.counter.bins + self.own_bins

    def empty(self, chains: int, dtype: DTypeLike) -> Int[np.ndarray, " bins"]:
        return np.pad(self.counter.empty(chains, dtype), (0, self.own_bins))

    def open(self, store: Array, rows: int) -> _Opened:
        slots = jnp.full((rows, 2, len(self.counter.chains)), -1, jnp.int32)
        return self.counter.open(store, rows), slots

    def note(self, opened: _Opened, columns: Columns, tag: Int[Array, "2"], row: Array) -> _Opened:
        (inner, slots), labels, dim = opened, self.counter.chains, len(self.counter.cells.shape)
        marks = Marks.of(dim, columns)
        visible = (jnp.where(marks.is_held, jnp.nan, columns[0]), *columns[1:dim])

        def slot(happens: Array, layer: Array, kind: Array | int) -> Array:
            number = (labels % self.groups * self.layers + layer) * len(KINDS) + kind
            return jnp.where(happens & (labels < tag[1]), number, -1).astype(jnp.int32)

        # An exit goes to the layer of its own time. That of the step's end would be late.
        layer = jnp.round(marks.phase * self.layers).astype(jnp.int32) % self.layers
        exits = slot(marks.is_fresh, layer, jnp.where(marks.is_final, ESCAPED, FIRED))
        both = jnp.stack([exits, slot(marks.is_held, tag[0], HELD)])
        inner = self.counter.note(inner, visible, tag, row)
        return inner, lax.dynamic_update_index_in_dim(slots, both, row, 0)

    def close(self, opened: _Opened) -> Array:
        inner, slots = opened
        store = self.counter.close(inner)
        slots = jnp.where(slots < 0, -1, slots + (len(store) - self.own_bins))
        return store.at[slots.ravel()].add(1, mode="drop", wrap_negative_indices=False)


def with_exits(sde: PeriodicSDE, counter: Any, layers: int) -> Any:
    """The counter, made to count exits too if the model has any."""
    return ExitCounter(counter, layers) if absorbing_walls(sde) else counter


def split_exits(
    counter: Recorder,
    stores: Real[AnyArray, "*shards bins"],
    samples: Real[AnyArray, "groups layers"],
    dt: Float[AnyArray, ""],
) -> tuple[Real[AnyArray, "*shards _"], Exits | None]:
    """The inner counter's stores, and the exits."""
    if not isinstance(counter, ExitCounter):
        return stores, None
    xp = namespace(stores, samples, dt)
    counts = stores[..., -counter.own_bins :].reshape(*samples.shape, len(KINDS)).astype(float)
    # Absorbed chains are replaced only as a step ends, so a rate λ takes a share 1 − exp(−λ dt).
    with np.errstate(divide="ignore", invalid="ignore"):
        escaped = -samples * xp.log1p(-counts[..., ESCAPED] / samples)
    exits = xp.stack([counts[..., FIRED] / dt, escaped / dt, counts[..., HELD]], axis=-1)
    return stores[..., : -counter.own_bins], exits


def exit_settings(sde: PeriodicSDE) -> dict[str, Any]:
    if not absorbing_walls(sde):
        return {}
    return {"quasi_stationary": is_quasi_stationary(sde), "resets": bool(resetting_walls(sde))}


def exit_diagnostics(
    exits: Exits | None, samples: Real[AnyArray, "groups layers"], settings: dict[str, Any]
) -> dict[str, Any]:
    """Means over the period, with the rates' standard errors."""
    if exits is None:
        return {}
    totals, exposure = exits.sum(axis=1, keepdims=True), samples.sum(axis=1, keepdims=True)
    means = totals.sum(axis=0) / exposure.sum()
    (errors,), (means,) = standard_error(totals, exposure, means), means
    found: dict[str, Any] = {}
    if settings["quasi_stationary"]:
        found |= {"escape_rate": means[ESCAPED], "escape_rate_error": errors[ESCAPED]}
    if settings["resets"]:
        found |= {"firing_rate": means[FIRED], "firing_rate_error": errors[FIRED]}
        found["refractory_mass"] = means[HELD]
    return found


def pooled_exit_diagnostics(
    parts: Sequence[Mapping[str, Any]], shares: Float[np.ndarray, " parts"]
) -> dict[str, float]:
    """Those of independent runs, weighted by their shares of the samples."""
    means = [name for name in ("escape_rate", "firing_rate", "refractory_mass") if name in parts[0]]
    errors = [f"{name}_error" for name in means if f"{name}_error" in parts[0]]
    weighted = {name: shares * [part[name] for part in parts] for name in means + errors}
    pooled = {name: float(weighted[name].sum()) for name in means}
    return pooled | {name: float(np.linalg.norm(weighted[name])) for name in errors}


def counted_exit_rate(
    histogram: GridDensity, t: Time
) -> tuple[Float[AnyArray, "..."], Float[AnyArray, "..."]]:
    """The flux through all absorbing walls at some times, and its standard error.

    It comes from the exits that `monte_carlo` counted, in or out of its box.
    """
    exits, exposure = histogram._exits, histogram._exposure
    assert exits is not None
    assert exposure is not None
    xp, samples = namespace(exits, t, histogram.period), exposure / histogram.grid.cell_volume
    rates = xp.asarray((exits[..., FIRED] + exits[..., ESCAPED]) / samples)
    # From means over the layers to values at their middles, to fourth order.
    rates = rates - (xp.roll(rates, 1, 1) - 2 * rates + xp.roll(rates, -1, 1)) / 24
    layers, weights = Layers(histogram.grid.layers, 4).stencil(xp.asarray(t) / histogram.period)
    by_group = xp.moveaxis((rates[:, layers] * weights).sum(axis=-1), 0, -1)
    shares = samples.sum(axis=1) / samples.sum()
    mean = (shares * by_group).sum(axis=-1)
    squares = ((shares * (by_group - mean[..., None])) ** 2).sum(axis=-1)
    return xp.maximum(mean, 0), xp.sqrt(squares * len(shares) / (len(shares) - 1))
