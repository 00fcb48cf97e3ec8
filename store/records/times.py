"""The spellings of a time, whichever way it arrives.

A shape is a time with every digit replaced by 0, such as `00 Jan 0000 0:00 PM`.
"""

import contextlib
import re
from datetime import UTC, datetime, timedelta, timezone
from functools import lru_cache
from typing import Any, NamedTuple

from freshrank.store.records.events import EPOCH, LATEST_US, MICROSECOND, OUT_OF_RANGE, FieldError

INVALID, NUMBER, GROUPED_NUMBER, DATE, EITHER_ORDER = range(5)
PARTS = ("year", "month", "day", "hour", "minute", "second", "fraction", "zone_h", "zone_m")
MAX_TIME_BYTES = 64
# As seconds this would be the year 5138; as milliseconds it is 1973.
MILLISECONDS_FROM = 1e11
MICROSECONDS_FROM = MILLISECONDS_FROM * 1e3
_ZEROED = str.maketrans("123456789", "000000000")
_SEND = "send ISO 8601 such as 2026-01-05T10:00:00Z, or epoch seconds or milliseconds"

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>0000|00)"
_CLOCK = (
    r"(?P<hour>00?)(?:[:.](?P<minute>00)(?:[:.](?P<second>00)(?:[.,](?P<fraction>0+))?)?)?"
    r" *(?P<half>[ap]\.?m\.?)?"
)
_ZONE = r" *(?:z|utc|gmt)? *(?:(?P<sign>[-+])(?P<zone_h>00?)(?::?(?P<zone_m>00))?)?(?: utc)?"
_TIME = rf"(?:(?:t|,? +(?:at )?|[_:]){_CLOCK}{_ZONE})?"
_SPELLINGS = [
    re.compile(_WEEKDAY + spelling)
    for spelling in (
        rf"(?P<year>0000)[-/.] ?(?P<month>00?)[-/.] ?(?P<day>00?){_TIME}",
        # Day and month in either order; the first is called `day` until the file settles it.
        rf"(?P<either>)(?P<day>00?)[-/.] ?(?P<month>00?)[-/.] ?{_YEAR}{_TIME}",
        rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_YEAR}{_TIME}",
        rf"{_NAME}[-/ ]+{_DAY},?[-/ ]{_YEAR}{_TIME}",
        rf"{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)",
        rf"(?P<year>0000)[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}",
        rf"(?P<year>0000)[年년] ?(?P<month>00?)[月월] ?(?P<day>00?)[日일](?: ?{_CLOCK})?",
        r"(?P<year>0000)(?P<month>00)(?P<day>00)[t ]"
        rf"(?P<hour>00):?(?P<minute>00):?(?P<second>00)?(?:\.(?P<fraction>0+))?{_ZONE}",
    )
]
_NUMBER = re.compile(r"-?0+([.,]0+)?(e[-+]?0+)?")
_GROUPED_NUMBER = re.compile(r"0{1,3}([,.'\s]000){2,}")


class Shape(NamedTuple):
    kind: int = INVALID
    named_month: int = 0
    # 0 on a 24-hour clock, 1 for AM, 2 for PM.
    half: int = 0
    zone_sign: int = 1
    # For each of PARTS, its offset in bytes and its number of digits.
    spans: tuple[tuple[int, int], ...] = ((0, 0),) * len(PARTS)


@lru_cache(maxsize=4096)
def parse_shape(shape: str) -> Shape:
    if _NUMBER.fullmatch(shape.lower()):
        return Shape(NUMBER)
    if _GROUPED_NUMBER.fullmatch(shape):
        return Shape(GROUPED_NUMBER)
    simple = re.sub(r"\s", " ", shape.lower())
    found = next(filter(None, (spelling.fullmatch(simple) for spelling in _SPELLINGS)), None)
    if not found:
        return Shape()
    groups = found.groupdict()
    if "name" in groups and groups["name"] not in _MONTH_NUMBERS:
        return Shape()
    spans = tuple(
        (len(shape[: found.start(part)].encode()), min(len(groups[part]), 6))
        if groups.get(part)
        else (0, 0)
        for part in PARTS
    )
    return Shape(
        EITHER_ORDER if "either" in groups else DATE,
        _MONTH_NUMBERS.get(groups.get("name", ""), 0),
        " ap".index((groups.get("half") or " ")[0]),
        -1 if groups.get("sign") == "-" else 1,
        spans,
    )


def from_epoch(number: Any) -> Any:
    """Microseconds from epoch seconds or milliseconds: of one number, or of an array."""
    return number * (1_000_000 - 999_000 * (number >= MILLISECONDS_FROM))


def full_year(year: Any, digits: Any) -> Any:
    return year + (digits == 2) * (1900 + 100 * (year < 70))


def hour_of_day(hour: Any, half: Any) -> Any:
    return hour + ((half > 0) & (hour <= 12)) * (hour % 12 + 12 * (half - 1) - hour)


def _micros(moment: datetime) -> int:
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - EPOCH) // MICROSECOND


def _from_number(number: float) -> float:
    """As seconds, a date such as 20260105 would be in 1970."""
    if 1970_01_01 <= number < 2100_00_00 or 1970_01_01e6 <= number < 2100_00_00e6:
        digits = f"{number:.0f}".ljust(14, "0")
        with contextlib.suppress(ValueError):
            return _micros(datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}"))
    return number if number >= MICROSECONDS_FROM else float(from_epoch(number))


def _from_text(text: str) -> float:
    if not text[:9].isdigit():  # Python would take the ninth digit of a number for the T
        with contextlib.suppress(ValueError):
            return _micros(datetime.fromisoformat(text))
    shape = parse_shape(text.translate(_ZEROED)) if len(text) <= MAX_TIME_BYTES else Shape()
    if shape.kind == NUMBER:
        return _from_number(float(text))
    data = text.encode()
    cells = [data[start : start + length] for start, length in shape.spans]
    year, month, day, hour, minute, second, _, zone_h, zone_m = (int(c or 0) for c in cells)
    if shape.kind == EITHER_ORDER and day != month and day <= 12:
        if month <= 12:
            raise FieldError("timestamp", f"may have the day or the month first; {_SEND}")
        day, month = month, day
    date = full_year(year, len(cells[0])), month + shape.named_month, day
    clock = hour_of_day(hour, shape.half), minute, second, int(cells[6].ljust(6, b"0"))
    zone = timezone(shape.zone_sign * timedelta(hours=zone_h, minutes=zone_m))
    return _micros(datetime(*date, *clock, zone))


def parse_timestamp(value: object) -> int:
    """One time in microseconds. It is in UTC unless it says otherwise."""
    try:
        if isinstance(value, str):
            micros = _from_text(value.strip())
        elif isinstance(value, int | float) and not isinstance(value, bool):
            micros = _from_number(value)
        else:
            raise ValueError
    except FieldError:
        raise
    except (ValueError, OverflowError):
        raise FieldError("timestamp", f"is not a time; {_SEND}") from None
    if not 0 <= micros < LATEST_US:
        raise FieldError("timestamp", OUT_OF_RANGE)
    return round(micros)
