"""CSV, TSV and `::` files.

Arrow parses each block in which every line is one full row. It cannot say on which line a row
stood, so any other block goes through the `csv` module, which can.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from store.files.columns import Fields
from store.files.grid import PADDING, Grid, sample
from store.files.layout import Layout, Row, guessed_layout, named_layout
from store.files.options import ReadOptions
from store.files.report import BadFileError, BadRow, Report
from store.files.table import Chunk, Mapping, broken_row
from store.files.text import MAX_ROW_BYTES, Text, count_lines

# In order of preference: a title in a `::` file may hold commas, as may 4,5 between semicolons.
_FORMATS = {"::": "'::' text", "\t": "TSV", ";": "CSV (;)", ",": "CSV", "|": "CSV (|)"}
_SPELT = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_SEP_LINE = re.compile(rb'"?sep=([^\r\n"])"?[ ,;\t]*[\r\n]', re.IGNORECASE)
_FENCE = re.compile(r"```\w*\s*")
_SAMPLE_LINES = 400
# Both parsers split on one byte, so this one stands in for a longer delimiter.
_UNIT_SEPARATOR = "\x1f"

csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_BYTES))


@dataclass
class _Parsed:
    rows: list[Row]
    broken: list[BadRow]
    # The last lines, if they end inside a quoted cell that the next block may close.
    unfinished: bytes = b""


class _Dialect:
    """How lines split into cells. Only a delimiter of one byte goes with quotes."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self.quoted = len(delimiter.encode()) == 1

    def rows(self, block: bytes, line: int, *, final: bool) -> _Parsed:
        lines = [raw.decode() for raw in block.splitlines(keepends=True)]
        if not self.quoted:
            split = (text.rstrip("\r\n").split(self.delimiter) for text in lines)
            return _Parsed(list(enumerate(split, line)), [])
        parsed, start = _Parsed([], []), 0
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

    def _add_line(self, text: str, line: int, parsed: _Parsed) -> None:
        try:
            cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [text]
        if cells and cells[-1].endswith(("\r", "\n")):
            parsed.broken.append(broken_row(line, text, "opens a quote that is never closed"))
        else:
            parsed.rows.append((line, cells))

    def columns(self, block: bytes, width: int, wanted: set[int]) -> pa.Table | None:
        """The block's columns, or None unless each of its lines is one row of `width` cells."""
        delimiter = self.delimiter
        if not self.quoted:
            if _UNIT_SEPARATOR.encode() in block:
                return None
            block = block.replace(delimiter.encode(), _UNIT_SEPARATOR.encode())
            delimiter = _UNIT_SEPARATOR
        elif b'"' in block and (f'{delimiter} "'.encode() in block or block.startswith(b' "')):
            return None
        if delimiter == " " and b"  " in block:
            return None
        # A quote left open swallows this extra row, and so shows in the count.
        block += (delimiter * (width - 1) + "end\n").encode()
        names = [str(position) for position in wanted]
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(block),
                arrow_csv.ReadOptions(
                    column_names=list(map(str, range(width))),
                    block_size=len(block) + 1,
                    use_threads=False,
                ),
                arrow_csv.ParseOptions(delimiter=delimiter, quote_char=self.quoted and '"'),
                arrow_csv.ConvertOptions(
                    include_columns=names,
                    column_types=dict.fromkeys(names, pa.string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table.slice(0, len(table) - 1) if len(table) == count_lines(block) else None


class Delimited(Grid):
    def __init__(self, text: Text, fields: Fields, options: ReadOptions, report: Report) -> None:
        self._text = text
        self._dialect, layout = _sniff(next(text.line_blocks())[1], fields, options)
        delimiter = self._dialect.delimiter
        report.format = _FORMATS.get(delimiter, f"text split by {delimiter!r}")
        super().__init__(layout, report)

    def fraction_read(self) -> float:
        return self._text.fraction_read()

    def raw_chunks(self, mapping: Mapping) -> Iterator[Chunk]:
        rest, rest_line = b"", 0
        for line, block in chain(self._text.line_blocks(), [(0, b"")]):
            final = not block or len(rest) > MAX_ROW_BYTES
            if rest:
                line, block, rest = rest_line, rest + block, b""
            elif (above := self.layout.first_line - line) > 0:
                line, block = line + above, b"".join(block.splitlines(keepends=True)[above:])
            if not block:
                continue
            table = self._dialect.columns(block, len(self.names), set(mapping.values()))
            if table is not None:
                cells = {field: table[str(at)].combine_chunks() for field, at in mapping.items()}
                yield Chunk(np.arange(line, line + len(table)), cells)
                continue
            parsed = self._dialect.rows(block, line, final=final)
            rest = parsed.unfinished
            rest_line = line + count_lines(block) - count_lines(rest)
            yield self._chunk(parsed, mapping)

    def _chunk(self, parsed: _Parsed, mapping: Mapping) -> Chunk:
        """Rows may lack cells that are not used, and may have extra cells that are empty."""
        width, needed = len(self.names), max(mapping.values()) + 1
        lines, rows, broken = [], [], parsed.broken
        for line, cells in parsed.rows:
            if needed <= len(cells) <= width or (
                len(cells) > width and not "".join(cells[width:]).strip(PADDING)
            ):
                lines.append(line)
                rows.append(cells)
            elif (text := "".join(cells).strip(PADDING)) and not _FENCE.fullmatch(text):
                cause = f"has {len(cells)} of the table's {width} cells"
                if len(cells) > width:
                    cause = (
                        f"has {len(cells)} cells, not {width}; quote cells that hold a delimiter"
                    )
                broken.append(broken_row(line, self._dialect.delimiter.join(cells), cause))
        columns = {
            field: pa.array([row[position] for row in rows], pa.string())
            for field, position in mapping.items()
        }
        broken.sort(key=lambda row: row.line)
        return Chunk(np.array(lines, np.int64), columns, broken)


def _sniff(block: bytes, fields: Fields, options: ReadOptions) -> tuple[_Dialect, Layout]:
    """The delimiter that shows a header, or else the one that gives the most even rows."""
    candidates, skip = [*_FORMATS, " "], 0
    if declared := _SEP_LINE.match(block):
        candidates, skip = [declared[1].decode()], 1
    if options.delimiter:
        candidates = [_SPELT.get(options.delimiter.lower(), options.delimiter)]
        if re.search('["\r\n\0]', candidates[0]):
            raise BadFileError("--delimiter cannot hold a quote or a line end; try ',' or tab")
    head = b"".join(block.splitlines(keepends=True)[skip:_SAMPLE_LINES])
    samples = {
        delimiter: sample(_Dialect(delimiter).rows(head, 1 + skip, final=True).rows)
        for delimiter in candidates
    }
    ranked = sorted(filter(samples.get, candidates), key=lambda d: -_evenness(samples[d], d))
    if not ranked:
        raise BadFileError("holds no rows; check the export that made it")
    for delimiter in ranked:
        if (delimiter != " " or delimiter == ranked[0]) and (
            layout := named_layout(samples[delimiter], fields, options)
        ):
            return _Dialect(delimiter), layout
    best = ranked[0]
    if len(candidates) > 1 and not _evenness(samples[best], best) and not options.item_column:
        raise BadFileError(
            "is not a table: no delimiter splits its lines into columns; give --delimiter, "
            "or use CSV, TSV, JSON, NDJSON, Parquet or xlsx"
        )
    return _Dialect(best), guessed_layout(samples[best], fields, options)


def _evenness(rows: list[Row], delimiter: str) -> float:
    """The share of rows that have the usual number of cells, if that is more than one."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    share = count / len(rows)
    if delimiter == " ":
        # Prose splits at spaces too, so ask for a narrow table with numbers in it.
        numbers = any(cell.isdigit() for _, cells in rows for cell in cells)
        return 0.25 if numbers and width <= 5 and share > 0.9 else 0
    return share if share >= 0.3 else 0
