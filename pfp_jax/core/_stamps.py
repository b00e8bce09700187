"""Turning a record's stamps (numbers, dates or durations) into the model's time."""

import datetime
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Integer, Shaped

from pfp_jax.core._containers import as_masked, as_pandas_if_extended, is_from, is_missing, is_real
from pfp_jax.core._dates import Instant, in_zone, instant_of
from pfp_jax.core._time_units import Span, read_unit, span_of, tick_of

_BLANKS = ("", "nat", "nan")
"""How a missing date is written as text."""


class Stamps(NamedTuple):
    """The times `start + elapsed`, in the model's unit.

    The start is exact and is kept apart, so that a distant origin costs the intervals no digits.
    """

    start: Fraction
    elapsed: Float[np.ndarray, "*shape"]
    """NaN at a gap."""
    rounding: float
    """The spacing of the floating-point numbers that held or now hold the stamps."""
    settings: dict[str, str]
    """For dates and durations, the `unit` and the `origin` that were used."""

    def phases(self, period: float) -> Float[np.ndarray, "*shape"]:
        """Time over the period, modulo 1."""
        return (float(self.start % Fraction(period)) + self.elapsed % period) / period % 1


class _Ticks(NamedTuple):
    """Dates or durations, exactly: each is `counts` times a `tick` from a fixed zero."""

    counts: Shaped[np.ndarray, " n"]
    """NumPy's integers, or Python's fractions."""
    tick: Span
    are_dates: bool
    zone: datetime.tzinfo | None = None
    """That of the earliest date."""

    @property
    def earliest(self) -> Fraction:
        return Fraction(self.counts.min(keepdims=True).item()) * self.tick.amount


def read_stamps(times: Any, unit: Any = None, origin: Any = None) -> Stamps:
    """Numbers are the model's time already. Dates and durations count `unit`s from `origin`."""
    times, zone = _without_zone(times)
    array = as_masked("times", times)
    if array.dtype.kind in "UST":
        array = np.ma.masked_array(array.data.astype(str).astype(object), array.mask)
    present = ~array.mask
    if array.dtype.kind == "O":
        blank = [isinstance(v, str) and v.strip().lower() in _BLANKS for v in array.data.flat]
        present = present & ~np.reshape(blank, array.shape).astype(bool)
    values = array.data[present]
    if not values.size:
        raise ValueError("`times` holds no time: it is empty, or every entry is a gap.")

    if values.dtype.kind in "biuf" or (values.dtype.kind == "O" and all(map(is_real, values))):
        stamps = _from_numbers(values, unit, origin)
    elif values.dtype.kind == "O" and all(is_from("cftime", v, "datetime") for v in values):
        stamps = _from_model_calendar(values, unit, origin)
    else:
        stamps = _from_ticks(_as_ticks(values, zone), unit, origin)
    elapsed = np.full(array.shape, np.nan)
    elapsed[present] = stamps.elapsed
    return stamps._replace(elapsed=elapsed)


def _without_zone(times: Any) -> tuple[Any, datetime.tzinfo | None]:
    """A pandas column of zoned dates as NumPy's dates in UTC, which is far faster to read."""
    times = as_pandas_if_extended(times)
    if not is_from("pandas", getattr(times, "dtype", None), "DatetimeTZDtype"):
        return times, None
    import pandas

    return pandas.DatetimeIndex(times).tz_convert(None).to_numpy(), times.dtype.tz


def _rounding(values: Float[np.ndarray, " n"]) -> float:
    return float(np.spacing(np.abs(values).max()))


