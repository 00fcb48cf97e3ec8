"""What delimited text and worksheets share: untyped cells, typed and tidied by people."""

import re
import unicodedata
from abc import abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import (
    ELSE,
    EMPTY,
    ID_FIELDS,
    Chunk,
    Mapping,
    Mask,
    Table,
    renamed,
    truth,
)
from freshrank.files.columns.layout import Layout, Row
from freshrank.files.report import Report

PADDING = " \t\r\n\0\u00a0\u2007\u202f\u3000\ufeff"
# How databases, R, pandas and spreadsheets write an empty cell.
_NOTHING = ["", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "\\N"]
_NO_VALUE = [*_NOTHING, "NaN", "nan"]
_NO_ID = [*_NO_VALUE, "#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!"]
_EMPTY = {"title": [""], "rating": _NOTHING, "timestamp": [*_NOTHING, "NaT"]}
_ODD_SPACE = "[\u00a0\u2007\u202f]"
_MAX_RESPELT = 100_000
_SNIFFED_ROWS = 200
_TOTAL = ("total", "totals", "grand total", "sum")


def sample(rows: Iterable[Row]) -> list[Row]:
    """The first rows that are not blank, trimmed."""
    found = []
    for line, cells in rows:
        if any(trimmed := [cell.strip(PADDING) for cell in cells]):
            found.append((line, trimmed))
        if len(found) == _SNIFFED_ROWS:
            break
    return found


class Grid(Table):
    """Trims cells, and drops blank rows, repeats of the header and a closing row of totals."""

    def __init__(self, layout: Layout, report: Report) -> None:
        self.layout, self._report = layout, report
        self.names, self.unnamed_rows = layout.names, layout.unnamed_rows
        self.respelt: dict[str, str] = {}
        if layout.title_rows:
            report.note(f"The rows start on line {layout.first_line}, below a title.")

    @abstractmethod
    def raw_chunks(self, mapping: Mapping) -> Iterator[Chunk]:
        """The rows below the header, as text with no nulls."""

    def chunks(self, mapping: Mapping) -> Iterator[Chunk]:
        held = None  # One chunk is held back, since only the last can end in totals.
        for raw in self.raw_chunks({**mapping, "first": 0}):
            chunk = self._tidy(raw, mapping)
            if not len(chunk) and not chunk.broken:
                continue
            if held is not None:
                yield held
            held = chunk
        if held is not None:
            yield self._without_totals(held)

    def _tidy(self, chunk: Chunk, mapping: Mapping) -> Chunk:
        blank, header = np.ones(len(chunk), bool), np.ones(len(chunk), bool)
        for field, position in mapping.items():
            cells = pc.utf8_trim(chunk.cells[field], PADDING)
            if field in ("title", "categories"):
                cells = _composed(cells)
            if is_id := field.partition(ELSE)[0] in (*ID_FIELDS, "type"):
                cells = self._as_they_look(cells)
            if blank.any():
                blank &= truth(pc.equal(cells, EMPTY))
            if header.any():
                header &= truth(pc.equal(cells, pa.scalar(self.names[position], pa.string())))
            nothing = _EMPTY.get(field, _NO_ID if is_id else _NO_VALUE)
            empty = pc.is_in(cells, pa.array(nothing, pa.string()))
            chunk.cells[field] = pc.if_else(empty, None, cells) if empty.true_count else cells
        if blank.any():
            blank &= truth(pc.equal(pc.utf8_trim(chunk.cells["first"], PADDING), ""))
        return _keep(chunk, ~(blank | header))

    def _as_they_look(self, ids: pa.Array) -> pa.Array:
        """Nobody can see a no-break space, or that an accent is stored apart from its letter."""
        if not pc.string_is_ascii(ids).false_count:
            return ids
        odd = pc.unique(ids.filter(pc.match_substring_regex(ids, rf"{_ODD_SPACE}|\pM"))).to_pylist()
        plain = {text: unicodedata.normalize("NFC", re.sub(_ODD_SPACE, " ", text)) for text in odd}
        plain = {written: text for written, text in plain.items() if written != text}
        if len(self.respelt) < _MAX_RESPELT:
            self.respelt |= {text: written for written, text in plain.items()}
        return renamed(ids, plain)

    def _without_totals(self, chunk: Chunk) -> Chunk:
        if not len(chunk):
            return chunk
        last = {field: cells[-1].as_py() for field, cells in chunk.cells.items()}
        if last["first"].strip(PADDING + ":").lower() in _TOTAL and None in last.values():
            self._report.note(f"Line {chunk.lines[-1]} holds totals, and was left out.")
            return _keep(chunk, chunk.lines != chunk.lines[-1])
        return chunk


def _composed(cells: pa.Array) -> pa.Array:
    """Text with each accent joined to its letter; macOS may store the two apart."""
    if not pc.string_is_ascii(cells).false_count:
        return cells
    if not pc.match_substring_regex(cells, r"\pM").true_count:
        return cells
    return pa.array([unicodedata.normalize("NFC", cell) for cell in cells.to_pylist()], pa.string())


def _keep(chunk: Chunk, rows: Mask) -> Chunk:
    if rows.all():
        return chunk
    cells = {field: column.filter(rows) for field, column in chunk.cells.items()}
    return Chunk(chunk.lines[rows], cells, chunk.broken)
