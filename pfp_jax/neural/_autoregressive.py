"""A proposal for many dimensions: each coordinate's law, given the phase and those before it.

A Gaussian mixture needs a component for each combination of wells, and many for each bend of a
ridge. Here q(z) = Π q(zᵢ | phase, z₁ … zᵢ₋₁), and a small network gives each factor as a mixture of
logistic laws. On a circle each of those is cut off half a turn from its centre.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core import _fourier
from pfp_jax.neural._loop import compiled, in_chunks
from pfp_jax.neural._soap import scale_by_soap
from pfp_jax.neural._units import Phase, with_phase

_COMPONENTS, _HARMONICS = 6, 6
_WIDTH, _NARROW_WIDTH, _MANY_DIMENSIONS = 48, 24, 10
"""Of the two hidden layers. Every draw passes through one network for each coordinate."""
_LOG_SCALE_LIMIT = 8
"""In both directions, relative to a coordinate's spread."""
_LEAST_UNIFORM = 1e-7
"""How near 0 or 1 a float32 can come."""
_CHUNK = 1024
"""Draws at a time: as many as a snapshot of the paths has samples."""
BATCH, _ROUND, _LEARNING_RATE = 256, 100, 1e-2
_BLURRED_SHARE, _BLUR = 1 / 16, 0.3
"""These samples are moved by noise of this size, in spreads, so that the proposal reaches beyond
the paths. It keeps importance weights tame, and shows the network where it must have no mass."""

Drawn = tuple[Float[AnyArray, "n dim"], Float[AnyArray, " n"]]
"""Draws of z from a proposal, and log q at each."""
Layers = list[Float[AnyArray, "... _ _"]]
"""Each has its biases as the last row."""


