"""Lengths of time as exact fractions, and the `unit` in which a model counts time."""

import datetime
import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np


class Span(NamedTuple):
    """A length of time."""

    amount: Fraction
    in_months: bool = False
    """Whether `amount` counts calendar months, which have no fixed length. If not, seconds."""


_CODES = {
    "Y": Span(Fraction(12), in_months=True),
    "M": Span(Fraction(1), in_months=True),
    "W": Span(Fraction(7 * 86400)),
    "D": Span(Fraction(86400)),
    "h": Span(Fraction(3600)),
    "m": Span(Fraction(60)),
    "s": Span(Fraction(1)),
    "ms": Span(Fraction(1, 10**3)),
    "us": Span(Fraction(1, 10**6)),
    "ns": Span(Fraction(1, 10**9)),
    "ps": Span(Fraction(1, 10**12)),
    "fs": Span(Fraction(1, 10**15)),
    "as": Span(Fraction(1, 10**18)),
}
"""NumPy's codes for the resolution of a date or a duration."""
_ABBREVIATIONS = {"y": "Y", "w": "W", "d": "D", "H": "h", "S": "s", "µs": "us", "μs": "us"}
_WORDS = {
    "year": "Y",
    "yr": "Y",
    "month": "M",
    "week": "W",
    "day": "D",
    "hour": "h",
    "hr": "h",
    "minute": "m",
    "min": "m",
    "second": "s",
    "sec": "s",
    "millisecond": "ms",
    "microsecond": "us",
    "nanosecond": "ns",
}
_MULTIPLE_AND_NAME = re.compile(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)?\s*([^\W\d]+)\s*")


def tick_of(name: str, dtype: np.dtype) -> Span:
    """What one count of a datetime64 or a timedelta64 stands for."""
    code, multiple = np.datetime_data(dtype)
    if code == "generic":
        raise ValueError(
            f"`{name}` has the dtype {dtype}, with no resolution. Give it one, as in "
            f"np.timedelta64(1, 'D')."
        )
    return Span(multiple * _CODES[code].amount, _CODES[code].in_months)


def span_of(name: str, duration: np.timedelta64 | datetime.timedelta) -> Span:
    """The length of one NumPy, pandas or Python duration."""
    if hasattr(duration, "to_timedelta64"):  # pandas keeps nanoseconds beyond Python's fields
        duration = duration.to_timedelta64()
    if isinstance(duration, np.timedelta64):
        tick = tick_of(name, duration.dtype)
        return Span(int(duration.astype(np.int64)) * tick.amount, tick.in_months)
    return Span(Fraction(duration // datetime.timedelta(microseconds=1), 10**6))


def read_unit(unit: Any) -> Span:
    """The length of one unit of the model's time."""
    span = None
    if isinstance(unit, np.timedelta64 | datetime.timedelta):
        span = span_of("unit", unit)
    elif isinstance(unit, str) and (match := _MULTIPLE_AND_NAME.fullmatch(unit)):
        multiple, name = match.groups()
        code = _WORDS.get(name.lower().removesuffix("s")) or _ABBREVIATIONS.get(name, name)
        if code in _CODES:
            span = Span(Fraction(multiple or 1) * _CODES[code].amount, _CODES[code].in_months)
    if span is None or span.amount <= 0:
        raise ValueError(
            f"`unit` must be a positive length of time, such as 'D', 'h', 'min', 's', 'ms', "
            f"'365.25D' or a timedelta, but got {unit!r}. It is what t = 1 means in the model."
        )
    return span
