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
    budget: Annotated[
        float | None,
        Option(help="Auto's most work, in seconds of two cores.  [default: 180, or 360 above 3-D]"),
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
    """The periodic density. If a long run is stopped, the same command resumes it."""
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


@app.command(
    **_examples(
        "spectrum coupled_oscillators", "spectrum double_well --bounds -3 3 --shape 120 --modes 4"
    )
)
def spectrum(
    model: o.Model,
    bounds: o.Bounds = None,
    parameters: o.Parameters = None,
    shape: o.Shape = None,
    layers: o.Layers = None,
    modes: Annotated[int, Option(help="How many, counting the density itself.")] = 3,
    method: Annotated[
        Literal["grid", "paths"] | None, Option(help="By default, a grid wherever one serves.")
    ] = None,
    tolerance: Annotated[
        float | None, Option(help="The relative error to aim for.  [default: 0.001; paths 0.007]")
    ] = None,
    x0: Annotated[list[str] | None, o.numbers("Where paths start; by default near 0.")] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """The true rate of convergence and the slow modes, in any dimension."""
    options = dict(locals())
    from pfp_jax.cli import _computations, _jobs

    _jobs.run(_computations.spectrum, options)


@app.command(**_examples("average van_der_pol --power 2 --tolerance 0.002 --out squares.nc"))
def average(
    model: o.Model,
    parameters: o.Parameters = None,
    power: Annotated[int, Option(min=1, help="The power of each coordinate to average.")] = 1,
    tolerance: Annotated[
        float | None, Option(help="The relative error to reach.  [default: 0.005, if quick]")
    ] = None,
    steps: Annotated[float | None, Option(help="Time steps to average over.")] = None,
    dt: o.Dt = None,
    x0: Annotated[list[str] | None, o.numbers("Where paths start; by default near 0.")] = None,
    burn_in: Annotated[float | None, Option(help="The least time to discard.")] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    checkpoint_every: o.Every = None,
    distributed: o.Distributed = None,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Means through the period, from paths, in any dimension. It resumes like `density`."""
    options = dict(locals())
    from pfp_jax.cli import _computations, _jobs

    _jobs.run(_computations.average, options, resumes=True)


@app.command(
    **_examples(
        "passage neuron.py --x0 0 --out interval.nc", "passage double_well --x0 -1 --high 0"
    )
)
def passage(
    model: o.Model,
    x0: Annotated[
        list[str] | None, o.numbers("The start; by default the reset, or 0 where there is none.")
    ] = None,
    t0: Annotated[float, Option(help="The time of the start.")] = 0.0,
    low: Annotated[
        float | None, Option(help="Put an absorbing wall here, below the start.")
    ] = None,
    high: Annotated[float | None, Option(help="Put one here, above the start.")] = None,
    axis: Annotated[int, Option(min=0, help="The coordinate of --low and --high.")] = 0,
    parameters: o.Parameters = None,
    tolerance: Annotated[
        float | None, Option(help="The error to aim for.  [default: 1e-5 in 1-D, 1e-3 in 2-D]")
    ] = None,
    paths: Annotated[
        int | None, Option(help="Use so many paths.  [default: a grid, up to three dimensions]")
    ] = None,
    dt: Annotated[float | None, Option(help="Use paths, with this time step.")] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """The time until an absorbing wall is reached: its mean, its variance and each exit's share."""
    options = dict(locals())
    from pfp_jax.cli import _computations, _jobs

    _jobs.run(_computations.passage, options)


@app.command(
    **_examples(
        "sweep double_well --over noise=0.3:1.2:40 --over amplitude=0.1,0.2 \\\n"
        "      --bounds -3 3 --out response.nc",
        "sweep ratchet.py:velocity --over frequency=0.1:10:50:log --out velocity.nc",
    )
)
def sweep(
    model: o.Model,
    over: Annotated[
        list[str],
        Option(metavar="NAME=VALUES", help="A,B,C or FIRST:LAST:COUNT[:log]; may be repeated."),
    ],
    out: Annotated[Path, Option(help="The NetCDF file to write.")],
    parameters: o.Parameters = None,
    bounds: o.Bounds = None,
    shape: o.Shape = None,
    layers: o.Layers = None,
    batch: Annotated[
        int | None, Option(min=0, help="Points in one vmap, or 0 for none.  [default: up to 64]")
    ] = None,
    workers: Annotated[
        int | None, Option(min=0, help="Processes for other points.  [default: one for each core]")
    ] = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    checkpoint_every: Annotated[
        float | None,
        Option(metavar="SECONDS", help="How often to save to OUT.checkpoint.  [default: 10]"),
    ] = None,
    distributed: o.Distributed = None,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """A model's moments and velocities over its parameters. It resumes like `density`.

    MODEL may also be a function that gives a number or a dict of them.
    """
    options = dict(locals())
    from pfp_jax.cli import _jobs, _sweep

    _jobs.run(_sweep.sweep, options, resumes=True)


@app.command(**_examples("merge u-*.nc --out all.nc"))
def merge(
    files: Annotated[
        list[Path], Argument(help="Histograms, averages or rates, from jobs with different seeds.")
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
