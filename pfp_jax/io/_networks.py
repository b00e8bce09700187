"""Neural densities, as datasets: arrays, and enough JSON to put them in place."""

import json
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from xarray import Dataset

from pfp_jax._runtime._arrays import AnyArray, read_only
from pfp_jax.core._boundaries import Axis, Circle, Walls
from pfp_jax.core._results import Record
from pfp_jax.io._netcdf import to_json
from pfp_jax.neural import _networks
from pfp_jax.neural._autoregressive import AutoregressiveProposal
from pfp_jax.neural._density import NeuralDensity
from pfp_jax.neural._gaussians import Gaussians
from pfp_jax.neural._inputs import Inputs
from pfp_jax.neural._loop import named_arrays, with_arrays
from pfp_jax.neural._networks import LogDensity, Model, Network, PlainDensity, Tilt
from pfp_jax.neural._normalised import NormalisedNetwork, evaluate
from pfp_jax.neural._proposal import MixtureProposal, Proposal, UniformProposal
from pfp_jax.neural._tails import Tails
from pfp_jax.neural._units import Units

Arrays = dict[str, Float[AnyArray, "..."]]

_AXES: dict[str, type[Circle | Walls]] = {"circle": Circle, "walls": Walls}
# Each name in a file, with the field of `Inputs` that it holds.
_INPUT_ARRAYS = {
    "input_mean": "mean",
    "input_spread": "spread",
    "input_path": "mean_path",
    "input_whitening": "whitening",
    "input_walls": "wall_places",
}
_INPUT_LAYOUT = {
    "lines": "lines",
    "circles": "circles",
    "silent": "degenerate",
    "harmonics": "harmonics",
    "jumps": "jumps",
    "tones": "fast_harmonics",
}
_PLAIN_ARRAYS = ("shift", "stretch", "height")
_PROPOSAL_ARRAYS = {
    "proposal_path": "mean_path",
    "proposal_spread": "spread",
    "proposal_is_angle": "is_angle",
}
_TILT_ARRAYS, _CONSTANT_TILT_LIMIT = ("mixing", "limits", "weights"), 3

_PROBES = 16
_PROBE_TOLERANCE = 1e-3
"""Far above the rounding of another device, and far below the effect of another activation."""


class NetworkMismatch(ValueError):
    """The `network` given to `load` is missing, or is not the one in the file."""


def _probe_points(dim: int) -> Float[np.ndarray, "probes n"]:
    """Scattered points, whose stored outputs show later whether a network's code is the same."""
    return np.sin(np.arange(_PROBES * (dim + 1)) ** 2.0).reshape(_PROBES, -1) / 2


