"""Small calls that every release must go on answering. They use the first release's names only."""

import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
import xarray

import pfp_jax as pfp
from tests.release.interface import STORED, keys

PERIOD = 2 * np.pi
GRID = pfp.Grid([(-3, 3)], 32, 8)


def key(seed=0):
    return jax.random.key(seed)


def _pull(t, x):
    return -x + jnp.sin(t)


def _turn_and_fall(t, x):
    return jnp.array([jnp.sin(t - x[0]), -x[1]])


@functools.cache
def line():
    return pfp.PeriodicSDE(_pull, 1.0, PERIOD, 1)


def cylinder():
    axes = {0: pfp.Circle(0, PERIOD), 1: pfp.Walls(0, 2)}
    return pfp.PeriodicSDE(_turn_and_fall, 1.0, PERIOD, 2, axes=axes)


@functools.cache
def histogram(seed=0):
    return pfp.monte_carlo(line(), GRID, 10**5, key=key(seed))


def times(**options):
    return pfp.coupling_times(line(), [-1.0], [1.0], 600, key=key(), dt=0.002, **options)


def points(**options):
    where = [0.0, 2.0], [[0.0], [0.5]]
    return pfp.monte_carlo_at(line(), GRID, *where, 2 * 10**6, key=key(), chains=64, **options)


def network(**options):
    return pfp.train(line(), GRID.bounds, key=key(), steps=300, hidden=(4,), **options)


def paper_network(**options):
    recipe = pfp.Recipe(hidden=(4,), points=256, epochs=2, warm_up=1, derivatives="forward")
    flat = pfp.GridDensity.from_values(GRID, np.full((8, 32), 1 / 6), PERIOD)
    return pfp.train(line(), GRID.bounds, key=key(), method=recipe, reference=flat, **options)


RESULTS = {
    "monte_carlo": histogram,
    "histogram": lambda: pfp.histogram(
        line(), GRID, np.arange(999) * 0.37, np.sin(np.arange(999.0))[:, None]
    ),
    "merge": lambda: pfp.merge([histogram(0), histogram(1)]),
    "project": lambda: pfp.project(line(), histogram()),
    "solve": lambda: pfp.solve(line(), GRID),
    "floquet": lambda: pfp.floquet(line(), GRID, 2),
    "monte_carlo_at": points,
    "sample_paths": lambda: pfp.sample_paths(line(), [1.0], 1.0, paths=3, dt=0.1, key=key()),
    "coupling_times": times,
    "fit_rate": lambda: pfp.fit_rate(pfp.load(STORED / "times.nc"), start=2),
    "principal_angles": lambda: pfp.principal_angles(line(), GRID),
    "harmonics": lambda: pfp.harmonics(pfp.load(STORED / "direct.nc"), lambda x: x[0]),
    "train": network,
    "train by the paper": paper_network,
    "periodic_density": lambda: pfp.periodic_density(line(), key=key()),
}


def contents(result, path):
    """The keys of a result's records, and what its file offers to xarray."""
    pfp.save(result, path)
    dataset = xarray.load_dataset(io.BytesIO(path.read_bytes()), engine="h5netcdf")
    found = {name: keys(getattr(result, name, {})) for name in ("settings", "diagnostics")}
    return found | {
        "history": keys(getattr(result, "history", {})),
        "attributes": {name: {} for name in dataset.attrs},
        "variables": {name: {"dims": list(v.dims)} for name, v in dataset.variables.items()},
    }


def _on_the_cylinder(**options):
    grid = pfp.Grid([(0, PERIOD), (0, 2)], (6, 4), 4)
    return pfp.monte_carlo(cylinder(), grid, 10**6, key=key(), chains=64, **options)


def _split_times(**options):
    return pfp.coupling_times(
        line(), [2.0], pairs=512, key=key(), dt=0.01, splitting=True, depth=1e-3, **options
    )


# The call, the stage in which it was stopped, and the numbers that it ends with.
RESUMABLE = {
    "monte_carlo": (_on_the_cylinder, "counting", lambda u: u.values),
    "monte_carlo_at": (points, "counting", lambda found: found.values),
    "coupling_times": (times, "pairs", lambda found: found.survival(np.array([0.5, 1.0]))),
    "splitting": (_split_times, "pairs", lambda found: found.survival(np.array([0.5, 1.0]))),
    "train": (network, "training", lambda u: u(1.0, [[-0.5], [0.0], [0.5]])),
    "train_by_the_paper": (paper_network, "training", lambda u: u(1.0, [[-0.5], [0.0], [0.5]])),
}
