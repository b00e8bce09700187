"""The built-in networks, and the wrappers that turn any network into a function of a point."""

import dataclasses
import itertools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax.core import _fourier
from pfp_jax.core._identity import code_digest
from pfp_jax.neural._inputs import Inputs
from pfp_jax.neural._untraced import closes_over_tracers, traced_argument

Network: TypeAlias = Callable[[Float[Array, " inputs"]], Float[Array, "..."]]
"""A callable pytree that maps a vector to one number, of shape () or (1,)."""

REACH = 3.0
"""The scaled inputs of the paper's network run from −REACH to REACH, where sigmoids bend."""
_HIDDEN_GAIN = 1.5
"""On the weights that follow a SiLU, to make up for the variance that it takes away."""
_OUTPUT_GAIN = 0.1
"""A new network is nearly flat, so the density starts as the confining Gaussian."""


class RidgeNetwork(eqx.Module):
    """A SiLU network whose output is one linear form, less the squares of several others.

    A thin ridge of density is −(distance/width)² in the logarithm. With the square built in, the
    layers need only learn the distance, which is far smoother. The forms read every layer: in many
    dimensions much of log u is a sum of simple terms, which the first layer alone can give.
    """

    layers: list[Float[AnyArray, "_ _"]]
    """Each has its biases as the last row, so that the optimiser preconditions them too."""

    def __init__(
        self, inputs: int, hidden: Sequence[int], squares: int, rng: np.random.Generator
    ) -> None:
        sizes = [*itertools.pairwise([inputs, *hidden]), (sum(hidden) + inputs, 1 + squares)]
        gains = np.full(len(sizes), _HIDDEN_GAIN)
        gains[0], gains[-1] = 1.0, _OUTPUT_GAIN
        self.layers = [
            rng.normal(0, gain / m**0.5, (m + 1, n)).astype(np.float32)
            for (m, n), gain in zip(sizes, gains, strict=True)
        ]

    def units(self, inputs: Float[Array, " inputs"]) -> list[Float[Array, " _"]]:
        """What the forms read: the inputs, and each hidden layer."""
        found = [inputs]
        for layer in self.layers[:-1]:
            found.append(jax.nn.silu(found[-1] @ layer[:-1] + layer[-1]))
        return found

    def __call__(self, inputs: Float[Array, " inputs"]) -> Float[Array, ""]:
        last, row = self.layers[-1], 0
        forms = last[-1]
        for h in self.units(inputs):
            forms = forms + h @ last[row : row + len(h)]
            row += len(h)
        return forms[0] - jnp.sum(forms[1:] ** 2)


class SigmoidNetwork(eqx.Module):
    """The paper's network: sigmoid layers and a linear output, from Glorot weights times `gain`."""

    weights: list[Float[AnyArray, "_ _"]]
    biases: list[Float[AnyArray, " _"]]
    centred: bool = eqx.field(static=True)
    """Whether ½ is taken off each sigmoid. That only renames the biases, but conditions the fit."""

    def __init__(
        self,
        inputs: int,
        hidden: Sequence[int],
        gain: float,
        centred: bool,
        rng: np.random.Generator,
    ) -> None:
        sizes = list(itertools.pairwise([inputs, *hidden, 1]))
        self.weights = []
        for layer, size in enumerate(sizes):
            glorot_limit = (6 / sum(size)) ** 0.5
            limit = gain * glorot_limit if layer < len(hidden) else glorot_limit
            self.weights.append((limit * rng.uniform(-1, 1, size)).astype(np.float32))
        self.biases = [np.zeros(outputs, np.float32) for _, outputs in sizes]
        self.centred = centred
        if centred:  # spreads the first layer's steps over the box, instead of through its middle
            self.biases[0] += np.sum(rng.uniform(-REACH, REACH, sizes[0]) * self.weights[0], axis=0)

    def __call__(self, h: Float[Array, " inputs"]) -> Float[Array, ""]:
        for weights, biases in zip(self.weights[:-1], self.biases, strict=False):
            h = jax.nn.sigmoid(h @ weights + biases)
            if self.centred:
                h = h - 0.5
        return (h @ self.weights[-1] + self.biases[-1])[0]


class _Linen(eqx.Module):
    variables: PyTree
    module: Any = eqx.field(static=True)

    def __call__(self, inputs: Float[Array, " inputs"]) -> Float[Array, "..."]:
        return self.module.apply(self.variables, inputs)


class _Nnx(eqx.Module):
    state: PyTree
    graph: Any = eqx.field(static=True)

    def __call__(self, inputs: Float[Array, " inputs"]) -> Float[Array, "..."]:
        return sys.modules["flax.nnx"].merge(self.graph, self.state)(inputs)


class _ArraysOnly(eqx.Module):
    """A network whose other leaves, such as an Equinox module's activations, are made static."""

    arrays: list[Array | None]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, inputs: Float[Array, " inputs"]) -> Float[Array, "..."]:
        return self.structure.unflatten(eqx.combine(self.arrays, list(self.others)))(inputs)


