"""`sample_paths` beside NumPy; `average` and `floquet` from paths against independent truth."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from harness import run_cases, timed
from jax.tree_util import Partial
from scipy.stats import ortho_group

import pfp_jax as pfp

T = TypeVar("T")

KEY = jax.random.key(0)
NOISE, FREQUENCY = math.sqrt(0.3), 0.5
WELL_GRID = pfp.Grid([(-2.6, 2.6)], 160)


def clocked(function: Callable[..., T], *arguments: Any, **options: Any) -> T:
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, progress=False, **options)
    print(f"  {time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU")
    return result


def numpy_loop(paths: int, steps: int, dt: float, save_every: int) -> np.ndarray:
    """Euler–Maruyama for the double well, as a careful user writes it."""
    rng, x = np.random.default_rng(0), np.zeros(paths)
    states = np.zeros((steps // save_every + 1, paths))
    for step in range(steps):
        drift = x - x * x * x + 0.3 * math.cos(FREQUENCY * step * dt)
        x += drift * dt + NOISE * math.sqrt(dt) * rng.standard_normal(paths)
        if (step + 1) % save_every == 0:
            states[(step + 1) // save_every] = x
    return states


def short_paths() -> None:
    """10⁵ paths of the double well by the default scheme, once compiled; medians of nine rounds."""
    sde, paths = pfp.models.double_well(), 10**5
    dt = sde.period / 1256
    for steps, every in ((20, 1), (100, 1), (100, 100), (500, 10)):
        options = {"key": KEY, "paths": paths, "dt": dt, "save_every": every, "progress": False}
        rounds = [
            (
                timed(pfp.sample_paths, sde, [0.0], steps * dt, **options)[1],
                timed(numpy_loop, paths, steps, dt, every)[1],
            )
            for _ in range(10)
        ]
        ours, theirs = np.median(rounds[1:], axis=0)
        print(
            f"  {steps} steps, one in {every} saved: {1e3 * ours:.0f} ms; NumPy "
            f"{1e3 * theirs:.0f} ms; {theirs / ours:.1f} times as fast"
        )


def wells(t: Any, y: Any, depths: Any) -> Any:
    return depths * y - y**3 + 0.3 * jnp.cos(FREQUENCY * t)


def product(depths: np.ndarray, rotation: np.ndarray | None = None) -> pfp.PeriodicSDE:
    """Independent forced wells, double or single, perhaps seen in rotated coordinates."""

    def rotated(t: Any, x: Any) -> Any:
        return rotation @ wells(t, x @ rotation, depths)

    drift = Partial(wells, depths=depths) if rotation is None else rotated
    return pfp.PeriodicSDE(drift, NOISE, 2 * math.pi / FREQUENCY, len(depths))


def forty(rotation: np.ndarray | None) -> None:
    def squares(x: Any) -> Any:
        return (x if rotation is None else x @ rotation) ** 2

    depths = np.linspace(-1, 1, 40)
    a = clocked(pfp.average, product(depths, rotation), squares, key=KEY)
    times = np.arange(32) * a.period / 32
    densities = [pfp.solve(product(depth[None]), WELL_GRID) for depth in depths]
    exact = np.array([[u.expect(lambda y: y[0] ** 2, t) for u in densities] for t in times])
    print(f"  {a.settings['steps']:.2g} steps; its estimate {a.diagnostics['relative_error']:.2%}")
    print(f"  worst mean {np.abs(a.mean / exact.mean(axis=0) - 1).max():.2%}")
    errors = a.at(times) / exact - 1
    print(f"  at single times: rms {errors.std():.2%}, worst {np.abs(errors).max():.2%}")


def forty_wells() -> None:
    """E y² for 40 different wells, with no option, against each well's own grid."""
    forty(None)


def forty_rotated_wells() -> None:
    """The same in rotated coordinates, where every coordinate's drift depends on all the others."""
    forty(ortho_group.rvs(40, random_state=0))


