"""The commands' options and help. The work is in the other modules."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from pfp_jax.cli import _options as o

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _examples(*lines: str) -> dict[str, Any]:
    return {"epilog": "\b\nExamples:\n" + "\n".join(f"  pfp {line}" for line in lines)}


@app.callback(
    **_examples(
        "density double_well --out u.nc",
        "plot u.nc",
        "rate model.py --x0 -1 --y0 1",
    )
)
def _commands() -> None:
    """Time-periodic densities and convergence rates of periodically forced SDEs."""


@app.command(
    **_examples(
        "density model.py --out u.nc",
        "density ring --set noise=0.8 --method direct --bounds -2.5 2.5 --out ring.nc",
        "density model.py --method monte-carlo --bounds -3 3 --shape 100 --layers 40 \\\n"
        "      --steps 1e10 --seed 1 --checkpoint-every 2 --out u.nc",
        "density coupled_oscillators --method neural --bounds -3 3 --out net.nc",
    )
)
def density(
    model: o.Model,
    method: Annotated[
        Literal["auto", "monte-carlo", "projection", "direct", "neural"],
        Option(help="Auto chooses everything, and checks its answer. Projection samples first."),
    ] = "auto",
    tolerance: Annotated[
        float | None, Option(help="The relative error that auto aims for.  [default: 0.01]")
    ] = None,
    bounds: o.Bounds = None,
    parameters: o.Parameters = None,
    shape: o.Shape = None,
    layers: o.Layers = None,
    steps: Annotated[
        float | None, Option(help="Time steps to bin [default: 1e8], or steps of training.")
    ] = None,
    dt: o.Dt = None,
    x0: Annotated[
        list[str] | None,
        o.numbers("Where paths start; by default all over the box, or near 0 to find one."),
    ] = None,
    burn_in: Annotated[
        float | None, Option(help="Time to discard; by default it is measured.")
    ] = None,
    order: Annotated[int | None, Option(help="Of the stencils, for projection and direct.")] = None,
    hidden: Annotated[list[str] | None, o.numbers("Widths of the network's layers.")] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    checkpoint_every: o.Every = None,
    distributed: o.Distributed = None,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """The periodic density. If sampling or training is stopped, the same command resumes it."""
    options = dict(locals())
    from pfp_jax.cli import _computations, _jobs

    _jobs.run(_computations.density, options, _computations.keeps_a_checkpoint(method))


@app.command(
    **_examples(
        "rate ring --x0 -1 0 --y0 1 0 --pairs 1e5 --out rate.nc",
        "rate model.py --x0 1 --splitting --pairs 4096 --json",
    )
)
def rate(
    model: o.Model,
    x0: Annotated[
        list[str] | None,
        o.numbers("The first copy's start; by default 1, or the middle of an interval."),
    ] = None,
    y0: Annotated[
        list[str] | None, o.numbers("The second's; by default a draw of the periodic density.")
    ] = None,
    parameters: o.Parameters = None,
    pairs: Annotated[float, Option(help="How many pairs to couple.")] = 1e5,
    coupling: Annotated[
        Literal["reflection", "independent", "synchronous", "maximal"], Option()
    ] = "reflection",
    splitting: Annotated[
        bool, Option("--splitting", help="Clone survivors, to reach far into the tail.")
    ] = False,
    horizon: Annotated[float | None, Option(help="The time at which to give up on a pair.")] = None,
    dt: o.Dt = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    checkpoint_every: o.Every = None,
    distributed: o.Distributed = None,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """A lower bound on the rate of convergence, by coupling. It resumes like `density`."""
    options = dict(locals())
    from pfp_jax.cli import _computations, _jobs

    _jobs.run(_computations.rate, options, resumes=True)


@app.command(**_examples("spectrum double_well --bounds -3 3 --shape 120 --modes 4"))
def spectrum(
    model: o.Model,
    bounds: o.Bounds = None,
    parameters: o.Parameters = None,
    shape: o.Shape = None,
    layers: o.Layers = None,
    modes: Annotated[int, Option(help="How many, counting the density itself.")] = 3,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """The exact rate of convergence and the slow modes, in up to three dimensions."""
    options = dict(locals())
    from pfp_jax.cli import _computations, _jobs

    _jobs.run(_computations.spectrum, options)


@app.command(**_examples("merge u-*.nc --out all.nc"))
def merge(
    files: Annotated[
        list[Path], Argument(help="Histograms, or rates, from jobs with different seeds.")
    ],
    out: Annotated[Path, Option(help="The NetCDF file to write.")],
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Pool the samples of several jobs."""
    options = dict(locals())
    from pfp_jax.cli import _computations, _jobs

    _jobs.run(_computations.merge, options)


@app.command(**_examples("plot u.nc --t 1.5 --axes 0 2 --out u.pdf", "plot u.nc --out u.gif"))
def plot(
    file: Annotated[Path, Argument(help="A stored result.")],
    out: Annotated[
        Path | None, Option(help="An image; a .gif animates a density.  [default: FILE as .png]")
    ] = None,
    t: Annotated[float | None, Option(help="The time to draw.")] = None,
    axes: Annotated[list[str] | None, o.numbers("One or two coordinates to draw.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Draw a stored result."""
    from pfp_jax.cli import _figures

    _figures.draw(file, out or file.with_suffix(".png"), t, o.floats("--axes", axes), overwrite)


@app.command(**_examples("info u.nc --json"))
def info(file: Annotated[Path, Argument(help="A stored result.")], as_json: o.Json = False) -> None:
    """What a file holds, and how it was made."""
    from pfp_jax.cli import _summary

    _summary.show_file(file, as_json)


@app.command(**_examples("models"))
def models(as_json: o.Json = False) -> None:
    """The built-in models and their parameters."""
    from pfp_jax.cli import _models

    _models.show_models(as_json)


@app.command(**_examples("demo --steps 1e8 --cells 60"))
def demo(
    out: Annotated[Path, Option(help="Where to write the figure.")] = Path("results/demo.png"),
    steps: Annotated[float, Option(help="Monte Carlo steps.")] = 1e9,
    cells: Annotated[int, Option(help="Cells along x, y and t; an even number.")] = 100,
    seed: o.Seed = 0,
) -> None:
    """Sample and project the Stuart-Landau oscillator, and compare with its exact density."""
    from pfp_jax.cli._demo import run_demo

    run_demo(out, steps, cells, seed)
