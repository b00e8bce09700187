import dataclasses
import errno
import json
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pytest
import xarray

import pfp_jax as pfp
from tests import truths
from tests.io import more_samples, samples

STORED = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("name", samples.KINDS)
def test_a_stored_file_gives_its_answers_and_saves_again(name, tmp_path):
    result = pfp.load(STORED / f"{name}.nc")
    found = samples.answers(name, result)
    expected = json.loads((STORED / "answers.json").read_text())[name]
    np.testing.assert_allclose(found, expected, rtol=1e-3 if "network" in name else 1e-9)
    pfp.save(result, tmp_path / "again.nc")
    again = pfp.load(tmp_path / "again.nc")
    assert samples.answers(name, again) == found
    assert repr(again) == repr(result)
    assert getattr(again, "settings", None) == getattr(result, "settings", None)


@pytest.mark.parametrize("name", more_samples.QUESTIONS)
def test_a_stored_file_of_a_later_kind_gives_its_answers(name):
    found = more_samples.answers(name, pfp.load(STORED / f"more/{name}.nc"))
    expected = json.loads((STORED / "more/answers.json").read_text())[name]
    np.testing.assert_allclose(found, expected, rtol=1e-3 if "network" in name else 1e-6)


def test_xarray_alone_finds_the_density_and_how_it_was_made():
    with xarray.open_dataset(STORED / "projection.nc") as dataset:
        assert dataset["density"].dims == ("t", "x0")
        assert float(dataset["density"].isel(t=0).integrate("x0")) == pytest.approx(1, abs=0.05)
        assert json.loads(dataset.attrs["settings"])["data"]["steps"] == 10**5
        assert json.loads(dataset.attrs["seed"]) == [0, 0]
        assert "jax" in json.loads(dataset.attrs["versions"])
        assert dataset.attrs["format_version"] == 1


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4"])
def test_netcdf4_masks_no_count(kind, tmp_path):
    histogram, fill = pfp.load(STORED / "histogram.nc"), netCDF4.default_fillvals[kind]
    counts = np.ones(histogram._groups.shape, kind)
    counts[0, 0, 0] = fill
    pfp.save(dataclasses.replace(histogram, _groups=counts), tmp_path / "u.nc")
    with netCDF4.Dataset(tmp_path / "u.nc") as file:
        assert not any(np.ma.is_masked(variable[...]) for variable in file.variables.values())
        assert file["counts"][0, 0, 0] == fill
    np.testing.assert_array_equal(pfp.load(tmp_path / "u.nc")._groups, counts)


def test_a_file_names_the_devices_that_made_it(tmp_path):
    pfp.save(pfp.load(STORED / "paths.nc"), tmp_path / "u.nc")
    attrs = xarray.load_dataset(tmp_path / "u.nc").attrs
    assert (attrs["backend"], attrs["device_count"]) == (jax.default_backend(), jax.device_count())


def test_walls_and_circles_survive(tmp_path):
    axes = {0: pfp.Circle(0, truths.TWO_PI), 1: pfp.Walls(0, 1)}
    sde = pfp.PeriodicSDE(
        lambda t, x: jnp.array([jnp.sin(x[0] - t), -1]), 1.0, truths.TWO_PI, 2, axes=axes
    )
    u = pfp.solve(sde, pfp.Grid([(0, truths.TWO_PI), (0, 1)], (24, 16), 8))
    pfp.save(u, tmp_path / "u.nc")
    loaded = pfp.load(tmp_path / "u.nc")
    assert loaded(0.3, [7.0, 0.01]) == u(0.3, [7.0, 0.01]) > 0
    assert pfp.mean_velocity(sde, loaded) == pfp.mean_velocity(sde, u)
    assert loaded.diagnostics == u.diagnostics


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfp_jax.AccuracyWarning")
def test_your_own_network_needs_its_code(tmp_path, key):
    def network(width=4, activation=jnp.tanh):
        return lambda inputs, key: eqx.nn.MLP(inputs, "scalar", width, 1, activation, key=key)

    recipe, path = (
        pfp.Recipe(points=128, epochs=1, warm_up=0, derivatives="forward"),
        tmp_path / "u.nc",
    )
    options = {
        "method": recipe,
        "reference": pfp.load(STORED / "histogram.nc"),
        "network": network(),
    }
    u = pfp.train(pfp.models.double_well(), [(-2, 2)], key=key, **options)
    pfp.save(u, path)
    assert pfp.load(path, network=network())(1.0, [0.5]) == u(1.0, [0.5])
    wrong = {
        "not its code": None,
        "other layers": network(5),
        "other values": network(4, jax.nn.silu),
    }
    for message, given in wrong.items():
        with pytest.raises(ValueError, match=message):
            pfp.load(path, network=given)


def test_bad_files_are_named(tmp_path):
    path, whole = tmp_path / "u.nc", (STORED / "direct.nc").read_bytes()

    def refused(message):
        with pytest.raises(ValueError, match=message):
            pfp.load(path)

    for data in (b"", b"t,x\n1,2\n"):
        path.write_bytes(data)
        refused("not a pfp-jax file")
    for size in (9, 500, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        refused("truncated or damaged")
    dataset = xarray.load_dataset(STORED / "direct.nc")
    value = dataset["density"].values[3, 9].tobytes()
    path.write_bytes(whole.replace(value, bytes(8)))
    refused("truncated or damaged")
    dataset.drop_vars("density_at_nodes").to_netcdf(path, engine="h5netcdf")
    refused("truncated or damaged")
    dataset.drop_attrs().to_netcdf(path, engine="h5netcdf")
    refused("another program wrote it")
    dataset.assign_attrs(format_version=2).to_netcdf(path, engine="h5netcdf")
    refused("format version 2, newer")


def test_a_failed_write_changes_nothing(tmp_path, monkeypatch):
    path, result = tmp_path / "u.nc", pfp.load(STORED / "paths.nc")
    path.write_text("old")
    with pytest.raises(FileExistsError, match="was not written"):
        pfp.save(result, path, overwrite=False)
    with pytest.raises(TypeError, match=r"pfp.save\(result, path\)"):
        pfp.save(path, result)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        pfp.save(result, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
