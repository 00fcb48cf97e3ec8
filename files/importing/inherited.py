"""Files that version 0.1 loaded, in a store that the migration says may hold some.

It knew no shop platforms and fewer names of columns, so it stored some files under keys that
today's reading does not give. Such a file is known by the traces that its rows have left.
"""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import present, truth
from freshrank.files.checked import CheckedFile
from freshrank.files.importing.joins import among
from freshrank.files.importing.keys import StoredKeys, only, row_keys
from freshrank.files.importing.overlap import rows_where, some_of
from freshrank.files.importing.spill import Bits, Spill
from freshrank.store.archive.history import History, read_history
from freshrank.store.records.vocabulary import VIEW
from freshrank.store.redis.database import Database


def _misread(rows: Any, kind: str | None, timed: bool) -> Any:
    kept = {name: rows[name] for name in rows.schema.names if timed or name != "timestamp"}
    return only(**kept | ({"type": pa.repeat(kind, len(rows))} if kind else {}))


def _met(database: Database, file: CheckedFile, *fields: str) -> Bits:
    """The lines of orders that agree in these fields with a stored event, whatever its item."""
    numbered = file.findings.numbered_lines
    if not (file.findings.platform.orders or numbered):
        return Bits(file.report.rows)

    def keys(tables: Iterable[Any]) -> Spill:
        return row_keys(only(**{name: rows[name] for name in fields}) for rows in tables)

    def stored(history: History) -> Spill:
        # Version 0.1 stored no baskets, so an event that has one is not of its reading.
        return keys(events.filter(events["basket"].is_null()) for events in history.tables())

    met = among(keys(file.as_written()), read_history(database, stored))
    return met & rows_where(file, lambda rows: present(rows["basket"]) | numbered)


def loaded_before(database: Database, file: CheckedFile, stored: StoredKeys, new: Bits) -> Bits:
    """Those of the `new` rows that lie in the part of the file that version 0.1 loaded."""
    # It may have missed a row's time, taken a purchase for a view, or a line's number for its item.
    traced, orders = _met(database, file, "user", "timestamp"), file.findings.platform.orders
    for guess in [(None, False), (VIEW, False), (VIEW, True)] if orders else [(None, False)]:
        traced |= stored.hold(row_keys(_misread(rows, *guess) for rows in file.as_written()))
    if not (traced := traced & new):
        return traced
    times = (pc.max(rows["timestamp"]).as_py() or 0 for rows in some_of(file.as_written(), traced))
    newest = max(times)
    earlier = new & rows_where(file, lambda rows: truth(pc.less(rows["timestamp"], newest)))
    if len(traced) <= len(traced | earlier) / 2:
        return Bits(new.size)  # chance, as when someone views an item and buys it on the same day
    # Beside the traced rows lie those of guests, and of users who were since merged or erased.
    return traced | (earlier & traced.up_to_last()) | (new & _met(database, file, "timestamp"))