def _is_flax(network: Any, api: str) -> bool:
    """Flax is optional; whoever passes one of its modules has imported it."""
    return f"flax.{api}" in sys.modules and isinstance(network, sys.modules[f"flax.{api}"].Module)


def own_network(network: Any, inputs: int, key: PRNGKeyArray) -> Network:
    """The user's network, or what their function builds, as a callable pytree."""
    fix = (
        f"It must map shape ({inputs},) to one number. Pass a function of that size and a key, as "
        f'in lambda inputs, key: eqx.nn.MLP(inputs, "scalar", 64, 3, jax.nn.silu, key=key).'
    )
    example = jnp.zeros(inputs, jnp.float32)
    try:
        is_module = isinstance(network, eqx.Module)
        if not (is_module or _is_flax(network, "linen") or _is_flax(network, "nnx")):
            network = network(inputs, key)
        if _is_flax(network, "linen"):
            network = _Linen(network.init(key, example), network)
        elif _is_flax(network, "nnx"):
            graph, state = sys.modules["flax.nnx"].split(network)
            network = _Nnx(state, graph)
        shape = eqx.filter_eval_shape(lambda built: built(example), network).shape
    except Exception as error:
        raise ValueError(f"`network` could not be built and called: {error}. {fix}") from error
    if is_traced(network) or closes_over_tracers(lambda f, x: f(x), network, example):
        raise traced_argument("network")
    if shape not in ((), (1,)) or not any(map(eqx.is_inexact_array, jax.tree.leaves(network))):
        raise ValueError(f"`network` gives shape {shape}, or has no weights to train. {fix}")
    return network


def network_digest(network: Network, inputs: int) -> str:
    return code_digest(lambda f, x: f(x), network, jnp.zeros(inputs, jnp.float32))


class Tilt(eqx.Module):
    """A correction θ(t)·g to log u, for first and second moments g of bounded features."""

    mixing: Float[AnyArray, "features features"]
    limits: Float[AnyArray, " features"]
    """Where the mixed features level off, so that a tilt leaves the far tails alone."""
    weights: Float[AnyArray, "terms 1+moments"]
    """The Fourier series of a constant, and of θ."""

    @property
    def _pairs(self) -> tuple[Int[np.ndarray, " products"], Int[np.ndarray, " products"]]:
        """All, or only the squares if there are weights for no more."""
        count = len(self.limits)
        if self.weights.shape[1] == 1 + 2 * count:
            return np.arange(count), np.arange(count)
        return np.triu_indices(count)  # type: ignore[return-value]

    def moments(self, offset: Float[AnyArray, "... features"]) -> Float[AnyArray, "... moments"]:
        xp, (rows, columns) = namespace(self, offset), self._pairs
        first = self.limits * xp.tanh(offset @ self.mixing / self.limits)
        return xp.concatenate([first, first[..., rows] * first[..., columns]], axis=-1)

    def squares(
        self, moments: Float[np.ndarray, "... moments"]
    ) -> Float[np.ndarray, "... features"]:
        return moments[..., len(self.limits) + np.flatnonzero(np.equal(*self._pairs))]

    def __call__(self, phase: Float[Array, ""], offset: Float[Array, " features"]) -> Array:
        weights = _fourier.series(self.weights, phase)
        return weights[0] + self.moments(offset) @ weights[1:]


class LogDensity(eqx.Module):
    """log u up to a constant: the network, less a quadratic that keeps the mass from escaping."""

    network: Network
    log_precision: Float[AnyArray, " lines"]
    inputs: Inputs
    tilt: Tilt | None = None
    """It is found after training."""

    def __call__(self, point: Float[Array, " n"]) -> Float[Array, ""]:
        features, offset = jax.lax.stop_gradient(self.inputs)(point)
        confinement = jnp.sum(jnp.exp(self.log_precision) * offset**2) / 2
        value = self.network(features).reshape(()).astype(point.dtype) - confinement
        return (
            value if self.tilt is None else value + self.tilt(point[0], self.inputs.offset(point))
        )


class PlainDensity(eqx.Module):
    """u itself, as the paper has it: `height` times the network of an affine map of the point."""

    network: Network
    shift: Float[AnyArray, " n"]
    stretch: Float[AnyArray, " n"]
    height: Float[AnyArray, ""]

    def relative(self, point: Float[Array, " n"]) -> Float[Array, ""]:
        return self.network(self.shift + self.stretch * point).reshape(()).astype(point.dtype)

    def __call__(self, point: Float[Array, " n"]) -> Float[Array, ""]:
        return self.height * self.relative(point)


Model = LogDensity | PlainDensity


def with_array_leaves(model: Model) -> Model:
    """The same model, as a pytree that plain `jax.jit` accepts.

    It is for after training, since the user's optimiser may rely on their network's own structure.
    """
    leaves, structure = jax.tree.flatten(model.network)
    if all(map(eqx.is_array, leaves)):
        return model
    arrays, others = eqx.partition(leaves, eqx.is_array)
    return dataclasses.replace(model, network=_ArraysOnly(arrays, tuple(others), structure))
