"""Tells the columns of a table with no header by what they hold."""

import re
from collections.abc import Callable

from freshrank.files.cells.table import Mapping
from freshrank.files.cells.time_shapes import looks_like_date
from freshrank.files.columns.names import Fields, asked_columns
from freshrank.files.options import ReadOptions
from freshrank.files.report import BadFileError
from freshrank.store.records.vocabulary import meaning

# A column with no name is taken for ratings only if its numbers stay within this.
_LARGEST_SCALE = 100

NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]+)?")
_EPOCH = re.compile(
    r"([3-9][0-9]{8}|[1-3][0-9]{9})([0-9]{3})?([.,][0-9]+)?|[1-9]\.[0-9]+[eE]\+?(0?[89]|1[12])"
)
_FINER_EPOCH = re.compile(r"1[0-9]{15}([0-9]{3})?")
_COMPACT_DATE = re.compile(r"(19|20)[0-9]{2}[01][0-9][0-3][0-9]([0-9]{6})?")
_FRACTION = re.compile(r"[0-9]{1,2}[.,][0-9]")


def mostly(cells: list[str], test: Callable[[str], object]) -> bool:
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2


def _is_type_word(word: str) -> bool:
    return meaning(word) is not None


def map_content(
    rows: list[list[str]], names: list[str], fields: Fields, options: ReadOptions
) -> Mapping:
    """Chooses the columns of a table with no header by what they hold and where they stand."""
    mapping = asked_columns(names, fields, options)
    columns = [[cell for cell in column if cell] for column in zip(*rows, strict=True)]

    def take(field: str, test: Callable[[str], object]) -> None:
        if field in mapping or options.column(field):
            return
        for position, cells in enumerate(columns):
            if position not in mapping.values() and mostly(cells, test):
                mapping[field] = position
                return

    if "title" in fields.names:
        take("item", bool)
        take("title", bool)
        take("categories", lambda cell: not (NUMBER.fullmatch(cell) or looks_like_date(cell)))
        return mapping
    take("timestamp", looks_like_date)
    take("type", _is_type_word)
    take("user", bool)
    take("item", bool)
    take("timestamp", _is_numeric_time)
    if not fields.released:
        take("timestamp", _FINER_EPOCH.fullmatch)
    take("rating", _is_rating)
    if sum(map(bool, columns)) == len(mapping) + 1:
        take("type", re.compile(r"[^\W\d][\w-]*").fullmatch)
    for field in fields.required:
        if field in mapping and not options.column(field) and len(names) > 2:
            cells = columns[mapping[field]]
            timelike = "timestamp" not in mapping and mostly(cells, _EPOCH.fullmatch)
            if timelike or mostly(cells, _FRACTION.fullmatch):
                raise BadFileError(
                    f"has no header, and column {mapping[field] + 1} ({cells[0]!r}) may not hold "
                    f"{field} ids; number the columns with --user-column and --item-column"
                )
    return mapping


def _is_numeric_time(cell: str) -> bool:
    digits = re.sub(r"[,.'\s](?=[0-9]{3}\b)", "", cell)
    return bool(_EPOCH.fullmatch(cell) or _EPOCH.fullmatch(digits) or _COMPACT_DATE.fullmatch(cell))


def _is_rating(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) and abs(float(cell.replace(",", "."))) <= _LARGEST_SCALE