def _since_least(counts: Integer[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    if counts.dtype.kind == "O":
        return (counts - counts.min()).astype(float)
    # Unsigned, since two int64 can be further apart than an int64 holds.
    return (counts.astype(np.uint64) - counts.min(keepdims=True).astype(np.uint64)).astype(float)


def _from_numbers(values: np.ndarray, unit: Any, origin: Any) -> Stamps:
    for name, given in (("unit", unit), ("origin", origin)):
        if given is not None:
            raise ValueError(
                f"`{name}` applies to dates and durations, but `times` holds plain numbers, which "
                f"are the model's time already. Leave `{name}` out, and shift or scale `times`."
            )
    if values.dtype.kind in "iu":
        elapsed = _since_least(values)
        return Stamps(Fraction(int(values.min())), elapsed, _rounding(elapsed), {})
    if values.dtype.kind != "f":
        values = values.astype(float)
    if not np.isfinite(values).all():
        raise ValueError("`times` must be finite. Write NaN for a sample that has no time.")
    return Stamps(Fraction(0), values.astype(float), _rounding(values), {})


def _as_ticks(values: np.ndarray, zone: datetime.tzinfo | None) -> _Ticks:
    if values.dtype.kind == "M" and tick_of("times", values.dtype).in_months:
        values = values.astype("datetime64[D]")
    if values.dtype.kind in "mM":
        are_dates = values.dtype.kind == "M"
        return _Ticks(values.astype(np.int64), tick_of("times", values.dtype), are_dates, zone)

    if all(isinstance(value, np.timedelta64 | datetime.timedelta) for value in values):
        spans = [span_of("times", value) for value in values]
        if len({span.in_months for span in spans}) > 1:
            raise ValueError("`times` mixes months or years with fixed durations. Use one kind.")
        counts = np.array([span.amount for span in spans], object)
        return _Ticks(counts, Span(Fraction(1), spans[0].in_months), are_dates=False)

    instants = []
    for value in values:
        if (instant := instant_of("times", value)) is None:
            raise TypeError(
                f"`times` must hold only real numbers, only dates or only durations, but holds "
                f"{value!r}. Convert its entries to one of these kinds."
            )
        instants.append(instant)
    if len({instant.zone is None for instant in instants}) > 1:
        raise ValueError(
            "`times` mixes dates that have a time zone with dates that have none, so their order "
            "is unknown. Give every date its zone."
        )
    counts = np.array([instant.seconds for instant in instants], object)
    return _Ticks(counts, Span(Fraction(1)), True, instants[counts.argmin()].zone)


def _from_ticks(ticks: _Ticks, unit: Any, origin: Any) -> Stamps:
    if unit is None:
        raise ValueError(
            f"`times` holds {'dates' if ticks.are_dates else 'durations'}, but the model's time is "
            f"a plain number. Pass `unit`, the length of t = 1: unit='D' if the period is in days, "
            f"'h' if in hours, or '365.25D' if in years."
        )
    length, settings = read_unit(unit), {"unit": str(unit)}
    if ticks.are_dates:
        date = _origin_of_dates(ticks, origin)
        zero, settings["origin"] = date.seconds, date.isoformat()
        if length.in_months:
            ticks, zero = _in_months(ticks, date, unit)
    else:
        zero = _origin_of_durations(ticks, origin)
        settings["origin"] = "0" if origin is None else str(origin)
    if length.in_months and not ticks.tick.in_months:
        raise _ambiguous(unit)
    if ticks.tick.in_months and not length.in_months:
        raise ValueError(
            f"`times` counts months or years, which have no fixed length in unit={unit!r}. Pass "
            f"unit='M' or unit='Y', or add the date that they count from."
        )
    scale = ticks.tick.amount / length.amount
    elapsed = _since_least(ticks.counts) * float(scale.numerator) / float(scale.denominator)
    return Stamps((ticks.earliest - zero) / length.amount, elapsed, _rounding(elapsed), settings)


def _ambiguous(unit: Any) -> ValueError:
    return ValueError(
        f"`unit` {unit!r} is ambiguous: months and years differ in length, so they only count "
        f"`times` and an `origin` that are all starts of months. Give the length: '365.2425D' is "
        f"the calendar's mean year, '30.436875D' its mean month, and 'min' a minute."
    )


def _origin_of_dates(ticks: _Ticks, origin: Any) -> Instant:
    if origin is None:
        year = Instant(ticks.earliest, ticks.zone).wall_clock().astype("datetime64[Y]")
        return in_zone(_given_date(year), ticks.zone, strict=False)
    date = _given_date(origin)
    if date.zone is None:
        if ticks.zone is not None and is_from("xarray", origin, "DataArray"):
            raise ValueError(
                "`origin` is one entry of an xarray array, which has lost its time zone. Take it "
                "from the index instead, as in data.indexes['time'][0]."
            )
        return in_zone(date, ticks.zone, strict=True)
    if ticks.zone is None:
        raise ValueError(
            "`origin` has a time zone but `times` has none, so they cannot be compared. Give "
            "`origin` without one, or give `times` theirs."
        )
    return date


def _scalar(origin: Any) -> Any:
    """The entry of an array with no axes, such as xarray's `data.time[0]`."""
    if is_from("xarray", origin, "DataArray") and origin.ndim == 0:
        origin = origin.values
    return origin[()] if isinstance(origin, np.ndarray) and origin.ndim == 0 else origin


def _given_date(origin: Any) -> Instant:
    origin = _scalar(origin)
    date = None if is_missing(origin) else instant_of("origin", origin)
    if date is None:
        raise ValueError(
            f"`origin` must be one date, such as '2020-01-01', since `times` holds dates, but got "
            f"{origin!r}."
        )
    return date


def _origin_of_durations(ticks: _Ticks, origin: Any) -> Fraction:
    origin = _scalar(origin)
    if origin is None:
        return Fraction(0)
    if isinstance(origin, np.timedelta64 | datetime.timedelta) and not is_missing(origin):
        span = span_of("origin", origin)
        if span.in_months == ticks.tick.in_months:
            return span.amount
    raise ValueError(
        f"`origin` must be a duration like those in `times`, or be left out, but got {origin!r}. "
        f"To count from a date, add the record's starting date to `times`."
    )


def _in_months(ticks: _Ticks, origin: Instant, unit: Any) -> tuple[_Ticks, Fraction]:
    """Dates and their origin as numbers of months, which they must all begin."""

    def month_number(seconds: Fraction) -> int:
        reading = Instant(seconds, ticks.zone).wall_clock()
        month = reading.astype("datetime64[M]")
        if seconds % 1 or month != reading:
            raise _ambiguous(unit)
        return int(month.astype(np.int64))

    distinct, which = np.unique(ticks.counts, return_inverse=True)
    months = np.array([month_number(count * ticks.tick.amount) for count in distinct.tolist()])
    counted = _Ticks(months[which], Span(Fraction(1), in_months=True), are_dates=True)
    return counted, Fraction(month_number(origin.seconds))


def _from_model_calendar(dates: np.ndarray, unit: Any, origin: Any) -> Stamps:
    """cftime's dates, as climate models write them: in years of 360 or 365 days, for instance."""
    origin, calendar = _scalar(origin), dates[0].calendar
    given = [*dates, origin] if is_from("cftime", origin, "datetime") else dates
    if any(date.calendar != calendar for date in given):
        raise ValueError("`times` and `origin` mix several calendars. Convert them to one.")
    if origin is None:
        origin = dates.min().replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    elif not is_from("cftime", origin, "datetime"):
        date = _given_date(origin)
        if date.zone is not None:
            raise ValueError("`origin` has a time zone but `times` has none. Leave it out.")
        whole = date.wall_clock().item()
        names = ("year", "month", "day", "hour", "minute", "second")
        fields = {name: getattr(whole, name) for name in names}
        origin = dates[0].replace(**fields, microsecond=int(date.seconds % 1 * 10**6))
    stamps = _from_ticks(_as_ticks(dates - origin, None), unit, None)
    return stamps._replace(
        settings=stamps.settings | {"origin": f"{origin.isoformat()} {calendar}"}
    )
