"""Describing the public interface in plain data, so that two releases can be compared."""

import inspect
import typing
from collections.abc import Mapping
from pathlib import Path

import typer

import pfp_jax as pfp
from pfp_jax import cli

STORED = Path(__file__).parents[1] / "io/format_1"
PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def arguments(function):
    """Each argument's kind, position and default, as one line of text."""
    found = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        text = parameter.kind.name
        if text in POSITIONAL:
            text += f" {position}"
        if parameter.default is not parameter.empty:
            text += f" = {getattr(parameter.default, '__name__', None) or repr(parameter.default)}"
        found[parameter.name] = text
    return found


def members(value):
    """The public attributes of an object, with the arguments of those that are methods."""
    found = {}
    for name in dir(value):
        if name.startswith("_") and name not in PROTOCOLS:
            continue
        method = inspect.getattr_static(type(value), name, None)
        has_arguments = inspect.isfunction(method) or isinstance(method, classmethod | staticmethod)
        is_named = name == "__call__" or name not in PROTOCOLS
        found[name] = arguments(getattr(value, name)) if has_arguments and is_named else {}
    return found


def functions():
    """Every public function and class, by its arguments."""
    found = {}
    for prefix, module in [("", pfp), *((f"{n}.", getattr(pfp, n)) for n in _submodules())]:
        for name in module.__all__:
            value = getattr(module, name)
            if isinstance(value, type) and issubclass(value, Exception):
                found[prefix + name] = {base.__name__: {} for base in value.__mro__}
            elif isinstance(value, type) and issubclass(value, pfp.Density):
                found[prefix + name] = {}  # their constructors take private fields
            else:
                found[prefix + name] = arguments(value) if callable(value) else {}
    return found


def _submodules():
    return [name for name in pfp.__all__ if inspect.ismodule(getattr(pfp, name))]


def objects():
    """What can be asked of the models, the grids and each kind of result."""
    examples = {file.stem: pfp.load(file) for file in sorted(STORED.glob("*.nc"))}
    examples |= {
        "mode": examples["spectrum"].forward[0],
        "settings": examples["direct"].settings,
        "sde": pfp.PeriodicSDE(lambda t, x: -x, 1.0, 1.0, 1),
        "linear": pfp.models.linear(),
        "stuart_landau": pfp.models.stuart_landau(),
        "grid": pfp.Grid([(0, 1)], 8),
        "circle": pfp.Circle(0, 1),
        "walls": pfp.Walls(0, 1),
        "recipe": pfp.Recipe(),
    }
    return {name: members(value) for name, value in examples.items()}


def commands():
    found = {}
    for name, command in typer.main.get_command(cli.app).commands.items():
        found[name], types = {}, typing.get_type_hints(command.callback)
        for position, parameter in enumerate(command.params):
            kind = types[parameter.name]
            choices = typing.get_args(kind) if typing.get_origin(kind) is typing.Literal else ()
            is_option = parameter.param_type_name == "option"
            found[name][parameter.opts[0] if is_option else f"argument {position}"] = {
                "default": "required" if parameter.required else str(parameter.default),
                "repeats": bool(parameter.multiple),
                "is a flag": bool(getattr(parameter, "is_flag", False)),
                "choices": {choice: {} for choice in choices},
            }
    return found


def keys(record):
    """The keys of a mapping, and of the mappings inside it."""
    if isinstance(record, Mapping):
        return {name: keys(entry) for name, entry in record.items()}
    if isinstance(record, list | tuple) and record:
        return keys(record[-1])
    return {}


def differences(released, present, path=""):
    """What the released description has and the present one lacks. Additions are welcome."""
    if not isinstance(released, dict):
        gained_default = isinstance(present, str) and present.startswith(f"{released} = ")
        kept = present == released or gained_default
        return [] if kept else [f"{path}: was {released}, is {present}"]
    found = []
    for name, entry in released.items():
        if name in present:
            found += differences(entry, present[name], f"{path}/{name}")
        else:
            found.append(f"{path}/{name} is gone")
    for name in present.keys() - released.keys():
        if _is_required(present[name]):
            found.append(f"{path}/{name} is new, and has no default")
    return found


def _is_required(entry):
    if isinstance(entry, dict):
        return entry.get("default") == "required"
    return isinstance(entry, str) and "=" not in entry and not entry.startswith("VAR_")
