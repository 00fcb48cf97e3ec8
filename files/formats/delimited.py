"""CSV, TSV and `::` files."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa

from freshrank.files.cells.table import ESSENTIAL, Chunk, Mapping, Table
from freshrank.files.columns.layout import Layout, Row, guessed_layout, named_layout
from freshrank.files.columns.names import Fields
from freshrank.files.formats.baskets import Baskets, refuse_baskets
from freshrank.files.formats.dialect import FENCE, Dialect, Parsed
from freshrank.files.formats.grid import PADDING, Grid, sample
from freshrank.files.formats.text import MAX_ROW_BYTES, Text, count_lines
from freshrank.files.options import ReadOptions
from freshrank.files.platforms.events import BASKETS
from freshrank.files.report import NO_ROWS, BadFileError, Report

# In order of preference: a title in a `::` file may hold commas, as may 4,5 between semicolons.
_FORMATS = {"::": "'::' text", "\t": "TSV", ";": "CSV (;)", ",": "CSV", "|": "CSV (|)"}
_SPELT = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_SEP_LINE = re.compile(rb'"?sep=([^\r\n"])"?[ ,;\t]*[\r\n]', re.IGNORECASE)
_SAMPLE_LINES = 400


def open_delimited(text: Text, fields: Fields, options: ReadOptions, report: Report) -> Table:
    start = next(text.line_blocks())[1]
    dialect, layout = _sniff(start, fields, options)
    report.format = _FORMATS.get(dialect.delimiter, f"text split by {dialect.delimiter!r}")
    if layout is None:
        first_line = 2 if _SEP_LINE.match(start) else 1
        return Baskets(text, dialect, first_line, with_users=options.user_column == "1")
    return Delimited(text, dialect, layout, report)


class Delimited(Grid):
    def __init__(self, text: Text, dialect: Dialect, layout: Layout, report: Report) -> None:
        self._text, self._dialect, self.fraction_read = text, dialect, text.fraction_read
        super().__init__(layout, report)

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
            block = self._dialect.unescaped(block)
            fast = self._dialect.columns(block, line, len(self.names), set(mapping.values()))
            if fast and not (final and fast.unfinished):
                cells = {name: fast.table[str(at)].combine_chunks() for name, at in mapping.items()}
                chunk, rest = Chunk(fast.lines, cells), fast.unfinished
            else:
                parsed = self._dialect.rows(block, line, final=final)
                chunk, rest = self._chunk(parsed, mapping), parsed.unfinished
            if rest:
                rest_line = line + count_lines(block) - count_lines(rest)
            yield chunk

    def _chunk(self, parsed: Parsed, mapping: Mapping) -> Chunk:
        """Rows may lack cells that they can do without, and may have extra ones that are empty."""
        width = len(self.names)
        needed = max((at for role, at in mapping.items() if role in ESSENTIAL), default=0) + 1
        lines, rows, broken = [], [], parsed.broken
        # Where rows may end in an empty cell, one more may come of a delimiter inside a cell.
        ends = [cells[-1] for _, cells in parsed.rows if len(cells) == width]
        trailing = "" not in ends or len(ends) < len(parsed.rows) / 2
        for line, cells in parsed.rows:
            if needed <= len(cells) <= width or (
                trailing and len(cells) > width and not "".join(cells[width:]).strip(PADDING)
            ):
                lines.append(line)
                rows.append(cells if len(cells) >= width else cells + [""] * (width - len(cells)))
            elif (text := "".join(cells).strip(PADDING)) and not FENCE.fullmatch(text):
                cause = f"has {len(cells)} of the table's {width} cells"
                if len(cells) > width:
                    cause = (
                        f"has {len(cells)} cells, not {width}; quote cells that hold a delimiter"
                    )
                broken.add(line, self._dialect.delimiter.join(cells), cause)
        columns = {
            field: pa.array([row[position] for row in rows], pa.string())
            for field, position in mapping.items()
        }
        return Chunk(np.array(lines, np.int64), columns, broken)


def _sniff(block: bytes, fields: Fields, options: ReadOptions) -> tuple[Dialect, Layout | None]:
    """The delimiter that shows a header, or else the one that gives the most even rows.

    There is no layout if each line is a basket.
    """
    candidates, skip = [*_FORMATS, " "], 0
    if declared := _SEP_LINE.match(block):
        candidates, skip = [declared[1].decode()], 1
    if options.delimiter:
        candidates = [_SPELT.get(options.delimiter.lower(), options.delimiter)]
        if re.search('["\r\n\0]', candidates[0]):
            raise BadFileError("--delimiter cannot hold a quote or a line end; try ',' or tab")
    head = b"".join(block.splitlines(keepends=True)[skip:_SAMPLE_LINES])
    samples = {
        dialect.delimiter: sample(dialect.rows(dialect.unescaped(head), 1 + skip, final=True).rows)
        for dialect in map(Dialect, candidates)
    }
    ranked = sorted(filter(samples.get, candidates), key=lambda d: -_evenness(samples[d], d))
    if not ranked:
        raise BadFileError(NO_ROWS)
    # Baskets are uneven, so theirs is the first delimiter that many lines have.
    split = {d: sum(len(cells) > 1 for _, cells in samples[d]) for d in candidates}
    first = next((d for d in candidates if split[d] > len(samples[d]) / 4), ranked[0])
    if options.platform == BASKETS.name:
        return Dialect(first), None
    for delimiter in ranked:
        if (delimiter != " " or delimiter == ranked[0]) and (
            layout := named_layout(samples[delimiter], fields, options)
        ):
            return Dialect(delimiter), layout
    best = ranked[0]
    refuse_baskets(samples[first], fields, options)
    if len(candidates) > 1 and not _evenness(samples[best], best) and not options.item_column:
        raise BadFileError(
            "is not a table: no delimiter splits its lines into columns; give --delimiter, "
            "or use CSV, TSV, JSON, NDJSON, Parquet or xlsx"
        )
    return Dialect(best), guessed_layout(samples[best], fields, options)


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
