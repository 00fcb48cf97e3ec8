"""Rows that an earlier import stored without their time or their type, or with another spelling.

That import left the key of every row, so the part of a file that it had is known by those keys.
"""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import renamed, truth
from freshrank.files.checked import CheckedFile
from freshrank.files.importing.keys import StoredKeys, first_keys, row_keys
from freshrank.files.importing.overlap import rows_where, some_of
from freshrank.files.importing.spill import Bits
from freshrank.store.records.events import LATEST_US
from freshrank.store.records.vocabulary import VIEW

# So many rows in a row do not all repeat earlier ones by chance.
_BEYOND_CHANCE = 1000
_TEXTS = ("user", "item", "type", "over", "id", "basket")


def _as_read(file: CheckedFile, kind: str | None, untimed_until: int) -> Iterator[Any]:
    for rows in file.as_written():
        times = rows["timestamp"]
        changed = {name: renamed(rows[name], file.findings.respelt) for name in _TEXTS}
        changed["timestamp"] = pc.if_else(pc.less_equal(times, untimed_until), None, times)
        changed |= {"type": pa.repeat(kind, len(rows))} if kind else {}
        yield pa.table({name: changed.get(name, rows[name]) for name in rows.schema.names})


def _untimed(file: CheckedFile, stored: StoredKeys, kind: str | None, new: Bits) -> Bits:
    """With no time, a later purchase of the same item looks like the stored one.

    So only the oldest rows are taken for stored, up to the first that is like none of those.
    """
    alike = stored.hold(first_keys(_as_read(file, kind, LATEST_US)))
    others = some_of(file.as_written(), new - alike)
    firsts = (pc.min(rows["timestamp"]).as_py() for rows in others)
    until = min((time for time in firsts if time is not None), default=LATEST_US)
    oldest = new - rows_where(file, lambda rows: truth(pc.greater(rows["timestamp"], until)))
    if len(oldest & alike) <= max(len(oldest) / 2, min(len(new & alike) / 2, _BEYOND_CHANCE)):
        return Bits(new.size)
    return stored.hold(row_keys(_as_read(file, kind, until)))


def read_otherwise(file: CheckedFile, stored: StoredKeys, new: Bits) -> Bits:
    """Those of the `new` rows that are stored already, as the usual names alone would read them."""
    overlooked, found = file.findings.overlooked, Bits(new.size)
    for kind in (None, VIEW) if "type" in overlooked else (None,):
        if "timestamp" in overlooked:
            found |= _untimed(file, stored, kind, new)
        if kind or file.findings.respelt:
            found |= stored.hold(row_keys(_as_read(file, kind, -1)))
    return found & new
