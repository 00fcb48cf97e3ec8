"""The archive's tables of events, each with an index of the users that it may hold."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
import pyarrow.compute as pc

from freshrank.models.arrays import U64, Array
from freshrank.models.errors import DamagedError
from freshrank.store.archive.blobs import Blob, Blobs, read_blob, read_chunk, write_blob
from freshrank.store.records.events import HISTORY_FORMAT, happened
from freshrank.store.records.texts import Texts

# An index is the sorted upper halves of its users' hashes. The lower halves say which of its
# chunks each is in, so a search reads only some. Each chunk starts with a zero, so none is empty.
_USERS_A_CHUNK = 16_384


def _halves(hashes: U64, chunks: int) -> tuple[Array, Array]:
    return (hashes >> np.uint64(32)).astype("<u4"), hashes.astype(np.uint32) % chunks


def write_index(store: Blobs, events: Any) -> Blob:
    hashes = np.sort(Texts.of_column(pc.unique(events["user"])).hashes())
    keys, places = _halves(hashes, chunks := 1 + len(hashes) // _USERS_A_CHUNK)
    return write_blob(store, *(bytes(4) + keys[places == n].tobytes() for n in range(chunks)))


class Segment(msgspec.Struct, frozen=True):
    """Events in order of arrival. A segment is replaced, never edited."""

    blob: Blob
    index: Blob
    rows: int
    oldest: int  # none of its events happened before this

    @classmethod
    def write(cls, store: Blobs, events: Any) -> "Segment":
        blob, oldest = write_blob(store, HISTORY_FORMAT.encode(events)), pc.min(happened(events))
        return cls(blob, write_index(store, events), len(events), oldest.as_py())

    def read(self, store: Blobs) -> Any:
        return HISTORY_FORMAT.decode(read_blob(store, self.blob))

    def may_hold(self, store: Blobs, hashes: U64) -> bool:
        """Whether a user with one of these hashes may have events here."""
        keys, places = _halves(hashes, len(self.index))
        for place in np.unique(places).tolist():
            try:
                known = np.frombuffer(read_chunk(store, self.index[place]), "<u4")[1:]
            except DamagedError:
                return True
            wanted = keys[places == place]
            if (np.searchsorted(known, wanted, "right") > np.searchsorted(known, wanted)).any():
                return True
        return False


def hashes_of(users: Sequence[str]) -> U64:
    return Texts.of(users).hashes()
