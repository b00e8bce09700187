import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pfp_jax.core._transitions import read_transitions


def test_an_unsorted_dated_record_is_paired_across_gaps_and_a_leap_day():
    dates = pd.to_datetime(["2020-03-01", "2020-02-28", None, "2020-03-04", "2020-03-02"])
    series = pd.Series([2.0, 1.0, 7.0, 3.0, np.nan], dates)
    array = xr.DataArray(series.to_numpy(), {"time": dates})
    for given in (series.index, series), (array.time, array), (list(dates), list(series)):
        record = read_transitions(*given, 1, unit="D")
        assert record.times.tolist() == [58, 60, 63]
        assert record.states[:, 0].tolist() == [1, 2, 3]
        assert (record.durations.tolist(), record.gaps) == ([2, 3], 2)
        assert record.describe(0) == "observation 1 (t=58, x=1)"


def test_no_transition_joins_two_records():
    stacked = read_transitions([0, 1, 3], np.arange(12.0).reshape(2, 3, 2), 2)
    assert (stacked.ends.tolist(), stacked.durations.tolist()) == ([1, 2, 4, 5], [1, 2, 1, 2])
    dates = [pd.date_range("2021-01-01", periods=3), pd.date_range("2020-12-30", periods=2)]
    ragged = read_transitions(dates, [[1, 2, 3], [4, 5]], 1, unit="D")
    assert ragged.times.tolist() == [366, 367, 368, 364, 365]  # from one origin
    assert ragged.ends.tolist() == [1, 2, 4]
    assert "observation 1 of record 1" in ragged.describe(4)


@pytest.mark.parametrize(
    ("times", "states", "message"),
    [
        ([0, 1, 1], [1, 2, 3], "repeated stamps: observation 2 .* observation 1"),
        ([0, 1], pd.DataFrame({"x": ["warm", "cold"]}), "column of text"),
        ([0, 1], [1, np.nan], "too few samples"),
        ([0, 1], [1, np.inf], "observation 1"),
    ],
)
def test_a_faulty_record_is_named(times, states, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_transitions(times, states, 1)
