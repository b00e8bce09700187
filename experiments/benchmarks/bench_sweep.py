"""A phase diagram by `sweep`, against paths."""

import runpy
import threading
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from harness import run_cases, timed

import pfp_jax as pfp

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples/current_reversal.py"))
AXES = {"frequency": np.linspace(2, 12, 50), "amplitude": np.linspace(0.5, 6, 50)}
FINE = pfp.Grid([(0, 1)], 128, 96)
SAMPLED, PATH_STEPS = 3, 1.5e8


def _with_memory(function: Any, *arguments: Any, **options: Any) -> tuple[Any, list[int]]:
    """The result, and the process's bytes twice a second."""
    sizes, is_done = [], threading.Event()

    def watch() -> None:
        while not is_done.wait(0.5):
            sizes.append(psutil.Process().memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    result = function(*arguments, **options)
    is_done.set()
    return result, sizes


def _by_paths(sde: pfp.PeriodicSDE, seed: int) -> tuple[float, float, float]:
    """The velocity, its standard error, and the CPU seconds of sampling alone: those of a run
    less those of one a tenth as long, so that no pilot run, burn-in or compilation counts."""

    def run(steps: float) -> tuple[pfp.Average, float]:
        start, key = time.process_time(), jax.random.key(seed)
        found = pfp.average(sde, lambda x: 1.0, key=key, steps=steps, progress=False)
        return found, time.process_time() - start

    run(PATH_STEPS / 10)
    (short, less), (long, more) = run(PATH_STEPS / 10), run(PATH_STEPS)
    steps = long.settings["steps"]
    seconds = (more - less) * steps / (steps - short.settings["steps"])
    return long.velocity[0], long.velocity_standard_error[0], seconds


def ratchet() -> None:
    """the velocity of a rocking ratchet at 50×50 frequencies and amplitudes"""
    start = time.process_time()
    (found, sizes), wall = timed(_with_memory, pfp.sweep, EXAMPLE["velocity"], **AXES)
    cpu, speeds = time.process_time() - start, found["velocity"]
    print(f"{wall:.0f} s ({cpu:.0f} CPU s), with compilation; {found.attrs}")
    print(
        "GB at each tenth of the run:", *(f"{max(s) / 1e9:.2f}" for s in np.array_split(sizes, 10))
    )
    typical, costs = float(np.sqrt((speeds**2).mean())), []
    for seed, (i, j) in enumerate(np.random.default_rng(0).integers(50, size=(SAMPLED, 2))):
        frequency, amplitude = AXES["frequency"][i], AXES["amplitude"][j]
        sde, speed = EXAMPLE["ratchet"](amplitude, frequency), float(speeds[i, j])
        fine = pfp.mean_velocity(sde, pfp.solve(sde, FINE))
        mean, error, seconds = _by_paths(sde, seed)
        costs.append(seconds * (error / (0.01 * typical)) ** 2)
        print(
            f"ω = {frequency:.2f}, A = {amplitude:.2f}: {speed:.5f}, off a finer grid's by "
            f"{abs(speed / fine - 1):.0e}; paths {mean:.5f} ± {error:.5f} in {seconds:.2f} CPU s",
            flush=True,
        )
    paths = np.mean(costs) * speeds.size
    print(
        f"Paths to a standard error of 1% of the r.m.s. velocity ({typical:.4f}) would take "
        f"{paths:.0f} CPU s: {paths / cpu:.0f}×"
    )


if __name__ == "__main__":
    run_cases(ratchet)
