"""xlsx workbooks. A row's number in its sheet stands in for its line."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import msgspec
import numpy as np
import pyarrow as pa

from freshrank.files.cells.table import Chunk, Mapping
from freshrank.files.columns.layout import Layout, Row, guessed_layout, named_layout
from freshrank.files.columns.names import Fields
from freshrank.files.formats.baskets import refuse_baskets
from freshrank.files.formats.grid import Grid, sample
from freshrank.files.formats.source import BLOCK_BYTES, Source
from freshrank.files.options import ReadOptions
from freshrank.files.report import NO_ROWS, BadFileError, Report, listing

# The converter may use this much, and a multiple of the workbook's unpacked size.
_BASE_MEMORY_BYTES = 512 << 20
_MEMORY_PER_BYTE = 6
_DAMAGED = "the workbook is damaged, or has stray cells far outside its table; save it as CSV"

_decode = msgspec.msgpack.Decoder(tuple[str, int, list[msgspec.Raw]]).decode
_decode_column = msgspec.msgpack.Decoder(list[str]).decode


class Workbook(Grid):
    """The first sheet with a known header, or else the longest."""

    def __init__(
        self, source: Source, fields: Fields, options: ReadOptions, report: Report
    ) -> None:
        report.format = "xlsx"
        self._dump = source.temporary_file()
        _convert(source, self._dump)
        size = self._dump.tell()
        self.fraction_read = lambda: self._dump.tell() / size
        samples: dict[str, list[Row]] = {}
        for name, line, columns in self._frames():
            if not samples.get(name):
                rows = map(list, zip(*map(_decode_column, columns), strict=True))
                samples[name] = sample(enumerate(rows, line))
        samples = {name: rows for name, rows in samples.items() if rows}
        self._sheet, layout = _choose(samples, fields, options)
        if len(samples) > 1:
            report.note(
                f"Only the sheet {self._sheet!r} was read, of {listing(list(samples))}; "
                "--sheet chooses another."
            )
        super().__init__(layout, report)

    def raw_chunks(self, mapping: Mapping) -> Iterator[Chunk]:
        for name, line, columns in self._frames():
            if name == self._sheet:
                above = max(self.layout.first_line - line, 0)
                cells = {
                    field: pa.array(_decode_column(columns[position])[above:], pa.string())
                    for field, position in mapping.items()
                }
                yield Chunk(np.arange(len(cells["first"])) + line + above, cells)

    def _frames(self) -> Iterator[tuple[str, int, list[msgspec.Raw]]]:
        self._dump.seek(0)
        while length := self._dump.read(4):
            yield _decode(self._dump.read(int.from_bytes(length)))


def _choose(
    samples: dict[str, list[Row]], fields: Fields, options: ReadOptions
) -> tuple[str, Layout]:
    if not samples:
        raise BadFileError(NO_ROWS)
    names = list(samples)
    if options.sheet:
        names = [name for name in names if name.casefold() == options.sheet.casefold()]
        if not names:
            raise BadFileError(
                f"--sheet {options.sheet!r} matches no sheet; choose from {listing(list(samples))}"
            )
    named = {name: named_layout(samples[name], fields, options) for name in names}
    layouts = {name: layout for name, layout in named.items() if layout}
    if layouts:
        # An orders sheet has an item column too, so for items prefer the sheet with titles.
        name = max(layouts, key=lambda name: "title" in fields.known(layouts[name].names))
        return name, layouts[name]
    name = max(names, key=lambda name: len(samples[name]))
    refuse_baskets(samples[name], fields, options, "save it as CSV, and ")
    return name, guessed_layout(samples[name], fields, options)


def _convert(source: Source, dump: IO[bytes]) -> None:
    with source.zip() as archive:
        size = sum(member.file_size for member in archive.infolist())
    source.check_size(size)
    program = Path(__file__).with_name("sheet_dump.py")
    memory = _BASE_MEMORY_BYTES + _MEMORY_PER_BYTE * size
    os.lseek(source.file.fileno(), 0, os.SEEK_SET)
    with subprocess.Popen(
        [sys.executable, "-P", str(program), str(memory)],
        stdin=source.file,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as converter:
        try:
            while converter.stdout and (block := converter.stdout.read(BLOCK_BYTES)):
                source.check_size(dump.tell() + len(block))
                dump.write(block)
        except BaseException:
            converter.kill()
            raise
    if converter.returncode:
        raise BadFileError(_DAMAGED)