class _Mixture(NamedTuple):
    log_weights: Float[Array, "components n"]
    centres: Float[Array, "components n"]
    log_scales: Float[Array, "components n"]
    is_angle: Float[Array, ""]

    @property
    def masses(self) -> Float[Array, "components n"]:
        """What each component keeps when it is cut off."""
        return jnp.where(self.is_angle, jnp.tanh(np.pi / 2 * jnp.exp(-self.log_scales)), 1)

    def _wrapped(self, y: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
        return y - self.is_angle * (2 * np.pi) * jnp.round(y / (2 * np.pi))

    def log_density(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        distances = jnp.abs(self._wrapped(y - self.centres)) * jnp.exp(-self.log_scales)
        logs = self.log_weights - self.log_scales - distances
        largest = lax.stop_gradient(logs.max(axis=0))
        terms = jnp.exp(logs - largest) / ((1 + jnp.exp(-distances)) ** 2 * self.masses)
        return largest + jnp.log(terms.sum(axis=0))

    def draw(self, uniform: Float[Array, " n"]) -> Float[Array, " n"]:
        """The number picks a component, and its place within that one's share picks the point."""
        weights = jnp.exp(self.log_weights)
        before = jnp.tri(len(weights), k=-1, dtype=np.float32) @ weights
        is_picked = np.arange(len(weights))[:, None] == (before[1:] <= uniform).sum(axis=0)

        def picked(values: Float[Array, "components n"]) -> Float[Array, " n"]:
            return jnp.where(is_picked, values, 0).sum(axis=0)

        within = (uniform - picked(before)) / jnp.maximum(picked(weights), _LEAST_UNIFORM)
        level = 0.5 + (jnp.clip(within, 0, 1) - 0.5) * picked(self.masses)
        quantile = jax.scipy.special.logit(jnp.clip(level, _LEAST_UNIFORM, 1 - _LEAST_UNIFORM))
        return self._wrapped(picked(self.centres) + jnp.exp(picked(self.log_scales)) * quantile)


def _mixture(layers: Layers, inputs: Float[Array, "inputs n"], is_angle: Array) -> _Mixture:
    """The points run along the last axis, so that the sums over components vectorise."""
    *hidden, last = layers
    h, row = inputs, len(inputs)
    outputs = last[:row].T @ h + last[-1][:, None]
    for layer in hidden:
        h = jax.nn.silu(layer[:-1].T @ h + layer[-1][:, None])
        outputs, row = outputs + last[row : row + len(h)].T @ h, row + len(h)
    logits, sizes, first, second = outputs.reshape(4, -1, inputs.shape[1])
    return _Mixture(
        jax.nn.log_softmax(logits, axis=0),
        lax.cond(is_angle > 0, jnp.arctan2, lambda first, _: first, first, second),
        _LOG_SCALE_LIMIT * jnp.tanh((sizes - 1) / _LOG_SCALE_LIMIT),
        is_angle,
    )


def _features(y: Float[Array, " n"], is_angle: Array) -> Float[Array, "2 n"]:
    return lax.cond(
        is_angle > 0,
        lambda: jnp.stack([jnp.cos(y), jnp.sin(y)]),
        lambda: jnp.stack([y, jnp.tanh(2 * y)]),
    )


def _of_time(phases: Float[AnyArray, " n"]) -> Float[AnyArray, "inputs n"]:
    damping = np.tile(1 / np.arange(1, _HARMONICS + 1, dtype=np.float32), 2)
    return (_fourier.fourier_basis(phases, _HARMONICS)[:, 1:] * damping).T


def _sweep(
    drawing: bool, given: tuple[Layers, Float[Array, " dim"]], rows: Float[Array, "n 1+dim"]
) -> Float[Array, "n 1+dim"]:
    """From phases with y, or with the uniform numbers to draw it from, to log q with y."""

    def one(inputs: Array, own: tuple[Array, Layers, Array, Array]) -> tuple[Array, Array]:
        index, layers, is_angle, column = own
        mixture = _mixture(layers, inputs, is_angle)
        y = mixture.draw(column) if drawing else column
        inputs = lax.dynamic_update_slice_in_dim(inputs, _features(y, is_angle), 2 * index, 0)
        return inputs, jnp.stack([mixture.log_density(y), y])

    count, dim = len(rows), rows.shape[1] - 1
    unknown = jnp.vstack([jnp.zeros((2 * dim, count), rows.dtype), _of_time(rows[:, 0])])
    with jax.default_matmul_precision("highest"):
        _, found = lax.scan(one, unknown, (jnp.arange(dim), *given, rows[:, 1:].T))
    return jnp.column_stack([found[:, 0].sum(axis=0), found[:, 1].T])


_draw_kernel, _density_kernel = functools.partial(_sweep, True), functools.partial(_sweep, False)


class AutoregressiveProposal(NamedTuple):
    """It works in y = (z − `mean_path`)/`spread`, which on a circle is the angle z itself."""

    mean_path: Float[AnyArray, "terms dim"]
    spread: Float[AnyArray, " dim"]
    is_angle: Float[AnyArray, " dim"]
    layers: Layers
    """Stacked along a leading axis, one for each coordinate."""

    def _through(
        self, kernel: functools.partial[Array], phase: Phase, values: Float[AnyArray, "n dim"]
    ) -> Drawn:
        given = jax.tree.map(lambda a: a.astype(np.float32), (self.layers, self.is_angle))
        found = in_chunks(kernel, given, with_phase(phase, values), _CHUNK)
        log_volume = namespace(self).log(self.spread).sum()
        return found[:, 1:], found[:, 0] - log_volume

    def log_density(self, phase: Phase, z: Float[AnyArray, "n dim"]) -> Float[AnyArray, " n"]:
        y = (z - _fourier.series(self.mean_path, phase)) / self.spread
        return self._through(_density_kernel, phase, y)[1]

    def draw(self, phase: Phase, uniform: Float[AnyArray, "n 1+dim"]) -> Drawn:
        y, log_q = self._through(_draw_kernel, phase, uniform[:, 1:])
        return _fourier.series(self.mean_path, phase) + self.spread * y, log_q


def _inputs_kernel(is_angle: Float[Array, " dim"], rows: Float[Array, "n 1+dim"]) -> Array:
    features = jax.vmap(_features)(rows[:, 1:].T, is_angle)
    return jnp.vstack([features.reshape(-1, len(rows)), _of_time(rows[:, 0])]).T


def _descend_kernel(
    state: tuple[Layers, optax.OptState],
    is_known: Bool[Array, " inputs"],
    is_angle: Float[Array, ""],
    batches: tuple[Float[Array, "steps batch inputs"], Float[Array, "steps batch"], Array],
) -> tuple[Layers, optax.OptState]:
    """Steps of maximum likelihood for one coordinate, from its inputs, its values and the rates."""

    def step(state: tuple[Layers, optax.OptState], given: tuple[Array, ...]) -> tuple:
        (layers, moments), (inputs, y, rate) = state, given

        def loss(layers: Layers) -> Float[Array, ""]:
            return -_mixture(layers, (inputs * is_known).T, is_angle).log_density(y).mean()

        updates, moments = scale_by_soap().update(jax.grad(loss)(layers), moments)
        return (optax.apply_updates(layers, optax.tree.scale(-rate, updates)), moments), None

    return lax.scan(step, state, batches)[0]


def _new_layers(dim: int, rng: np.random.Generator) -> Layers:
    """The components start spread over the line, or around the circle."""
    inputs, width = 2 * (dim + _HARMONICS), _WIDTH if dim < _MANY_DIMENSIONS else _NARROW_WIDTH
    sizes = itertools.pairwise([inputs, width, width])
    layers = [rng.normal(0, m**-0.5, (m + 1, n)) for m, n in sizes]
    last = np.zeros((inputs + 2 * width + 1, 4, _COMPONENTS))
    angles = (np.arange(_COMPONENTS) + 0.25) * (2 * np.pi / _COMPONENTS)
    last[-1, 2:] = np.sin(angles), np.cos(angles)
    return [layer.reshape(len(layer), -1).astype(np.float32) for layer in (*layers, last)]


def fit_autoregressive(
    points: Float[np.ndarray, "samples 1+dim"],
    mean_path: Float[np.ndarray, "terms dim"],
    is_angle: Float[np.ndarray, " dim"],
    steps: int,
    rng: np.random.Generator,
) -> AutoregressiveProposal:
    """With `steps` steps of SOAP for each coordinate."""
    dim, rows = len(is_angle), points.copy()
    rows[:, 1:] -= _fourier.series(mean_path.astype(np.float32), rows[:, 0])
    spread = np.where(is_angle, 1, rows[:, 1:].std(axis=0, dtype=float))
    rows[:, 1:] /= spread
    blurred = rng.uniform(size=len(rows)) < _BLURRED_SHARE
    rows[blurred, 1:] += rng.normal(0, _BLUR, (blurred.sum(), dim))

    numbers = np.arange(steps + -steps % _ROUND).reshape(-1, _ROUND)
    rates = _LEARNING_RATE * np.minimum((numbers + 1) / _ROUND, 1) * (1 - numbers / numbers.size)
    fitted, angles = [], is_angle.astype(np.float32)
    inputs = in_chunks(_inputs_kernel, angles, rows).astype(np.float32)
    for index in range(dim):
        layers, is_known = _new_layers(dim, rng), np.ones(inputs.shape[1], bool)
        is_known[2 * index : 2 * dim] = False
        state = jax.tree.map(np.asarray, (layers, scale_by_soap().init(layers)))
        for some in rates.astype(np.float32):
            picked = rng.integers(len(rows), size=(_ROUND, BATCH))
            batches = inputs[picked], rows[picked, 1 + index], some
            state = compiled(_descend_kernel)(state, is_known, np.array(angles[index]), batches)
        fitted.append(state[0])
    layers = [np.stack(layer) for layer in zip(*fitted, strict=True)]
    return AutoregressiveProposal(mean_path, spread, angles, layers)
