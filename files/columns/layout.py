"""Finds the table in a grid of cells: where it starts, and whether it has a header."""

import re
from collections import Counter
from dataclasses import dataclass

from freshrank.files.cells.table import ATTRIBUTE, Mapping
from freshrank.files.cells.time_shapes import looks_like_date
from freshrank.files.columns.headerless import NUMBER, mostly
from freshrank.files.columns.lines import with_lines
from freshrank.files.columns.names import Fields
from freshrank.files.columns.reading import choose
from freshrank.files.options import ReadOptions
from freshrank.files.platforms.catalogues import GENRES, MOVIELENS_HEADER
from freshrank.files.report import BadFileError

MAX_TITLE_ROWS = 30
MAX_COLUMNS = 16_384

# A row's line number and its trimmed cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """Where a table starts, and what its columns are called."""

    names: list[str]
    first_line: int
    # How many rows that are not blank stand above the table.
    title_rows: int
    unnamed_rows: list[list[str]] | None = None


def named_layout(rows: list[Row], fields: Fields, options: ReadOptions) -> Layout | None:
    """The layout under the first row that names every required column, if one does."""
    if options.header == "no":
        return None
    if not fields.released and all(_is_movielens_film(cells) for _, cells in rows):
        return Layout([*MOVIELENS_HEADER, *GENRES], rows[0][0], 0)
    widest, asked = 0, any(map(options.column, fields.names))
    for index, (_, cells) in enumerate(rows[:MAX_TITLE_ROWS]):
        mapping: Mapping = {}
        if asked or fields.known(cells[:MAX_COLUMNS]):
            names = cells[:MAX_COLUMNS] if fields.released else with_lines(cells[:MAX_COLUMNS])
            mapping = choose(names, fields, options, typed=False).mapping
        # A column that was asked for by number says nothing about this row.
        named = {
            field
            for field, position in mapping.items()
            if options.column(field) != str(position + 1) and not field.startswith(ATTRIBUTE)
        }
        # One name alone may be chance: a film called "Product", or a title such as "Movie".
        below = _filled(rows[index + 1][1]) if index + 1 < len(rows) else 0
        sure = len(named) > 1 or (named and widest < _filled(cells) >= min(below, 2))
        if sure and mapping.keys() >= set(fields.required):
            return _under_header(rows, index)
        widest = max(widest, _filled(cells))
    return None


def guessed_layout(rows: list[Row], fields: Fields, options: ReadOptions) -> Layout:
    """The layout of a table whose header is missing, or has names that are not known."""
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    usual = Counter(_filled(cells) for _, cells in rows).most_common(1)[0][0]
    start = next(index for index, (_, cells) in enumerate(rows) if _filled(cells) >= min(usual, 2))
    body = [cells for _, cells in rows[start:]]
    if options.header == "yes" or (not options.header and _is_header(body, fields, options)):
        return _under_header(rows, start)
    width = min(max(width, len(body[0])), MAX_COLUMNS)
    names = [f"#{number + 1}" for number in range(width)]
    return Layout(names, rows[start][0], start, [(row + [""] * width)[:width] for row in body])


def _is_movielens_film(cells: list[str]) -> bool:
    flags = cells[len(MOVIELENS_HEADER) :]
    return len(flags) == len(GENRES) and set(flags) <= {"0", "1"} and not cells[1].isdigit()


def _under_header(rows: list[Row], index: int) -> Layout:
    line, cells = rows[index]
    if len(cells) > MAX_COLUMNS:
        raise BadFileError(f"line {line} has over {MAX_COLUMNS:,} columns; check --delimiter")
    names = [cell or f"#{number + 1}" for number, cell in enumerate(cells)]
    return Layout(names, line + 1, index)


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _is_header(rows: list[list[str]], fields: Fields, options: ReadOptions) -> bool:
    """Whether the first row holds names: known ones, or words above columns of numbers."""
    first = rows[0][:MAX_COLUMNS]
    asked = {(options.column(field) or "").casefold() for field in fields.names}
    if any(cell.casefold() in asked for cell in first if cell and not cell.isdigit()):
        return True
    if any(NUMBER.fullmatch(cell) or looks_like_date(cell) for cell in first):
        return False
    known = fields.known(first)
    if len(known) > 1 or set(known) & set(fields.required):
        return True
    for position, cell in enumerate(first):
        below = [row[position] for row in rows[1:] if position < len(row) and row[position]]
        if cell and mostly(below, NUMBER.fullmatch):
            return True
        if cell and not re.search("[0-9]", cell) and mostly(below, re.compile("[0-9]").search):
            return True
    return False
