"""Checks a whole file, and keeps its good rows in a temporary file."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import pyarrow as pa

from freshrank.files.cells.table import Table
from freshrank.files.checked import CheckedFile, Findings
from freshrank.files.columns.layout import read_columns
from freshrank.files.columns.names import EACH, EVENT_FIELDS, ITEM_FIELDS, Fields
from freshrank.files.columns.reading import check_mapping
from freshrank.files.formats.opening import open_table
from freshrank.files.formats.parquet import BATCH_ROWS
from freshrank.files.formats.source import open_source
from freshrank.files.options import ReadOptions
from freshrank.files.report import SAMPLE_ROWS, BadFileError, FileTooLargeError, Report, listing
from freshrank.files.rows import sense
from freshrank.files.rows.events import EventRows
from freshrank.files.rows.items import ItemRows, item_records
from freshrank.models.errors import FreshrankError
from freshrank.store.records.events import MAX_ID_BYTES, records

_DEFAULTS = ReadOptions()


def _read(
    fields: Fields,
    path: Path,
    options: ReadOptions = _DEFAULTS,
    *,
    name: str | None = None,
    max_bytes: int | None = None,
    max_id_bytes: int = MAX_ID_BYTES,
    progress: Callable[[float], None] = lambda _: None,
) -> CheckedFile:
    """Checks a file. Raises `BadFileError` or `FileTooLargeError`.

    `name` stands for the path in messages, `max_bytes` bounds the unpacked size, and `progress`
    is told a fraction that rises to 1.
    """
    report, name = Report(), name or str(path)
    try:
        with ExitStack() as files:
            source = open_source(path, max_bytes, files)
            table, spool = open_table(source, fields, options, report), source.temporary_file()
            check = _Check(table, fields, options, max_id_bytes, report, progress)
            while not (findings := check.run(spool)):
                report.rows = report.no_user = report.returns = report.bad = 0
                report.bad_rows, report.unknown_types, report.left_out = [], {}, {}
            file = CheckedFile(spool, report, findings, options, source.packed)
            if first := next(file.batches(), None):
                as_records = records if fields is EVENT_FIELDS else item_records
                report.sample = as_records(first[:SAMPLE_ROWS])
            if report.bad and not options.skip_bad_rows:
                rows = f"these {report.bad:,} bad rows" if report.bad > 1 else "this row"
                raise BadFileError(
                    f"{report.bad_rows[0]}. Correct or drop {rows}, or give --skip-bad-rows"
                )
            progress(1.0)
            file.files = files.pop_all()
            return file
    except BadFileError as error:
        raise BadFileError(f"{name}: {error}", report) from None
    except FileTooLargeError as error:
        raise FileTooLargeError(f"{name}: {error}") from None
    except OSError as error:
        raise FreshrankError(
            f"{name}: could not be read and spooled ({error.strerror or error}); "
            "check the disk, or point TMPDIR at a folder with more room"
        ) from error


read_events = partial(_read, EVENT_FIELDS)  # its rows follow `EVENT_SCHEMA`
read_items = partial(_read, ITEM_FIELDS)  # and these `ItemRows.schema`


@dataclass
class _Check:
    table: Table
    fields: Fields
    options: ReadOptions
    max_id_bytes: int
    report: Report
    progress: Callable[[float], None]
    done: float = 0

    def run(self, spool: IO[bytes]) -> Findings | None:
        """Reads the table once. None if it showed, too late, that it must be read differently."""
        table, fields, options, report = self.table, self.fields, self.options, self.report
        events = fields is EVENT_FIELDS
        passed_over = sense.line_numbers(table, options, report) if events else None
        reading = read_columns(table, fields, options, passed_over)
        reading.describe(table.names, report)
        if not table.open_ended:
            check_mapping(reading.mapping, table.names, fields, options)
        rows = (EventRows if events else ItemRows)(
            table, reading, options, self.max_id_bytes, report
        )
        variety, names = sense.Variety(), list(table.names)
        spool.seek(0)
        spool.truncate()
        with pa.ipc.new_file(spool, rows.schema) as writer:
            for batch in filter(len, rows.batches()):
                report.rows += len(batch)
                writer.write_table(pa.table(batch), BATCH_ROWS)
                if events:
                    variety.add(batch)
                self.done = max(self.done, min(table.fraction_read(), 0.99))
                self.progress(self.done)
        spool.flush()
        if isinstance(rows, EventRows) and rows.times.guessed_wrong:
            self.options = options.model_copy(update={"date_order": rows.times.order})
            return None
        if names != table.names:
            earlier, reading = reading, read_columns(table, fields, options, passed_over)
            if earlier.by_name(names) != reading.by_name(table.names):
                return None
        if table.names:
            check_mapping(reading.mapping, table.names, fields, options)
        if table.unnamed_rows is not None:
            report.note("There is no header, so columns were chosen by their place and content.")
        used = {*reading.mapping.values(), *table.packed}
        unused = [at for at, name in enumerate(table.names) if at not in used and EACH not in name]
        if unused:
            report.note(f"Columns not used: {listing([table.names[at] for at in unused])}.")
        findings = rows.finish()
        findings.numbered_lines = passed_over is not None
        variety.judge(table, reading, unused, options, report)
        return findings
