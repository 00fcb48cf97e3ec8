"""Opens a file's bytes as a table, whichever format they have."""

import re
from functools import partial

from freshrank.files.cells.table import Table
from freshrank.files.columns.layout import read_columns
from freshrank.files.columns.lines import Lines, holders
from freshrank.files.columns.names import EVENT_FIELDS, Fields, has_own_item
from freshrank.files.columns.reading import check_mapping
from freshrank.files.formats.archive import Archive
from freshrank.files.formats.delimited import open_delimited
from freshrank.files.formats.json_records import JsonRecords, is_json
from freshrank.files.formats.parquet import Parquet
from freshrank.files.formats.source import Source
from freshrank.files.formats.text import Text
from freshrank.files.formats.workbook import Workbook
from freshrank.files.options import ReadOptions
from freshrank.files.report import BadFileError, Report

_MARKUP = re.compile(rb"\s*<(!doctype|html|\?xml|table)", re.IGNORECASE)


def open_table(source: Source, fields: Fields, options: ReadOptions, report: Report) -> Table:
    wrappers = ["gzip"] * source.gzipped
    if (container := source.container()) in ("zip", "tar"):
        fit = partial(_fit, fields, options)
        source = Archive(source).pick(options.member, fit, fields is not EVENT_FIELDS, report)
        wrappers = ["gzip"] * source.gzipped + [container, *wrappers]
    table = _flat(source, fields, options, report)
    report.format = " in ".join(filter(None, [report.format, *wrappers]))
    if fields is EVENT_FIELDS and not has_own_item({*table.names} - {*table.objects}):
        table.flatten()
        # In JSON, the first list may come late.
        if (table.open_ended or holders(table.names)) and (lines := Lines(table)).are_lists:
            return lines
    return table


def _fit(fields: Fields, options: ReadOptions, source: Source) -> tuple[bool, int]:
    table = open_table(source, fields, options, Report())
    mapping = read_columns(table, fields, options).mapping
    if table.names:
        check_mapping(mapping, table.names, fields, options)
    told = mapping.keys() & fields.names.keys()
    # A column of items alone is no catalogue: any table of events has one.
    return table.unnamed_rows is None and len(told) > 1, len(told)


def _flat(source: Source, fields: Fields, options: ReadOptions, report: Report) -> Table:
    if (container := source.container()) == "parquet":
        return Parquet(source, report)
    if container == "xlsx":
        return Workbook(source, fields, options, report)
    text = Text(source, options, report)
    if not (head := next(text.blocks())).strip():
        if any(block.strip() for block in text.blocks()):
            raise BadFileError("starts with a long blank; check the export that made it")
        report.encoding = None
        report.note("The file is empty.")
        return JsonRecords(text, head, Report())  # which has no rows, and needs no columns
    if _MARKUP.match(head):
        raise BadFileError("is HTML or XML; use CSV, TSV, JSON, NDJSON, Parquet or xlsx")
    if is_json(head):
        return JsonRecords(text, head, report)
    return open_delimited(text, fields, options, report)
