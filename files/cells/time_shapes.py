"""The spellings of a time.

A shape is a time with every digit replaced by 0, such as `00 Jan 0000 0:00 PM`. A file has few
shapes, so each is parsed once, to learn where its digits stand, and NumPy then reads the rows.
"""

import re
from functools import lru_cache
from typing import NamedTuple

INVALID, NUMBER, GROUPED_NUMBER, DATE, EITHER_ORDER = range(5)
PARTS = ("year", "month", "day", "hour", "minute", "second", "fraction", "zone_h", "zone_m")
MAX_TIME_BYTES = 64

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


def looks_like_date(cell: str) -> bool:
    return len(cell) <= MAX_TIME_BYTES and parse_shape(re.sub("[0-9]", "0", cell)).kind >= DATE
