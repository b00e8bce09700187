"""What the paper's experiments share: sizes, seeds, files of results, and the study of a rate."""

import argparse
import json
import resource
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import matplotlib
import numpy as np
from matplotlib.figure import Figure

import pfp_jax as pfp

SIZES = ("tiny", "quick", "paper")
EULER = {"scheme": "euler", "dt": 0.001}
"""How the paper samples."""


def for_json(value: Any) -> Any:
    """What JSON keeps of a value that it does not know; of a result, how it was made."""
    if hasattr(value, "diagnostics"):
        return {"settings": value.settings, "diagnostics": value.diagnostics}
    return dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()


class Run:
    """One part of an experiment. Its numbers are on disk as soon as they are noted."""

    def __init__(self, folder: Path, part: str, size: str, seed: int) -> None:
        self.size, self.seed, self._folder, self._part = size, seed, folder, part
        self._record: dict[str, Any] = {"size": size, "seed": seed}
        self._record |= {"numbers": {}, "details": {}, "failures": {}}

    def pick(self, tiny: Any, quick: Any, paper: Any) -> Any:
        return {"tiny": tiny, "quick": quick, "paper": paper}[self.size]

    def key(self, purpose: str) -> jax.Array:
        label = zlib.crc32(purpose.encode()) >> 1  # halved to fit an int32
        return jax.random.fold_in(jax.random.key(self.seed), label)

    def checkpoint(self) -> Path | None:
        """At the paper's size, a part that is stopped resumes its long sampling run from here."""
        name = f"{self._part}-{self.seed}.checkpoint"
        return self._folder / name if self.size == "paper" else None

    def note(self, name: str, value: Any, source: Any = None) -> None:
        """Keep a number, and the settings and diagnostics of the result that it came from."""
        print(f"  {name}: {json.dumps(value, default=for_json, ensure_ascii=False)}", flush=True)
        self._record["numbers"][name] = value
        if source is not None:
            self._record["details"][name] = source
        self._write()

    def fail(self, name: str, error: Exception, source: Any) -> None:
        """Keep why there is no number, and go on: the rest of the part may have taken hours."""
        print(f"  FAILED {name}: {error}", file=sys.stderr, flush=True)
        self._record["failures"][name] = str(error)
        self._record["details"][name] = source
        self._write()

    def _write(self) -> None:
        text = json.dumps(self._record, default=for_json, indent=1, ensure_ascii=False)
        (self._folder / f"{self._part}.json").write_text(text, "utf-8")

    def save(self, figure: Figure, name: str | None = None) -> None:
        figure.savefig(self._folder / f"{name or self._part}.png", dpi=90)


def panels(rows: int, columns: int, size: tuple[float, float] = (3.7, 3.0), **options: Any) -> Any:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def main(name: str, *parts: Callable[[Run], None]) -> None:
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=f"Writes figures and JSON under OUT/SIZE/{name}.")
    parser.add_argument("--size", choices=SIZES, default="quick", help="tiny only tests the script")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--only", choices=known, nargs="+", default=known, help="parts to run")
    options = parser.parse_args()
    folder = options.out / options.size / name
    folder.mkdir(parents=True, exist_ok=True)
    for part in options.only:
        print(f"{name}, {part}: {known[part].__doc__}", flush=True)
        run, start = Run(folder, part, options.size, options.seed), np.array(clocks())
        with warnings.catch_warnings(), matplotlib.rc_context({"axes.titlesize": 9.5}):
            # Some of the paper's settings do poorly. Each result's warnings are in the JSON.
            warnings.simplefilter("ignore", pfp.AccuracyWarning)
            known[part](run)
        run.note("seconds, elapsed and of CPU", np.round(clocks() - start))
        run.note("peak memory of the process, GB", round(peak_gigabytes(), 2))


def clocks() -> tuple[float, float]:
    return time.perf_counter(), time.process_time()


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024  # macOS counts bytes, and Linux kibibytes
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def losses(network: pfp.NeuralDensity) -> dict[str, float]:
    """The paper's L₁, L₂ and L₃ for the network that was kept."""
    names = ("residual", "reference", "periodicity")
    return {name: network.diagnostics[f"{name}_loss"] for name in names}


def study_rate(
    run: Run, sde: pfp.PeriodicSDE, starts: tuple[Any, Any], coupling: str, periods: int
) -> None:
    """The paper's coupling and its fit over k = `periods` periods; then our defaults."""
    times = pfp.coupling_times(
        sde,
        *starts,
        pairs=run.pick(2000, 20_000, 10**6),
        key=run.key("pairs"),
        coupling=coupling,
        switch=2,
        checkpoint=run.checkpoint(),
        dt=run.pick(0.01, 0.002, 0.001),
    )
    periods = run.pick(1, periods // 2, periods)
    papers_fit = note_rate(run, "the paper's method", times, start=0, periods=periods)
    our_fit = note_rate(run, "the paper's coupling and our fit", times)
    figure, (left, right) = panels(1, 2, size=(4.6, 3.2))
    pfp.plot.survival(times if papers_fit is None else papers_fit, ax=left)
    best_fit = papers_fit if our_fit is None else our_fit
    if best_fit is not None:
        pfp.plot.prefactor(best_fit, ax=right)
    run.save(figure)
    if run.size != "tiny":
        times = pfp.coupling_times(sde, *starts, run.pick(0, 20_000, 10**5), key=run.key("ours"))
        note_rate(run, "our defaults", times)


def note_rate(run: Run, how: str, times: pfp.CouplingTimes, **options: Any) -> pfp.RateFit | None:
    """Note the fitted rate and its interval, or the failure to fit one."""
    try:
        fit = pfp.fit_rate(times, **options)
    except ValueError as error:
        run.fail(f"rate, {how}", error, times)
        return None
    run.note(f"rate, {how}", [fit.rate, fit.interval], {"times": times, "fit": fit})
    return fit
