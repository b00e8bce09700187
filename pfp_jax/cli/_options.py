"""The options that several commands share, and reading lists of numbers from them."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Options = dict[str, Any]
"""A command's options, by their names in Python."""

DEFAULT_CELLS = 64
_LISTS = ("--bounds", "--shape", "--x0", "--y0", "--hidden", "--axes")


def numbers(help: str) -> Any:
    return Option(help=help, metavar="N ...")


Model = Annotated[
    str, Argument(help="A name from `pfp models`, file.py that defines `sde`, or file.py:name.")
]
Parameters = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter; may be repeated."),
]
Bounds = Annotated[
    list[str] | None,
    numbers(
        "LOW HIGH for each coordinate, or one pair for all; by default a pilot run finds them."
    ),
]
Shape = Annotated[
    list[str] | None,
    numbers(f"Cells along each coordinate, or one number for all.  [default: {DEFAULT_CELLS}]"),
]
Layers = Annotated[int | None, Option(help="Times within the period.  [default: 32]")]
Seed = Annotated[
    int, Option(min=0, max=2**32 - 1, metavar="INTEGER", help="Seed of the random numbers.")
]
Dt = Annotated[float | None, Option(help="The longest time step; by default a pilot run picks it.")]
Out = Annotated[Path | None, Option(help="The NetCDF file to write. Without it, nothing is kept.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a file that exists.")]
Every = Annotated[
    float | None,
    Option(metavar="SECONDS", help="How often to save to OUT.checkpoint.  [default: 60]"),
]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
Distributed = Annotated[
    str | None,
    Option(
        metavar="HOW",
        help="Join processes: `auto` under Slurm or MPI, else HOST:PORT,COUNT,INDEX.",
    ),
]


_ALSO_OPTIONS = """
bounds burn_in checkpoint_every coupling dt hidden horizon layers modes order pairs shape steps
tolerance x0 y0
""".split()


def in_options(message: str) -> str:
    """A message of the library, with this command's options in place of its arguments."""
    for name in _ALSO_OPTIONS:
        message = message.replace(f"`{name}`", "--" + name.replace("_", "-"))
    return message.replace("splitting=True", "--splitting")


def _is_numbers(word: str) -> bool:
    try:
        return bool([float(part) for part in word.split(",")])
    except ValueError:
        return False


def join_numbers(arguments: list[str]) -> list[str]:
    """Turn `--bounds -3 3` into `--bounds=-3,3`, as Typer needs a fixed number of values."""
    joined: list[str] = []
    for word in arguments:
        option, has_numbers, _ = (joined[-1] if joined else "").partition("=")
        if option in _LISTS and _is_numbers(word):
            joined[-1] += ("," if has_numbers else "=") + word
        else:
            joined.append(word)
    return joined


def floats(option: str, given: list[str] | None) -> list[float]:
    if not all(map(_is_numbers, given or [])):
        raise ValueError(f"{option} takes numbers, but got {' '.join(given or [])}.")
    return [float(part) for word in given or [] for part in word.split(",")]


def per_coordinate(
    option: str, given: list[str] | None, dim: int, each: int = 1
) -> list[float] | None:
    """`each` numbers for every coordinate, from that many or from all of them."""
    found = floats(option, given)
    if len(found) not in (0, each, each * dim):
        what = "LOW HIGH" if each == 2 else "a number"
        raise ValueError(
            f"{option} takes {what} for each of the model's {dim} coordinates, or once for all, "
            f"but got {len(found)} numbers."
        )
    if not found:
        return None
    return found * dim if len(found) == each else found
