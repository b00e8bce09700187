"""A kill can only leave one of the checkpoints that a run writes; each gives the same result."""

import errno
import os
import signal

import jax
import numpy as np
import optax
import pytest

import pfp_jax as pfp
from pfp_jax._runtime import _files
from pfp_jax.coupling import _batch, _schedule
from pfp_jax.neural._objective import optimiser_digest
from pfp_jax.sampling._ensemble import Ensemble
from pfp_jax.sampling._streams import shard_count
from tests import truths

KEY, GRID = jax.random.key(0), pfp.Grid([(-3, 3)], 40, 16)
pytestmark = pytest.mark.filterwarnings("ignore::pfp_jax.AccuracyWarning")


def histogram(sde=None, **options):
    options = {"steps": 4 * 10**6, "key": KEY, "chains": 128, "x0": [0.0], "dt": 4e-4} | options
    return pfp.monte_carlo(sde or truths.forced_ou(), GRID, **options).values


def pairs(**options):
    times = pfp.coupling_times(truths.forced_ou(), [2.0], key=KEY, dt=0.01, **options)
    return np.concatenate(
        [times.times, times.weights, times._groups, [times.diagnostics["pair_steps"]]]
    )


def network(**options):
    u = pfp.train(truths.forced_ou(), [(-3, 3)], key=KEY, **options)
    return np.concatenate([u(1.0, GRID.points), u.history["loss"]])


def paper_network(**options):
    recipe = pfp.Recipe(hidden=(4,), points=256, epochs=2, warm_up=1, derivatives="forward")
    return network(
        method=recipe,
        reference=pfp.GridDensity.from_values(GRID, np.ones((16, 40)), truths.TWO_PI),
        **options,
    )


RUNS = {
    "monte carlo": histogram,
    "cohorts of pairs": lambda **options: pairs(pairs=2100 * shard_count(), **options),
    "split pairs": lambda **options: pairs(pairs=512, splitting=True, depth=1e-3, **options),
    "network": lambda **options: network(steps=300, hidden=(12,), **options),
    "paper's network": paper_network,
}


@pytest.fixture
def written(monkeypatch):
    contents, write = [], _files.write_atomically
    monkeypatch.setattr(
        _files, "write_atomically", lambda path, data: (contents.append(data), write(path, data))
    )
    return contents


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_every_checkpoint_leads_to_the_same_bits(name, tmp_path, written, monkeypatch):
    for module in (_batch, _schedule):
        monkeypatch.setattr(module, "capacity", lambda: 2048)
    monkeypatch.setattr(_schedule, "_PAUSE_SECONDS", 0.01)
    run, path = RUNS[name], tmp_path / "run"
    expected = run()
    np.testing.assert_array_equal(run(checkpoint=path, checkpoint_every=0), expected)
    states = list(dict.fromkeys(written))
    assert len(states) >= 4
    for state in [states[-2]] if "network" in name else states[:: len(states) // 2] + states[-2:]:
        path.write_bytes(state)
        written.clear()
        np.testing.assert_array_equal(run(checkpoint=path, checkpoint_every=0), expected)
    assert len(written) <= 3, "it started again instead of going on"


def test_another_run_is_refused_and_the_file_is_left_alone(tmp_path):
    path = tmp_path / "run"
    histogram(checkpoint=path)
    before = path.read_bytes()
    others = {
        "another model": {"sde": pfp.models.linear(-1.0001)},
        "seed": {"key": jax.random.key(1)},
        "steps = 4000000, but this run has 5000000": {"steps": 5e6},
        "dt": {"dt": None},
    }
    for message, options in others.items():
        with pytest.raises(ValueError, match=f"was made with {message}"):
            histogram(checkpoint=path, **options)
    with pytest.raises(ValueError, match="function = monte_carlo"):
        network(checkpoint=path)
    assert path.read_bytes() == before
    path.write_bytes(before[:-9])
    with pytest.raises(ValueError, match="damaged"):
        histogram(checkpoint=path)
    with pytest.raises(OSError, match="cannot be written"):
        histogram(checkpoint=tmp_path / "missing/run")


def test_optimisers_are_told_apart_by_what_they_do():
    rates = [optax.cosine_decay_schedule(1e-3, steps) for steps in (500, 500, 501)]
    first, same, other = (optimiser_digest(optax.adam(rate), np.ones(3, "f")) for rate in rates)
    assert first == same != other


@pytest.mark.slow
def test_ctrl_c_saves_first(tmp_path, monkeypatch, written):
    path, advance = tmp_path / "run", Ensemble._next_schedule

    def interrupt_while_counting(self, count, tags):
        if tags is not None and not self.interrupted:
            type(self).interrupted = True
            signal.raise_signal(signal.SIGINT)
        return advance(self, count, tags)

    monkeypatch.setattr(Ensemble, "_next_schedule", interrupt_while_counting)
    monkeypatch.setattr(Ensemble, "interrupted", False, raising=False)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            histogram(checkpoint=path)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    with np.load(path) as saved:
        assert 0 < saved["counting/counts"].sum() < 2 * 10**6
    np.testing.assert_array_equal(histogram(checkpoint=path), histogram())


def test_a_full_disk_leaves_the_last_checkpoint_good(tmp_path, monkeypatch, written):
    path, sync = tmp_path / "run", os.fsync

    def fill_up(descriptor):
        if len(written) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.warns(RuntimeWarning, match="No space left"):
        found = histogram(checkpoint=path, checkpoint_every=0)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [written[2]]
    monkeypatch.undo()
    np.testing.assert_array_equal(histogram(checkpoint=path), found)
