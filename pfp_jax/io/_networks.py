"""Neural densities, as datasets: arrays, and enough JSON to put them in place."""

import json
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from xarray import Dataset

from pfp_jax._runtime._arrays import read_only
from pfp_jax.core._boundaries import Circle, Walls
from pfp_jax.core._results import Record
from pfp_jax.io._netcdf import to_json
from pfp_jax.neural import _networks
from pfp_jax.neural._density import NeuralDensity, evaluate
from pfp_jax.neural._inputs import Inputs, Units
from pfp_jax.neural._loop import named_arrays, with_arrays
from pfp_jax.neural._proposal import Gaussians, Proposal

_AXES: dict[str, Any] = {"circle": Circle, "walls": Walls}
_INPUT_ARRAYS = ("mean", "spread", "path", "whitening", "walls")
_INPUT_LAYOUT = ("lines", "circles", "silent", "harmonics", "jumps", "tones")
_PLAIN_ARRAYS = ("shift", "stretch", "height")
_MIXTURE_ARRAYS = ("weights", "means", "roots")


class NetworkMismatch(ValueError):
    """The `network` given to `load` is missing, or is not the one in the file."""


def _probes(dim: int) -> np.ndarray:
    return np.sin(np.arange(16 * (dim + 1)) ** 2.0).reshape(16, -1) / 2


def write_network(density: NeuralDensity) -> Dataset:
    model, units, proposal = density._model, density._units, density._proposal
    arrays = {
        "centre": units.centre,
        "scale": units.scale,
        "log_mass": density._log_mass,
        "proposal_path": proposal.path,
        "probe_points": _probes(density.dim),
        "probe_outputs": evaluate(model, _probes(density.dim)),
    } | {f"network_{number}": array for number, array in named_arrays(model.network).items()}
    layout: dict[str, Any] = {
        "bounds": density.bounds,
        "axes": [
            axis and (type(axis).__name__.lower(), axis.low, axis.high) for axis in units.axes
        ],
    }
    if isinstance(model, _networks.LogDensity):
        layout["inputs"] = {name: getattr(model.inputs, name) for name in _INPUT_LAYOUT}
        arrays["log_precision"] = model.log_precision
        arrays |= {} if model.tilt is None else {"tilt": model.tilt}
        arrays |= {f"input_{name}": getattr(model.inputs, name) for name in _INPUT_ARRAYS}
        for name in _MIXTURE_ARRAYS:
            arrays[f"proposal_{name}"] = np.stack([getattr(m, name) for m in proposal.mixtures])
    else:
        arrays |= {name: getattr(model, name) for name in _PLAIN_ARRAYS}
    history = dict(density.history)
    return Dataset(
        {
            name: ([f"{name}_axis{i}" for i in range(np.ndim(a))], np.asarray(a))
            for name, a in arrays.items()
        }
        | {
            f"history_{name}": ("step", values)
            for name, values in history.items()
            if name != "step"
        },
        {"step": history["step"]},
        {"period": density.period, "layout": to_json(layout)},
    )


def _network(dataset: Dataset, settings: Record, inputs: int, plain: bool, own: Any) -> Any:
    stored = {
        name[8:]: dataset[name].values for name in map(str, dataset) if name.startswith("network_")
    }
    rng, hidden = np.random.default_rng(0), settings["hidden"]
    empty: Any
    if hidden is not None and plain:
        empty = _networks.SigmoidNetwork(inputs, hidden, 1.0, settings["scaled"], rng)
    elif hidden is not None:
        empty = _networks.RidgeNetwork(inputs, hidden, stored[str(len(hidden))].shape[1] - 1, rng)
    elif own is None:
        raise NetworkMismatch(
            "The file holds the weights of your own network, but not its code. Pass the same "
            "`network` to pfp.load as to pfp.train."
        )
    else:
        try:
            empty = _networks.own_network(own, inputs, jax.random.key(0))
        except ValueError as error:
            raise NetworkMismatch(str(error)) from error
    if {n: a.shape for n, a in named_arrays(empty).items()} != {
        n: a.shape for n, a in stored.items()
    }:
        raise NetworkMismatch(
            "`network` has other layers than the stored one. Pass the one you trained."
        )
    return with_arrays(empty, stored)


def read_network(
    dataset: Dataset, network: Any, settings: Record, diagnostics: Record
) -> NeuralDensity:
    layout, period = Record(**json.loads(dataset.attrs["layout"])), float(dataset.attrs["period"])
    array: dict[str, Any] = {
        str(name): variable.values for name, variable in dataset.variables.items()
    }
    axes = tuple(axis and _AXES[axis[0]](*axis[1:]) for axis in layout["axes"])
    plain, mixtures = "inputs" not in layout, []
    model: Any
    if plain:
        built = _network(dataset, settings, len(axes) + 1, plain, network)
        model = _networks.PlainDensity(built, *(array[name] for name in _PLAIN_ARRAYS))
    else:
        inputs = Inputs(
            **{name: array[f"input_{name}"] for name in _INPUT_ARRAYS}, **layout["inputs"]
        )
        built = _network(dataset, settings, inputs.size, plain, network)
        model = _networks.LogDensity(built, array["log_precision"], inputs, array.get("tilt"))
        parts = zip(*(array[f"proposal_{name}"] for name in _MIXTURE_ARRAYS), strict=True)
        mixtures = [Gaussians(*part) for part in parts]
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, model)
    expected = array["probe_outputs"]
    if network is not None and not np.allclose(
        evaluate(model, array["probe_points"]), expected, 1e-3, 1e-3 * np.abs(expected).mean()
    ):
        raise NetworkMismatch(
            "`network` gives other values with the stored weights than it did when it was saved. "
            "Pass the one you trained, with the same activations."
        )
    history = {name[8:]: read_only(a) for name, a in array.items() if name.startswith("history_")}
    return NeuralDensity(
        period=period,
        bounds=layout["bounds"],
        history=Record(step=read_only(array["step"]), **history),
        settings=settings,
        diagnostics=diagnostics,
        _model=model,
        _units=Units(period, array["centre"], array["scale"], axes, boxed=plain),
        _proposal=Proposal(array["proposal_path"], tuple(mixtures)),
        _log_mass=array["log_mass"],
    )
