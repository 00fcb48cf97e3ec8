"""Checks a whole file, and keeps its good rows in a temporary file."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import pyarrow as pa

from freshrank.files.cells.table import Table
from freshrank.files.checked import LINE, CheckedFile, Findings
from freshrank.files.columns import sense
from freshrank.files.columns.lines import Lines
from freshrank.files.columns.names import (
    EACH,
    EVENT_FIELDS,
    ITEM_FIELDS,
    RELEASED_EVENT_FIELDS,
    RELEASED_ITEM_FIELDS,
    Fields,
)
from freshrank.files.columns.reading import check_mapping
from freshrank.files.formats.opening import Opener
from freshrank.files.formats.parquet import BATCH_ROWS
from freshrank.files.formats.source import Source, open_source, temporary_file
from freshrank.files.options import ReadOptions
from freshrank.files.report import SAMPLE_ROWS, BadFileError, FileTooLargeError, Report, listing
from freshrank.files.rows.events import EventRows
from freshrank.files.rows.items import ItemRows
from freshrank.models.errors import FreshrankError, InvalidInputError
from freshrank.store.records.events import MAX_ID_BYTES

_DEFAULTS = ReadOptions()


def read_events(
    path: Path,
    options: ReadOptions = _DEFAULTS,
    *,
    name: str | None = None,
    max_bytes: int | None = None,
    max_id_bytes: int = MAX_ID_BYTES,
    progress: Callable[[float], None] | None = None,
) -> CheckedFile:
    """Checks a file of events, whose rows then follow `EVENT_SCHEMA`.

    `name` stands for the path in messages, `max_bytes` bounds the unpacked size, and `progress`
    is told a fraction that rises to 1. Raises `BadFileError` or `FileTooLargeError`.
    """
    job = _Job(EVENT_FIELDS, EventRows, options, max_bytes, max_id_bytes, progress)
    return job.run(path, name or str(path))


def read_items(
    path: Path,
    options: ReadOptions = _DEFAULTS,
    *,
    name: str | None = None,
    max_bytes: int | None = None,
    max_id_bytes: int = MAX_ID_BYTES,
    progress: Callable[[float], None] | None = None,
) -> CheckedFile:
    """Like `read_events`, for a catalogue, whose rows then follow `ItemRows.schema`."""
    job = _Job(ITEM_FIELDS, ItemRows, options, max_bytes, max_id_bytes, progress)
    return job.run(path, name or str(path))


def read_as_released(
    path: Path, options: ReadOptions, max_id_bytes: int, *, items: bool
) -> CheckedFile | None:
    """A file as version 1 read it, or None if that refused it."""
    job = _Job(EVENT_FIELDS, ItemRows if items else EventRows, options, None, max_id_bytes, None)
    with suppress(InvalidInputError):
        return job.as_released(options).run(path, str(path)) if path.is_file() else None
    return None


@dataclass
class _Job:
    fields: Fields
    rows: type[EventRows] | type[ItemRows]
    options: ReadOptions
    max_bytes: int | None
    max_id_bytes: int
    progress: Callable[[float], None] | None
    done: float = 0

    def as_released(self, options: ReadOptions) -> "_Job":
        fields = RELEASED_ITEM_FIELDS if self.rows is ItemRows else RELEASED_EVENT_FIELDS
        return replace(self, fields=fields, options=options, progress=None)

    def run(self, path: Path, name: str) -> CheckedFile:
        report = Report()
        try:
            with ExitStack() as files:
                return self._check(open_source(path, self.max_bytes, files), report, files)
        except BadFileError as error:
            raise BadFileError(f"{name}: {error}", report) from None
        except FileTooLargeError as error:
            raise FileTooLargeError(f"{name}: {error}") from None
        except OSError as error:
            raise FreshrankError(
                f"{name}: could not be read and spooled ({error.strerror or error}); "
                "check the disk, or point TMPDIR at a folder with more room"
            ) from error

    def _check(self, source: Source, report: Report, files: ExitStack) -> CheckedFile:
        """On success, the checked file takes over `files`."""
        options, spool = self.options, temporary_file(files)
        opener = Opener(self.fields, options, self.max_bytes)
        with ExitStack() as inputs:
            table = opener.open(source, report, inputs)
            while not (findings := self._pass(opener, table, spool, report)):
                report.rows = report.no_user = report.returns = report.bad = 0
                report.bad_rows, report.unknown_types, report.left_out = [], {}, {}

        def as_released() -> CheckedFile | None:
            try:
                with ExitStack() as more_files:
                    return self.as_released(options)._check(source, Report(), more_files)
            except InvalidInputError:
                return None

        file = CheckedFile(spool, report, findings, options, source.packed, as_released)
        if first := next(file.batches(), None):
            report.sample = self.rows.records(first[:SAMPLE_ROWS])
        if report.bad and not options.skip_bad_rows:
            rows = f"these {report.bad:,} bad rows" if report.bad > 1 else "this row"
            raise BadFileError(
                f"{report.bad_rows[0]}. Correct or drop {rows}, or give --skip-bad-rows"
            )
        self._advance(1.0)
        file.files = files.pop_all()
        return file

    def _pass(
        self, opener: Opener, table: Table, spool: IO[bytes], report: Report
    ) -> Findings | None:
        """Reads the file once. None if it showed, too late, that it must be read differently."""
        doubting = self.fields is EVENT_FIELDS
        passed_over = frozenset[int]()
        if doubting and not self.options.item_column:
            passed_over = sense.line_numbers(table, opener.reading, report)
        reading = opener.reading(table, passed_over)
        reading.describe(table.names, report)
        if not table.open_ended:
            check_mapping(reading.mapping, table.names, self.fields, self.options)
        rows = self.rows(table, reading, self.options, self.max_id_bytes, report)
        variety, names = sense.Variety(), list(table.names)
        spool.seek(0)
        spool.truncate()
        with pa.ipc.new_file(spool, rows.schema.append(pa.field(LINE, pa.int64()))) as writer:
            for batch in rows.batches():
                report.rows += len(batch)
                for start in range(0, len(batch), BATCH_ROWS):
                    writer.write_batch(batch.slice(start, BATCH_ROWS))
                if doubting:
                    variety.add(batch)
                self._advance(min(table.fraction_read(), 0.99))
        spool.flush()
        options, self.options = self.options, rows.revised(self.options)
        if options != self.options:
            return None
        if names != table.names:
            earlier, reading = reading, opener.reading(table, passed_over)
            if earlier.by_name(names) != reading.by_name(table.names):
                return None
        if table.names:
            check_mapping(reading.mapping, table.names, self.fields, self.options)
        if table.unnamed_rows is not None:
            report.note("There is no header, so columns were chosen by their place and content.")
        used = {*reading.mapping.values(), *(table.packed if isinstance(table, Lines) else ())}
        unused = [at for at, name in enumerate(table.names) if at not in used and EACH not in name]
        if unused:
            report.note(f"Columns not used: {listing([table.names[at] for at in unused])}.")
        findings = rows.finish()
        if doubting:
            variety.judge(table, reading, unused, self.options, report)
        findings.as_released = opener.is_as_released(table, reading)
        return findings

    def _advance(self, fraction: float) -> None:
        if self.progress and fraction > self.done:
            self.done = fraction
            self.progress(fraction)
