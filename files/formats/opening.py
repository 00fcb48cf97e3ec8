"""Opens a file's bytes as a table, whichever format they have."""

import re
from collections.abc import Iterator
from contextlib import ExitStack

from freshrank.files.cells.table import Chunk, Mapping, Table
from freshrank.files.columns.headerless import map_content
from freshrank.files.columns.lines import Lines, holders
from freshrank.files.columns.names import EVENT_FIELDS, RELEASED_EVENT_FIELDS, Fields
from freshrank.files.columns.reading import Reading, check_mapping, choose
from freshrank.files.formats.archive import Archive
from freshrank.files.formats.delimited import open_delimited
from freshrank.files.formats.json_records import JsonRecords, is_json
from freshrank.files.formats.parquet import Parquet
from freshrank.files.formats.source import Source
from freshrank.files.formats.text import Text, encoding_if_needed
from freshrank.files.formats.workbook import Workbook
from freshrank.files.options import CatalogueOptions, ReadOptions
from freshrank.files.report import BadFileError, Report

_MARKUP = re.compile(rb"\s*<(!doctype|html|\?xml|table)", re.IGNORECASE)


class _Empty(Table):
    open_ended = True

    def __init__(self, report: Report) -> None:
        self.names, report.encoding = [], None
        report.note("The file is empty.")

    def chunks(self, mapping: Mapping) -> Iterator[Chunk]:
        return iter(())

    def fraction_read(self) -> float:
        return 1


class Opener:
    def __init__(self, fields: Fields, options: ReadOptions, max_bytes: int | None) -> None:
        self._fields, self._options, self._max_bytes = fields, options, max_bytes

    def open(self, source: Source, report: Report, stack: ExitStack) -> Table:
        wrappers = ["gzip"] * source.gzipped
        if (container := source.container()) in ("zip", "tar") and not self._fields.released:
            catalogue = "user" not in self._fields.names
            archive = Archive(source, self._max_bytes, stack)
            source = archive.pick(self._options.member, self._fit, catalogue, report)
            wrappers = ["gzip"] * source.gzipped + [container, *wrappers]
        table = self._table(source, report, stack)
        report.format = " in ".join(filter(None, [report.format, *wrappers]))
        return table

    def reading(self, table: Table, passed_over: frozenset[int] = frozenset()) -> Reading:
        """How to read the table, without some of its columns."""
        fields, options = self._fields, self._options
        if table.unnamed_rows is None:
            names = ["" if at in passed_over else name for at, name in enumerate(table.names)]
            return choose(names, fields, options, typed=table.typed)
        found = map_content(table.unnamed_rows, table.names, fields, options)
        return Reading(fields.platforms[-1], {f: found[f] for f in fields.names if f in found})

    def is_as_released(self, table: Table, reading: Reading) -> bool:
        """Whether version 1 takes the same events from the table."""
        released = Opener(RELEASED_EVENT_FIELDS, self._options, None)
        if self._fields is not EVENT_FIELDS or reading.platform.orders or reading.platform.sparse:
            return False
        details = ("value", "basket", "via", "price")
        ours = {role: at for role, at in reading.mapping.items() if role not in details}
        return ours == released.reading(table).mapping

    def _fit(self, source: Source) -> tuple[bool, int]:
        with ExitStack() as stack:
            table = self._table(source, Report(), stack)
            mapping = self.reading(table).mapping
        if table.names:
            check_mapping(mapping, table.names, self._fields, self._options)
        told = mapping.keys() & self._fields.names.keys()
        # A column of items alone is no catalogue: any table of events has one.
        return table.unnamed_rows is None and len(told) > 1, len(told)

    def _table(self, source: Source, report: Report, stack: ExitStack) -> Table:
        table = self._flat(source, report, stack)
        if self._fields is not EVENT_FIELDS:
            return table
        if "item" not in RELEASED_EVENT_FIELDS.known(list({*table.names} - {*table.objects})):
            table.flatten()
            # In JSON, the first list may come late.
            if (table.open_ended or holders(table.names)) and (lines := Lines(table)).are_lists:
                return lines
        return table

    def _flat(self, source: Source, report: Report, stack: ExitStack) -> Table:
        fields, options, container = self._fields, self._options, source.container()
        if container == "parquet":
            return Parquet(source, self._max_bytes, report)
        if container == "xlsx":
            return Workbook(source, fields, options, self._max_bytes, report, stack)
        if container != "text":
            raise BadFileError("is an archive; unpack it")
        encoding = options.encoding
        if encoding and isinstance(options, CatalogueOptions):
            encoding = encoding_if_needed(source, encoding)
        text = Text(source, encoding, report)
        if not (head := next(text.blocks())).strip():
            if any(block.strip() for block in text.blocks()):
                raise BadFileError("starts with a long blank; check the export that made it")
            return _Empty(report)
        if _MARKUP.match(head):
            raise BadFileError("is HTML or XML; use CSV, TSV, JSON, NDJSON, Parquet or xlsx")
        if is_json(head):
            return JsonRecords(text, head, report)
        return open_delimited(text, fields, options, report)
