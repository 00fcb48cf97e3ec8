"""A file that has been checked: its good rows, and what else it says."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import IO, Self

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from freshrank.files.cells.table import renamed
from freshrank.files.options import ReadOptions
from freshrank.files.platforms.events import EVENTS
from freshrank.files.platforms.platform import Platform
from freshrank.files.report import Report


@dataclass
class Findings:
    """What a file of events says beside its rows."""

    platform: Platform = EVENTS
    # A column that seemed to hold items was passed over, since it only numbers the lines.
    numbered_lines: bool = False
    # The fields that an import by the usual names of columns alone would have stored otherwise.
    overlooked: set[str] = field(default_factory=set)
    # For each id that was read as it looks, how the file wrote it.
    respelt: dict[str, str] = field(default_factory=dict)
    # The user that each visitor turned out to be.
    users: dict[str, str] = field(default_factory=dict)
    # Items that go by their name for want of an id, and the ids that the catalogue has for them.
    named: set[str] = field(default_factory=set)
    items: dict[str, str] = field(default_factory=dict)
    # Purchases that do not count, and those of them that never will again.
    undone: list[pa.RecordBatch] = field(default_factory=list)
    refunded: list[pa.RecordBatch] = field(default_factory=list)
    # Rows that are refunds themselves.
    refunds: list[pa.RecordBatch] = field(default_factory=list)

    @property
    def rows_say_all(self) -> bool:
        """Whether importing just the good rows would do the same as importing the file."""
        special = self.platform.orders or self.platform.sparse or self.numbered_lines
        return not (special or self.users or self.refunds or self.overlooked or self.respelt)

    def resolved(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """These events with the ids that they are stored under."""
        for position, ids in enumerate((self.users, self.items)):
            if ids:
                rows = rows.set_column(position, rows.field(position), renamed(rows[position], ids))
        return rows


@dataclass
class CheckedFile:
    """A file's good rows, in file order. Close it, or use it in a `with` block."""

    spool: IO[bytes]
    report: Report
    findings: Findings
    options: ReadOptions
    original: IO[bytes]
    files: ExitStack = field(default_factory=ExitStack)

    def __post_init__(self) -> None:
        self._reader = pa.ipc.open_file(self.spool)
        self.schema = self._reader.schema

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.files.close()

    def digest(self) -> str:
        """Of the bytes of the file."""
        digest = xxhash.xxh3_128()
        self.original.seek(0)
        while piece := self.original.read(1 << 20):
            digest.update(piece)
        return digest.hexdigest()

    def as_written(self) -> Iterator[pa.RecordBatch]:
        """The rows with ids that depend on no other row or file."""
        return map(self._reader.get_batch, range(self._reader.num_record_batches))

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The rows from the first, at most 65,536 at a time."""
        return map(self.findings.resolved, self.as_written())

    def as_parquet(self) -> IO[bytes]:
        """The rows in a temporary file, which reads as the same rows."""
        packed = self.files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with pq.ParquetWriter(packed, self.schema) as writer:
            for batch in self.batches():
                writer.write_batch(batch)
        return packed

    def table(self) -> pa.Table:
        """All the rows at once, in memory."""
        return pa.Table.from_batches(self.batches(), self.schema)
