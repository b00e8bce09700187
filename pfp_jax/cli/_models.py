"""Finding the model that a command names, and setting its parameters."""

import ast
import contextlib
import inspect
import json
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pfp_jax import models
from pfp_jax._runtime import _backend
from pfp_jax.cli import _source
from pfp_jax.core._sde import PeriodicSDE


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


def show_models(as_json: bool) -> None:
    _backend.name()  # building a model starts JAX, so say first if that cannot be done
    found = {}
    for name in models.__all__:
        build = getattr(models, name)
        parameters = {
            key: getattr(value, "__name__", value) for key, value in _defaults(build).items()
        }
        found[name] = {
            "dim": build().dim,
            "equation": build.__doc__.splitlines()[0],
            "parameters": parameters,
        }
    if as_json:
        return print(json.dumps(found))
    for name, entry in found.items():
        values = [
            f"{key}={value if isinstance(value, str) else format(value, 'g')}"
            for key, value in entry["parameters"].items()
        ]
        print(f"{name} ({entry['dim']}-D)\n  {entry['equation']}\n  {' '.join(values)}")


def parse_assignments(assignments: list[str]) -> dict[str, Any]:
    values = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        try:
            values[name.strip()] = ast.literal_eval(text.strip())
        except (ValueError, SyntaxError):
            raise ValueError(
                f"--set takes NAME=VALUE, where the value is a number, a list or a quoted string, "
                f"as in noise=0.5, but got {assignment}."
            ) from None
    return values


def _check_known(values: dict[str, Any], known: list[str]) -> None:
    for name in values:
        if name not in known:
            raise ValueError(
                f"--set {name}: the model has no such parameter. "
                f"It has: {', '.join(known) or 'none'}."
            )


def _constants(tree: ast.Module) -> dict[str, list[Any]]:
    """The top-level statements that give one name a value."""
    found: dict[str, list[Any]] = {}
    for statement in tree.body:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value is not None:
            targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
            if len(targets) == 1 and isinstance(targets[0], ast.Name):
                found.setdefault(targets[0].id, []).append(statement)
    return found


def _from_file(path: Path, name: str, values: dict[str, Any]) -> Any:
    """A value goes to the argument of that name if `name` is a function, or else to a constant."""
    tree = _source.parse(path)
    constants = {key: found for key, found in _constants(tree).items() if key != name}
    definitions = [s for s in tree.body if isinstance(s, ast.FunctionDef) and s.name == name]
    arguments = [a.arg for d in definitions for a in (*d.args.args, *d.args.kwonlyargs)]
    replaced = [key for key in values if key in constants and key not in arguments]
    for key in replaced:
        constants[key][0].value = ast.parse(f"__set__[{key!r}]", mode="eval").body
    module = sys.modules["pfp_model"] = types.ModuleType("pfp_model")
    vars(module).update(__file__=str(path), __set__=values)  # by name, as they may be tracers
    if sys.path[:1] != [folder := str(path.resolve().parent)]:
        sys.path.insert(0, folder)  # as when Python runs the file itself
    with contextlib.redirect_stdout(sys.stderr):  # stdout is for the summary
        exec(compile(tree, str(path), "exec"), vars(module))
        found = vars(module).get(name)
        if found is None:
            raise ValueError(
                f"it does not define `{name}`. "
                f"Add {name} = pfp.PeriodicSDE(...), or write {path}:name."
            )
        parameters = _defaults(found) if callable(found) else {}
        _check_known(values, [*parameters, *constants])
        if not callable(found):
            return found
        return found(**{key: value for key, value in values.items() if key not in replaced})


def _place(error: Exception, path: Path) -> str:
    """The last line of the file that an error passed through, if any, with the error's class."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"line {lines[-1]}: {type(error).__name__}: " if lines else ""


def file_and_name(text: str) -> tuple[str, str]:
    if ".py:" not in text:  # a colon alone may follow a Windows drive
        return text, "sde"
    file, _, name = text.rpartition(":")
    return file, name


def build(text: str, values: dict[str, Any]) -> Any:
    """Whatever MODEL gives with these parameters."""
    if (builtin := text.replace("-", "_")) in models.__all__:
        _check_known(values, list(_defaults(getattr(models, builtin))))
        return getattr(models, builtin)(**values)
    file, name = file_and_name(text)
    if not Path(file).is_file():
        raise ValueError(f"MODEL {file} is neither a file nor one of {', '.join(models.__all__)}.")
    try:
        return _from_file(Path(file), name, values)
    except Exception as error:
        raise ValueError(f"{file}: {_place(error, Path(file))}{error}") from error


def build_model(text: str, values: dict[str, Any]) -> PeriodicSDE:
    sde = build(text, values)
    if not isinstance(sde, PeriodicSDE):
        file, name = file_and_name(text)
        raise TypeError(
            f"{file}: `{name}` must be a pfp.PeriodicSDE, or a function that returns one, but "
            f"gives {type(sde).__name__}."
        )
    return sde


def load_model(text: str, assignments: list[str]) -> PeriodicSDE:
    return build_model(text, parse_assignments(assignments))