def _prefixed(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _axis_entry(axis: Axis) -> tuple[str, float, float] | None:
    return None if axis is None else (type(axis).__name__.lower(), axis.low, axis.high)


def write_network(density: NeuralDensity) -> Dataset:
    model, units, proposal, log_mass = density._single()
    probes = _probe_points(density.dim)
    arrays: Arrays = {
        "centre": units.centre,
        "scale": units.scale,
        "log_mass": log_mass,
        "probe_points": probes,
        "probe_outputs": evaluate(model, probes),
        **_prefixed("network_", named_arrays(model.network)),
    }
    layout: dict[str, Any] = {"bounds": density.bounds, "axes": list(map(_axis_entry, units.axes))}
    if isinstance(model, LogDensity):
        inputs = model.inputs
        layout["inputs"] = {name: getattr(inputs, field) for name, field in _INPUT_LAYOUT.items()}
        arrays |= {name: getattr(inputs, field) for name, field in _INPUT_ARRAYS.items()}
        arrays["log_precision"] = model.log_precision
        if model.tilt is not None:
            arrays |= _prefixed("tilt_", {name: getattr(model.tilt, name) for name in _TILT_ARRAYS})
    else:
        arrays |= {name: getattr(model, name) for name in _PLAIN_ARRAYS}
    if isinstance(proposal, MixtureProposal):
        arrays["proposal_path"] = proposal.mean_path
        arrays |= _prefixed("proposal_", proposal.mixtures._asdict())
    elif isinstance(proposal, AutoregressiveProposal):
        arrays |= {name: getattr(proposal, field) for name, field in _PROPOSAL_ARRAYS.items()}
        arrays |= _prefixed("proposal_layer_", named_arrays(proposal.layers))
    else:
        arrays["proposal_path"] = np.zeros((1, density.dim))  # the format always has one
    if density._tails is not None:
        arrays |= _prefixed("tail_", density._tails._asdict())

    variables: dict[str, Any] = {
        name: ([f"{name}_axis{i}" for i in range(np.ndim(array))], np.asarray(array))
        for name, array in arrays.items()
    }
    history = {name: np.asarray(values) for name, values in density.history.items()}
    steps = history.pop("step")
    variables |= {f"history_{name}": ("step", values) for name, values in history.items()}
    attributes = {"period": float(density.period), "layout": to_json(layout)}
    return Dataset(variables, {"step": steps}, attributes)


def _users_network(own: Any, inputs: int) -> Network:
    if own is None:
        raise NetworkMismatch(
            "The file holds the weights of your own network, but not its code. Pass the same "
            "`network` to pfp.load as to pfp.train."
        )
    try:
        return _networks.own_network(own, inputs, jax.random.key(0))
    except ValueError as error:
        raise NetworkMismatch(str(error)) from error


def _network(stored: Arrays, settings: Record, inputs: int, is_plain: bool, own: Any) -> Network:
    """A new network of the right form, with the stored weights in place of its own."""
    rng, hidden = np.random.default_rng(0), settings["hidden"]
    if hidden is None:
        untrained = _users_network(own, inputs)
    elif is_plain:
        untrained = _networks.SigmoidNetwork(inputs, hidden, 1.0, settings["scaled"], rng)
    else:
        squares = stored[str(len(hidden))].shape[1] - 1
        untrained = _networks.RidgeNetwork(inputs, hidden, squares, rng)
    shapes = {name: array.shape for name, array in named_arrays(untrained).items()}
    if shapes != {name: array.shape for name, array in stored.items()}:
        raise NetworkMismatch(
            "`network` has other layers than the stored one. Pass the one you trained."
        )
    return with_arrays(untrained, stored)


def _tilt(arrays: Arrays) -> Tilt | None:
    if "tilt" in arrays:  # one that is constant in time, in the whitened features
        whitening = arrays["input_whitening"]
        limits = np.full(len(whitening), _CONSTANT_TILT_LIMIT, np.float32)
        return Tilt(whitening, limits, np.pad(arrays["tilt"], (1, 0))[None])
    stored = _under("tilt_", arrays)
    return Tilt(**stored) if stored else None


def _fitted_proposal(arrays: Arrays) -> Proposal:
    if stored := _under("proposal_layer_", arrays):
        fields = {field: arrays[name] for name, field in _PROPOSAL_ARRAYS.items()}
        return AutoregressiveProposal(**fields, layers=[stored[str(i)] for i in range(len(stored))])
    mixtures = Gaussians(*(arrays[f"proposal_{name}"] for name in Gaussians._fields))
    return MixtureProposal(arrays["proposal_path"], mixtures)


def _model(arrays: Arrays, layout: Record, settings: Record, own: Any) -> Model:
    weights = _under("network_", arrays)
    model: Model
    if "inputs" in layout:
        inputs = Inputs(
            **{field: arrays[name] for name, field in _INPUT_ARRAYS.items()},
            **{_INPUT_LAYOUT[name]: value for name, value in layout["inputs"].items()},
        )
        network = _network(weights, settings, inputs.size, False, own)
        model = LogDensity(network, arrays["log_precision"], inputs, _tilt(arrays))
    else:
        network = _network(weights, settings, len(layout["axes"]) + 1, True, own)
        model = PlainDensity(network, *(arrays[name] for name in _PLAIN_ARRAYS))
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, model)
    return _networks.with_array_leaves(model)


def _check_probes(model: Model, arrays: Arrays) -> None:
    found, expected = evaluate(model, arrays["probe_points"]), arrays["probe_outputs"]
    floor = _PROBE_TOLERANCE * np.abs(expected).mean()
    if not np.allclose(found, expected, rtol=_PROBE_TOLERANCE, atol=floor):
        raise NetworkMismatch(
            "`network` gives other values with the stored weights than it did when it was saved. "
            "Pass the one you trained, with the same activations."
        )


def read_network(
    dataset: Dataset, network: Any, settings: Record, diagnostics: Record
) -> NeuralDensity:
    layout = Record(**json.loads(dataset.attrs["layout"]))
    arrays: Arrays = {str(name): variable.values for name, variable in dataset.variables.items()}
    model = _model(arrays, layout, settings, network)
    if network is not None:
        _check_probes(model, arrays)
    proposal: Proposal
    if isinstance(model, LogDensity):
        proposal, box = _fitted_proposal(arrays), None
    else:
        proposal, box = UniformProposal(), layout["bounds"]
    axes = tuple(None if axis is None else _AXES[axis[0]](*axis[1:]) for axis in layout["axes"])
    units = Units(arrays["centre"], arrays["scale"], axes, box)
    history, tails = {"step": arrays["step"], **_under("history_", arrays)}, _under("tail_", arrays)
    return NeuralDensity(
        period=float(dataset.attrs["period"]),
        bounds=layout["bounds"],
        history=Record(**{name: read_only(values) for name, values in history.items()}),
        settings=settings,
        diagnostics=diagnostics,
        _network=NormalisedNetwork(model, units, proposal, arrays["log_mass"]),
        _tails=Tails(**tails) if tails else None,
    )
