"""Splits a block of delimited text into cells, and tells on which line each row starts.

Arrow parses a block whose rows all have the table's width and whose quotes are in order. Any
other block goes through the `csv` module, which is slower but can say what is wrong, and where.
"""

import csv
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from freshrank.files.cells.table import Broken, Integers
from freshrank.files.columns.layout import Row
from freshrank.files.formats.text import MAX_ROW_BYTES, count_lines
from freshrank.models.arrays import U8

# Of a Markdown code block, which comes along with text that was copied from one.
FENCE = re.compile(r"```\w*\s*")
# Both parsers split on one byte, so this one stands in for a longer delimiter.
_UNIT_SEPARATOR = "\x1f"
_ESCAPED = re.compile(rb'\\(["\\])')

csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_BYTES))


@dataclass
class Parsed:
    rows: list[Row]
    broken: Broken
    # The last lines, if they end inside a quoted cell that the next block may close.
    unfinished: bytes = b""


@dataclass
class Columns:
    table: pa.Table
    lines: Integers
    unfinished: bytes


class Dialect:
    """How lines split into cells. Only a delimiter of one byte goes with quotes."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self.quoted = len(delimiter.encode()) == 1
        self._edges = np.frombuffer(delimiter.encode() + b'\r\n"', np.uint8)
        mark = re.escape(delimiter[0])
        cell = rf'(?> *+"(?:[^"]|"")*+"[^\S{mark}]*+|(?! *")[^{mark}]*+)'
        # A line whose quoted cells are followed by nothing but blanks.
        self._padded = re.compile(rf"{cell}(?:{mark}{cell})*+\s*")

    def _misplaced(self, data: U8, quotes: Integers) -> int:
        """The quotes that neither stand around a whole cell, nor are doubled in one."""
        # A block ends in a line end, which is also what stands before its first byte.
        before, after = data[quotes[::2] - 1], data.take(quotes[1::2] + 1, mode="wrap")
        return int((~np.isin(np.r_[before, after], self._edges)).sum())

    def unescaped(self, block: bytes) -> bytes:
        """With quotes doubled, if they make more sense as escaped by backslashes."""
        if not (self.quoted and b"\\" in block and b'\\"' in block):
            return block

        def faults(text: bytes) -> int:
            data = np.frombuffer(text, np.uint8)
            quotes = np.flatnonzero(data == ord('"'))
            return self._misplaced(data, quotes) + len(quotes) % 2

        if not (found := faults(block)) or found <= faults(_ESCAPED.sub(b"..", block)):
            return block
        return _ESCAPED.sub(lambda pair: pair[1].replace(b'"', b'""'), block)

    def rows(self, block: bytes, line: int, *, final: bool) -> Parsed:
        lines = [raw.decode() for raw in block.splitlines(keepends=True)]
        if not self.quoted:
            split = (text.rstrip("\r\n").split(self.delimiter) for text in lines)
            return Parsed(list(enumerate(split, line)), Broken())
        parsed, start = Parsed([], Broken()), 0
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        while start < len(lines):
            try:
                for cells in reader:
                    parsed.rows.append((line + start, cells))
                    start = reader.line_num
            except csv.Error:
                if reader.line_num == len(lines) and not final:
                    parsed.unfinished = "".join(lines[start:]).encode()
                    break
                # A stray quote must not swallow the rows below it: take each line alone.
                for index in range(start, reader.line_num):
                    self._add_line(lines[index], line + index, parsed)
                start = reader.line_num
        return parsed

    def _add_line(self, text: str, line: int, parsed: Parsed) -> None:
        try:
            cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [text]
        if cells and cells[-1].endswith(("\r", "\n")):
            parsed.broken.add(line, text, "opens a quote that is never closed")
        elif any('"' in cell for cell in cells) and not self._padded.fullmatch(text):
            parsed.broken.add(line, text, 'has a quote inside a quoted cell; write it as ""')
        else:
            parsed.rows.append((line, cells))

    def columns(self, block: bytes, line: int, width: int, wanted: set[int]) -> Columns | None:
        """The block's columns, or None unless it is regular enough for Arrow."""
        delimiter, unfinished = self.delimiter, b""
        if not self.quoted:
            if _UNIT_SEPARATOR.encode() in block:
                return None
            block = block.replace(delimiter.encode(), _UNIT_SEPARATOR.encode())
            delimiter = _UNIT_SEPARATOR
        if delimiter == " " and b"  " in block:
            return None
        data = np.frombuffer(block, np.uint8)
        ends = np.flatnonzero(data == ord("\n")) + 1
        if b"\r" in block and len(ends) != count_lines(block):
            return None
        last_lines = np.arange(len(ends))
        if self.quoted and b'"' in block:
            quotes = np.flatnonzero(data == ord('"'))
            if self._misplaced(data, quotes):
                return None
            last_lines = last_lines[quotes.searchsorted(ends) % 2 == 0]
            if not len(last_lines):
                return None
            ends = ends[last_lines]
            block, unfinished = block[: ends[-1]], block[ends[-1] :]
        starts, first_lines = np.r_[0, ends[:-1]], np.r_[0, last_lines[:-1] + 1]
        lines = line + first_lines[~np.isin(data[starts], list(b"\r\n"))]
        names = [str(position) for position in wanted]
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(block),
                arrow_csv.ReadOptions(
                    column_names=list(map(str, range(width))),
                    block_size=len(block) + 1,
                    use_threads=False,
                ),
                arrow_csv.ParseOptions(
                    delimiter=delimiter, quote_char=self.quoted and '"', newlines_in_values=True
                ),
                arrow_csv.ConvertOptions(
                    include_columns=names,
                    column_types=dict.fromkeys(names, pa.string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return Columns(table, lines, unfinished) if len(table) == len(lines) else None
