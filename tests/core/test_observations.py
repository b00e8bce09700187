"""The intake of records, against times worked out by hand."""

import datetime as dt
import subprocess
import sys
from fractions import Fraction
from zoneinfo import ZoneInfo

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pfp_jax.core._observations import read_observations
from pfp_jax.core._stamps import read_stamps

TEXT = ["2020-03-01", None, "2020-02-01", "2021-01-01"]
DAYS = [60, np.nan, 31, 366]
INDEX = pd.DatetimeIndex(TEXT)
NAIVE = [text and dt.datetime.fromisoformat(text) for text in TEXT]
TOKYO = INDEX.tz_localize("Asia/Tokyo")


def model_time(*arguments, **options):
    stamps = read_stamps(*arguments, **options)
    return float(stamps.start) + stamps.elapsed


DATES = {
    **{code: np.array(TEXT, f"M8[{code}]") for code in "M D h 15m s ms us ns".split()},
    "masked": np.ma.masked_array(np.array([t or "1900" for t in TEXT], "M8[D]"), [0, 1, 0, 0]),
    "scalars": [np.datetime64(text or "NaT") for text in TEXT],
    "text": TEXT,
    "text array": np.array([text or "" for text in TEXT]),
    "text column": pd.Series(TEXT, dtype="string"),
    "datetime": NAIVE,
    "date": [date and date.date() for date in NAIVE],
    "index": INDEX,
    "series": pd.Series(INDEX),
    "categories": pd.Series(INDEX).astype("category"),
    "timestamps": list(INDEX),
    "periods": INDEX.to_period("M"),
    "xarray": xr.DataArray(INDEX),
    "zoned index": TOKYO,
    "zoned series": pd.Series(TOKYO),
    "zoned array": TOKYO.array,
    "zoned objects": TOKYO.to_numpy(),
    "zoned xarray": xr.DataArray(np.zeros(4), {"time": TOKYO}).time,
    "zoned text": [text and f"{text}T00:00+09:00" for text in TEXT],
}


@pytest.mark.parametrize("dates", DATES.values(), ids=DATES)
def test_dates_count_from_the_start_of_the_earliest_year(dates):
    np.testing.assert_array_equal(model_time(dates, "D"), DAYS)
    np.testing.assert_array_equal(model_time(dates, "12h", "2020-02-01"), [58, np.nan, 0, 670])
    np.testing.assert_array_equal(model_time(dates, "M"), [2, np.nan, 1, 12])
    with pytest.raises(ValueError, match="Pass `unit`"):
        read_stamps(dates)


@pytest.mark.parametrize(
    "durations",
    [
        np.array([60, "NaT", 31, 366], "m8[D]"),
        pd.to_timedelta(DAYS, unit="D"),
        list(pd.to_timedelta(DAYS, unit="D")),
        [dt.timedelta(60), None, dt.timedelta(31), np.timedelta64(366 * 24, "h")],
    ],
)
def test_durations_count_from_zero(durations):
    np.testing.assert_array_equal(model_time(durations, "days"), DAYS)
    np.testing.assert_array_equal(model_time(durations, "D", dt.timedelta(1)) + 1, DAYS)


@pytest.mark.parametrize(
    "unit",
    ["6h", "0.25D", "360 min", dt.timedelta(hours=6), np.timedelta64(6, "h"), pd.Timedelta("6h")],
)
def test_ways_to_write_a_unit(unit):
    np.testing.assert_array_equal(model_time(INDEX, unit) / 4, DAYS)


def test_months_and_years_are_counted_exactly():
    np.testing.assert_array_equal(model_time(np.array([6, 18], "m8[M]"), "Y"), [0.5, 1.5])
    np.testing.assert_array_equal(model_time(np.array(["1999", "2001"], "M8[Y]"), "D"), [0, 731])


@pytest.mark.parametrize("as_given", [lambda d: d, lambda d: list(d.to_pydatetime())])
def test_a_change_of_the_clocks_leaves_time_even(as_given):
    hours = pd.date_range("2021-01-01", periods=8760, freq="h", tz=ZoneInfo("Australia/Sydney"))
    np.testing.assert_array_equal(model_time(as_given(hours), "h"), np.arange(8760))
    assert read_stamps(as_given(hours), "h").settings["origin"] == "2021-01-01T00:00:00+11:00"
    assert model_time(as_given(hours), "h", origin="2021-01-01T00:00Z")[0] == -11


def test_an_origin_taken_from_the_stamps():
    for dates in (INDEX, TOKYO, DATES["xarray"]):
        assert model_time(dates, "h", dates[0])[0] == 0
    with pytest.raises(ValueError, match="lost its time zone"):
        read_stamps(DATES["zoned xarray"], "h", DATES["zoned xarray"][0])


