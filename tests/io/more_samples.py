"""As `samples`, for the kinds that joined format 1 after its first release.

`python -m tests.io.more_samples FOLDER` stores them with their answers.
"""

import jax
import jax.numpy as jnp
import numpy as np

import pfp_jax as pfp
from tests.io.samples import store

X = np.array([[-0.53], [0.4]])
QUESTIONS = {
    "named": lambda u: [u(1.3, X), u.to_xarray()["depth"]],
    "walled": lambda u: [u(1.3, X), u.diagnostics["firing_rate"]],
    "spikes": lambda paths: [paths.states, np.nan_to_num(paths.spike_times, posinf=0)],
    "average": lambda a: [a.mean, a.standard_error, a.at(1.3)],
    "evolution": lambda flow: [flow(1.3, X), flow.mass(1.3)],
    "passage": lambda p: [p.mean, p.variance, p.survival(2.0), p.mean_from(0.2, X)],
    "correlation": lambda c: [c.values, c.errors],
    "power_spectrum": lambda s: [s.values, s.lines, s.signal_to_noise],
    "cycle": lambda cycle: [cycle.work, cycle.heat],
    "estimate": lambda rate: [float(rate), rate.error],
    "sweep": lambda found: [found["value"], found["a"]],
    "model_fit": lambda fit: [fit.estimates, fit.covariance, fit.aic],
    "network_4d": lambda u: [u(1.3, np.tile(X, 4)), u.expect(lambda x: x**2, 1.3, samples=2**10)],
}


def _model(rate=1.0, dim=1, **options):
    return pfp.PeriodicSDE(lambda t, x: jnp.sin(t) / 2 - rate * x, 1.0, 2 * np.pi, dim, **options)


def _position(x):
    return x[0]


def make():
    sde, key, grid = _model(), jax.random.key(0), pfp.Grid([(-4, 4)], 32, 8)
    neuron = _model(axes={0: pfp.Walls(-np.inf, 1.0, absorbing="high", reset=0.0)})
    below, u = pfp.Grid([(-4, 1)], 40, 8), pfp.solve(sde, grid)
    record = pfp.sample_paths(sde, [0.0], 40.0, key=key, dt=0.05, save_every=20)
    return {
        "named": pfp.solve(_model(names=["depth"]), grid),
        "walled": pfp.solve(neuron, below),
        "spikes": pfp.sample_paths(neuron, [0.0], 8.0, key=key, paths=2, dt=0.05, save_every=20),
        "average": pfp.average(sde, _position, key=key, steps=10**6),
        "evolution": pfp.evolve(sde, lambda x: jnp.exp(-x @ x), 2.0, grid=grid, tolerance=0.01),
        "passage": pfp.first_passage(
            neuron, lambda x: jnp.exp(-9 * x @ x), grid=below, tolerance=0.01
        ),
        "correlation": pfp.correlation(sde, _position, [0.0, 1.0], grid=grid),
        "power_spectrum": pfp.power_spectrum(sde, _position, [0.0, 1.0], grid=grid),
        "cycle": pfp.work_and_heat(sde, u, lambda t, x: (x[0] - jnp.sin(t)) * x[0] / 2),
        "estimate": pfp.entropy_production(sde, u),
        "sweep": pfp.sweep(lambda a: a**2, a=[1.0, 2.0]),
        "model_fit": pfp.fit_model(_model, {"rate": 0.5}, record.times, record.states[0]),
        "network_4d": pfp.train(_model(dim=4), [(-2, 2)] * 4, key=key, steps=200, hidden=(4,)),
    }


def answers(name, result):
    return np.concatenate([np.ravel(value) for value in QUESTIONS[name](result)]).tolist()


if __name__ == "__main__":
    store(make, answers)
