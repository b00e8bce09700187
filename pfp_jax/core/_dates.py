"""One date at a time: from NumPy, pandas, Python or ISO 8601 text to exact seconds since 1970."""

import datetime
import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pfp_jax.core._containers import is_from
from pfp_jax.core._time_units import span_of, tick_of

_EPOCH = datetime.datetime(1970, 1, 1)
_ISO_8601 = re.compile(
    r"(?P<whole>\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d)?)?)?)?)?)"
    r"((?<=:\d\d:\d\d)(?P<fraction>\.\d+))?"
    r" ?(?P<zone>Z|[-+]\d\d(:?\d\d)?)?"
)


class Instant(NamedTuple):
    seconds: Fraction
    """Since 1970 began: in UTC if there is a zone, and otherwise by the stamp's own clock."""
    zone: datetime.tzinfo | None = None

    def wall_clock(self) -> np.datetime64:
        """What a clock in the zone shows, to the second."""
        whole = np.datetime64(self.seconds // 1, "s")
        if self.zone is None:
            return whole
        return whole + np.timedelta64(self._offset() // datetime.timedelta(seconds=1), "s")

    def _offset(self) -> datetime.timedelta:
        utc = _EPOCH.replace(tzinfo=datetime.UTC) + datetime.timedelta(seconds=self.seconds // 1)
        return utc.astimezone(self.zone).utcoffset() or datetime.timedelta()

    def isoformat(self) -> str:
        text = str(self.wall_clock())
        if nanoseconds := self.seconds % 1 * 10**9 // 1:
            text += f".{nanoseconds:09d}".rstrip("0")
        if self.zone is None:
            return text
        return text + (str(datetime.timezone(self._offset())).removeprefix("UTC") or "+00:00")


def instant_of(name: str, value: Any) -> Instant | None:
    """None if the value is no date. A day, a month or a pandas period stands for its start."""
    if isinstance(value, str):
        return _parse(name, value)
    if is_from("pandas", value, "Period"):
        value = value.start_time
    if is_from("pandas", value, "Timestamp"):  # it keeps nanoseconds beyond Python's fields
        return Instant(_seconds(name, value.to_datetime64()), value.tzinfo)
    if isinstance(value, np.datetime64):
        return Instant(_seconds(name, value))
    if isinstance(value, datetime.datetime):
        offset = value.utcoffset()
        elapsed = value.replace(tzinfo=None) - _EPOCH - (offset or datetime.timedelta())
        return Instant(span_of(name, elapsed).amount, None if offset is None else value.tzinfo)
    if isinstance(value, datetime.date):
        return Instant(span_of(name, value - _EPOCH.date()).amount)
    return None


def _seconds(name: str, date: np.datetime64) -> Fraction:
    if tick_of(name, date.dtype).in_months:
        date = date.astype("datetime64[D]")
    return int(date.astype(np.int64)) * tick_of(name, date.dtype).amount


def _parse(name: str, text: str) -> Instant:
    """Only ISO 8601, since in other forms the day and the month cannot be told apart."""
    refusal = ValueError(
        f"`{name}` holds the text {str(text)!r}, which is not an ISO 8601 date such as "
        f"'2020-03-01' or '2020-03-01T12:00+01:00'. Convert it first, with pandas.to_datetime and "
        f"its `format`, or pandas.to_numeric."
    )
    match = _ISO_8601.fullmatch(text.strip())
    if match is None or (match["zone"] and len(match["whole"]) <= len("2020-03-01")):
        raise refusal
    try:
        seconds = _seconds(name, np.datetime64(match["whole"])) + Fraction(match["fraction"] or 0)
        zone = datetime.time.fromisoformat(f"00:00{match['zone'] or ''}").tzinfo
    except ValueError:
        raise refusal from None
    offset = zone.utcoffset(None) if zone else None
    return Instant(seconds - span_of(name, offset or datetime.timedelta()).amount, zone)


def in_zone(reading: Instant, zone: datetime.tzinfo | None, *, strict: bool) -> Instant:
    """The instant at which a zone's clocks show a reading that has no zone.

    Where daylight saving skips or repeats the reading, `strict` refuses it. Otherwise this is the
    first instant at which the clocks have reached it.
    """
    if zone is None:
        return reading
    import pandas  # slow to load, but it knows every library's kind of zone

    naive = pandas.Timestamp(reading.wall_clock())
    if strict:
        local = naive.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    else:
        local = naive.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    if local is pandas.NaT:
        raise ValueError(
            f"`origin` {naive} is skipped or repeated when the clocks change in {zone}. Give its "
            f"offset from UTC too, as in '{naive.isoformat()}+01:00'."
        )
    return Instant(_seconds("origin", local.to_datetime64()) + reading.seconds % 1, zone)