def test_no_digit_is_lost_and_nothing_overflows():
    late = np.datetime64("2020-12-31T23:59:59", "ns") + np.arange(4)
    for dates in (late, list(pd.DatetimeIndex(late)), late.astype(str)):
        np.testing.assert_allclose(read_stamps(dates, "ns", "0001-01-01").phases(4.0) * 4, range(4))
    np.testing.assert_array_equal(read_stamps(2**62 + np.arange(4)).phases(4.0) * 4, range(4))
    days = (dt.date(2250, 1, 1) - dt.date(1700, 1, 1)).days
    np.testing.assert_array_equal(model_time(np.array(["1700", "2250"], "M8[ns]"), "D"), [0, days])
    mixed = [np.datetime64("1500"), np.datetime64("2000-01-01", "ns")]
    assert model_time(mixed, "D")[1] == (dt.date(2000, 1, 1) - dt.date(1500, 1, 1)).days
    assert read_stamps(np.array([7], "M8[as]"), "s").start == Fraction(7, 10**18)


def test_the_calendar_of_a_climate_model():
    pytest.importorskip("cftime")
    dates = xr.DataArray(xr.date_range("2000-03-01", periods=3, freq="YS-MAR", calendar="360_day"))
    np.testing.assert_array_equal(model_time(dates, "D"), [60, 420, 780])
    np.testing.assert_array_equal(model_time(dates, "360D", "2000-03-01"), [0, 1, 2])
    np.testing.assert_array_equal(model_time(dates, "360D", dates[1]), [-1, 0, 1])


@pytest.mark.parametrize(
    ("times", "unit", "origin", "message"),
    [
        ([1.0, 2.0], "D", None, "`unit` applies to dates"),
        ([1.0, 2.0], None, "2020-01-01", "`origin` applies to dates"),
        ([1.0, np.inf], None, None, "`times` must be finite"),
        ([1j, 2.0], None, None, "only real numbers"),
        ([None, np.nan], None, None, "every entry is a gap"),
        ([], None, None, "it is empty"),
        ([[1.0], [1.0, 2.0]], None, None, "not a rectangular"),
        ([NAIVE[0], 3.0], "D", None, "only dates"),
        ([NAIVE[0], TOKYO[0]], "D", None, "mixes dates that have a time zone"),
        (["01/02/2020"], "D", None, "not an ISO 8601 date"),
        (["2020-02-30"], "D", None, "not an ISO 8601 date"),
        (["2020-02-03"], "Y", None, "ambiguous.*365.2425D"),
        (np.array([1], "m8[D]"), "M", None, "ambiguous"),
        (np.array([1], "m8[M]"), "D", None, "no fixed length"),
        (np.array([1], "m8[D]"), "D", "2020-01-01", "`origin` must be a duration"),
        (INDEX, "MS", None, "`unit` must be"),
        (INDEX, "0D", None, "`unit` must be"),
        (INDEX, 86400, None, "`unit` must be"),
        (INDEX, "D", 2020, "`origin` must be one date"),
        (INDEX, "D", pd.NaT, "`origin` must be one date"),
        (INDEX, "D", TOKYO[0], "`origin` has a time zone"),
        (INDEX.tz_localize("Europe/Oslo"), "D", "2020-03-29T02:30", "skipped or repeated"),
    ],
)
def test_stamps_that_cannot_be_read(times, unit, origin, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_stamps(times, unit, origin)


ROWS = np.array([[1, 2], [np.nan, 4], [5, 6]])


@pytest.mark.parametrize(
    "states",
    [
        ROWS,
        jnp.asarray(ROWS),
        [[1, 2], [None, 4], (5.0, 6)],
        np.ma.masked_equal([[1, 2], [-9, 4], [5, 6]], -9),
        list(np.ma.masked_equal([[1, 2], [-9, 4], [5, 6]], -9)),
        pd.DataFrame(ROWS),
        pd.DataFrame(ROWS).convert_dtypes(),
        xr.DataArray(ROWS.T, dims=("axis", "time")),
        xr.Dataset({"a": ("time", ROWS[:, 0]), "b": ("time", ROWS[:, 1])}),
    ],
)
def test_states_keep_their_gaps_in_any_container(states):
    record = read_observations(xr.DataArray([0.0, 1.0, np.nan], dims="time"), states, 2)
    np.testing.assert_array_equal(record.states, ROWS)
    assert record.gaps.tolist() == [False, True, True]


def test_scalar_states_of_several_records():
    members = xr.DataArray(ROWS, {"time": [0, 1, 2]}, ("time", "member"))
    for times, states in ((members.time, members), (pd.Series([0, 1, 2], dtype="Int64"), ROWS.T)):
        record = read_observations(times, states, 1)
        np.testing.assert_array_equal(record.states[..., 0], ROWS.T)
        np.testing.assert_array_equal(record.stamps.elapsed, [[0, 1, 2]] * 2)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (np.array([1j, 2]), "imaginary part"),
        (["1.5", "2"], "column of text"),
        (pd.Series([1.0, "n/a"]), "column of text"),
        (INDEX[2:], "column of dates"),
        ([np.nan, None], "Every sample is a gap"),
    ],
)
def test_states_that_cannot_be_read(states, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_observations([0.0, 1.0], states, 1)


@pytest.mark.slow
def test_numpy_dates_do_not_load_pandas():
    script = (
        "import sys, numpy; from pfp_jax.core._observations import read_observations;"
        "read_observations(numpy.array([1], 'M8[D]'), [1.0], 1, unit='D');"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