def coverage() -> None:
    """How often ±1.96 standard errors holds the grid's value: 16 copies of a model, and 8 keys."""
    copies, circle, wall = 16, pfp.Circle(0, 2 * math.pi), pfp.Walls(0, math.inf)
    models = {
        "double well": (lambda t, x: x - x**3 + 0.3 * jnp.sin(t), None, (-2.6, 2.6)),
        "circle": (lambda t, x: 0.8 + 0.5 * jnp.sin(t) - jnp.cos(x), circle, (0, 2 * math.pi)),
        "wall": (lambda t, x: 0.5 * jnp.sin(t) - 0.2 - x, wall, (0, 3)),
    }

    def fn(x: Any) -> Any:
        return jnp.array([jnp.cos(x), jnp.sin(x) > 0.5])

    for name, (drift, axis, bounds) in models.items():
        one, many = (
            pfp.PeriodicSDE(drift, 0.7, 2 * math.pi, n, axes=(axis,) * n) for n in (1, copies)
        )
        u = pfp.solve(one, pfp.Grid([bounds], 128))
        times, mean = np.arange(4) * one.period / 4, pfp.harmonics(u, fn).amplitude[0]
        curve = np.array([u.expect(fn, t) for t in times])
        keys = jax.random.split(KEY, 8)
        runs = [pfp.average(many, fn, key=key, steps=1e7, progress=False) for key in keys]
        scores = {
            "mean": [(a.mean - mean) / a.standard_error for a in runs],
            "at(t)": [(a.at(times) - curve) / a.standard_error_at(times) for a in runs],
        }
        if axis is circle:
            speed = pfp.mean_velocity(one, u)
            scores["velocity"] = [(a.velocity - speed) / a.velocity_standard_error for a in runs]
        shares = [f"{kind} {np.mean(np.abs(z) < 1.96):.1%}" for kind, z in scores.items()]
        print(f"  {name}: {', '.join(shares)}", flush=True)


def report(spectrum: pfp.Spectrum, gap: float) -> None:
    stated = spectrum.diagnostics["gap_error"] / gap
    print(f"  gap {spectrum.gap:.5f} ± {stated:.2%}; true {gap:.5f}: {spectrum.gap / gap - 1:+.2%}")
    print(f"  exponents {spectrum.exponents[1:].round(5)}, errors {spectrum.errors[1:].round(5)}")


def coupled_oscillators() -> None:
    """The paper's §6.3, against a separate regression with a fixed basis."""
    report(clocked(pfp.floquet, pfp.models.coupled_oscillators(), key=KEY), 0.0462)


def uncoupled_oscillators() -> None:
    """The same with no coupling, where each exponent is double, against one oscillator's grid."""
    one = pfp.floquet(pfp.models.coupled_oscillators(count=1), key=KEY, progress=False)
    report(clocked(pfp.floquet, pfp.models.coupled_oscillators(coupling=0), key=KEY), one.gap)


def van_der_pol() -> None:
    """A ring too thin for the automatic grid, against the gap on 64×240 cells."""
    report(clocked(pfp.floquet, pfp.models.van_der_pol(), key=KEY), 0.1886)


def rotated_product(depths: np.ndarray) -> None:
    sde = product(depths, ortho_group.rvs(len(depths), random_state=0))
    gap = pfp.floquet(product(depths.max(keepdims=True)), WELL_GRID, 2).gap
    report(clocked(pfp.floquet, sde, key=KEY), gap)


def ten_wells() -> None:
    """Ten different wells in rotated coordinates, against the deepest one's grid."""
    rotated_product(np.linspace(0.1, 1, 10))


def ten_equal_wells() -> None:
    """The hardest case of that kind: the slowest exponent is tenfold."""
    rotated_product(np.ones(10))


if __name__ == "__main__":
    run_cases(
        short_paths,
        forty_wells,
        forty_rotated_wells,
        coverage,
        coupled_oscillators,
        uncoupled_oscillators,
        van_der_pol,
        ten_wells,
        ten_equal_wells,
    )
