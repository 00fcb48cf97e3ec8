"""A snapshot: live state's tables at a log position, as one blob of raw little-endian arrays."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from models.arrays import U8
from store.blobs import Blob, DamagedError, Shelf
from store.memory import raw
from store.state import UNITS, About, State

FORMAT_VERSION = 1


class Snapshot(msgspec.Struct, frozen=True):
    """A snapshot's record in the manifest."""

    format: int
    position: int
    about: dict[str, Any]
    rows: dict[str, int]  # of each table, in the blob's order
    blob: Blob


class Capture(NamedTuple):
    """A private copy of a state, which can be stored at leisure."""

    position: int
    units: int
    about: dict[str, Any]
    rows: dict[str, int]
    tables: list[U8]

    @classmethod
    def of(cls, state: State) -> "Capture":
        tables = [raw(array).copy() for array in state.memory.contents().values()]
        units, memory = int(state.progress[UNITS]), state.memory
        return cls(state.position, units, memory.about, dict(memory.reserved), tables)

    def write(self, shelf: Shelf) -> Snapshot:
        blob = shelf.write("snapshot", *self.tables)
        return Snapshot(FORMAT_VERSION, self.position, self.about, self.rows, blob)


def restore(shelf: Shelf, snapshot: Snapshot, folders: Sequence[Path] = ()) -> State:
    """The state that a snapshot holds."""
    state = State.allocate(About(**snapshot.about), snapshot.rows, folders)
    try:
        chunks = shelf.chunks(snapshot.blob)
        for name, rows in snapshot.rows.items():
            target = raw(state.memory.arrays[name][:rows])
            while len(target):
                chunk = np.frombuffer(next(chunks, b""), np.uint8)
                if not 0 < len(chunk) <= len(target):
                    raise DamagedError(f"{snapshot.blob.name} has the wrong size")
                target[: len(chunk)] = chunk
                target = target[len(chunk) :]
        if next(chunks, None) is not None:
            raise DamagedError(f"{snapshot.blob.name} has the wrong size")
    except BaseException:
        state.memory.discard()
        raise
    return state
