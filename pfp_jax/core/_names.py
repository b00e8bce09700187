"""The names of a model's coordinates, on their way to plots, xarray and files."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from pfp_jax.core._results import Record

Method = TypeVar("Method", bound=Callable[..., Any])

_VALID = re.compile(r"\w([^/\x00-\x1f]*[^/\s])?")
"""What NetCDF allows as the name of a dimension."""


def checked_names(names: Iterable[str] | None, dim: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    given = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if len(given) != dim or not all(isinstance(name, str) for name in given):
        raise ValueError(
            f"`names` must hold one string for each of the {dim} coordinates, such as "
            f'("position", "velocity"), but got {names!r}.'
        )
    strings = tuple(map(str, given))
    if len({*strings, "t"}) <= dim or not all(map(_VALID.fullmatch, strings)):
        raise ValueError(
            f'`names` label the axes of files, so they must differ from each other and from "t", '
            f'start with a letter or a digit, and hold no "/", but got {names!r}.'
        )
    return strings


def keeps_names(method: Method) -> Method:
    """For a method of a model: its result's settings get the model's `names`, if it has any."""

    @functools.wraps(method)
    def call(*arguments: Any, **options: Any) -> Any:
        result = method(*arguments, **options)
        names = (arguments[0] if arguments else options["sde"]).names
        if names is None:
            return result
        return dataclasses.replace(result, settings=Record(**{**result.settings, "names": names}))

    return cast(Method, call)


def settings_of_axes(settings: Record, axes: Iterable[int]) -> Record:
    """For a view of some coordinates."""
    if "names" not in settings:
        return settings
    return Record(**{**settings, "names": [settings["names"][axis] for axis in axes]})


def label_of(settings: Record, axis: int) -> str:
    """For a figure."""
    return settings["names"][axis] if "names" in settings else f"$x_{{{axis}}}$"


def name_of(settings: Record, axis: int) -> str:
    """For a sentence."""
    return settings["names"][axis] if "names" in settings else f"coordinate {axis}"


def renaming(settings: Any, taken: Iterable[Any]) -> dict[str, str]:
    """From x0 and density_x0, … to the names, unless an array beside them has taken one."""
    others = set(taken)
    found = {
        plain: plain.removesuffix(f"x{axis}") + name
        for axis, name in enumerate(settings.get("names", ()))
        for plain in sorted(others)
        if plain.rpartition("_")[2] == f"x{axis}"
    }
    return {} if (others - found.keys()) & set(found.values()) else found
