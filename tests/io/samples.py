"""One small result of each kind, and what can be asked of it.

`python -m tests.io.samples FOLDER` stores them with their answers. Each format version keeps such
a folder, which is never written again: it stands for the files that users have.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import pfp_jax as pfp

KINDS = """histogram projection part direct spectrum points paths times fit angles harmonics network
paper_network""".split()


def make():
    sde, key = pfp.models.double_well(), jax.random.key(0)
    grid = pfp.Grid([(-2.5, 2.5)], 32, 8)
    made = {"histogram": pfp.monte_carlo(sde, grid, 10**5, key=key), "direct": pfp.solve(sde, grid)}
    made["times"] = pfp.coupling_times(sde, [-1.0], [1.0], 2000, key=key, dt=0.02, horizon=40)
    recipe = pfp.Recipe(hidden=(4,), points=256, epochs=2, warm_up=1)
    return made | {
        "projection": pfp.project(sde, made["histogram"]),
        "part": pfp.project(sde, made["histogram"], span=(0, 5)),
        "spectrum": pfp.floquet(sde, grid, 2),
        "points": pfp.monte_carlo_at(sde, grid, [0.0, 2.0], [[1.0], [-1.0]], 10**5, key=key),
        "paths": pfp.sample_paths(sde, [1.0], 1.0, paths=3, dt=0.1, key=key),
        "fit": pfp.fit_rate(made["times"], start=2),
        "angles": pfp.principal_angles(sde, grid),
        "harmonics": pfp.harmonics(made["direct"], lambda x: x[0]),
        "network": pfp.train(sde, grid.bounds, key=key, steps=300, hidden=(4,)),
        "paper_network": pfp.train(
            sde, grid.bounds, key=key, method=recipe, reference=made["histogram"]
        ),
    }


def answers(name, result):
    x = np.array([[-1.03], [0.4]])
    if isinstance(result, pfp.Density):
        found = [result(1.3, x), result.expect(lambda x: x[0] ** 2, 1.3)]
        found += [result.standard_error[2, 9]] if name == "histogram" else []
        found += [result.history["loss"]] if "network" in name else []
    else:
        found = {
            "spectrum": lambda r: [
                r.gap,
                r.errors,
                r.forward[1](1.3, x).real,
                r.backward[1](2, x).real,
            ],
            "points": lambda r: [r.times, r.states, r.values, r.standard_error],
            "paths": lambda r: [r.times, r.states],
            "times": lambda r: [r.survival(9.0), r.band(9.0), r.horizon, r.censored.sum()],
            "fit": lambda r: [r.rate, r.interval, r.prefactor(1.0), r.tv_bound(60.0)],
            "angles": lambda r: [r.angles, r.mean_weight],
            "harmonics": list,
        }[name](result)
    return np.concatenate([np.ravel(value) for value in found]).tolist()


def store(make, answers):
    warnings.simplefilter("ignore", pfp.AccuracyWarning)
    folder, results = Path(sys.argv[1]), make()
    for name, result in results.items():
        pfp.save(result, folder / f"{name}.nc", overwrite=False)
    kept = {name: answers(name, result) for name, result in results.items()}
    (folder / "answers.json").write_text(json.dumps(kept))


if __name__ == "__main__":
    store(make, answers)
