"""The `pfp` command."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from pfp_jax import ConvergenceError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def _commands() -> None:
    """Time-periodic densities of periodically forced SDEs."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="Where to write the figure.")] = Path(
        "results/demo.png"
    ),
    steps: Annotated[float, typer.Option(help="Monte Carlo steps.")] = 1e9,
    cells: Annotated[int, typer.Option(help="Cells along x, y and t; an even number.")] = 100,
    seed: Annotated[int, typer.Option(help="Seed of the random numbers.")] = 0,
) -> None:
    """Sample and project the Stuart–Landau oscillator, and compare with its exact density."""
    from pfp_jax.cli._demo import run_demo  # loads Matplotlib, which help does not need

    run_demo(out, steps, cells, seed)


def main() -> None:
    try:
        app()
    except (ValueError, OSError, ConvergenceError) as error:
        sys.exit(f"pfp: {error}")
