"""The archive's tables of events, each with an index of the users that it may hold."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
import pyarrow.compute as pc
import xxhash

from freshrank.models.arrays import U64, Array
from freshrank.store.archive.blobs import Blob, BlobStore
from freshrank.store.records.events import HISTORY_FORMAT, happened
from freshrank.store.records.texts import Texts

# An index is the sorted upper halves of its users' hashes. The lower halves say which of its
# chunks each is in, so a search reads only some. Each chunk therefore starts with a checksum.
_USERS_A_CHUNK = 16_384
INDEX = "users"


def _halves(hashes: U64, chunks: int) -> tuple[Array, Array]:
    return (hashes >> np.uint64(32)).astype("<u4"), hashes.astype(np.uint32) % chunks


def _index(users: Any) -> Iterator[bytes]:
    hashes = np.sort(Texts.of_column(pc.unique(users)).hashes())
    keys, places = _halves(hashes, chunks := 1 + len(hashes) // _USERS_A_CHUNK)
    for chunk in range(chunks):
        data = keys[places == chunk].tobytes()
        yield xxhash.xxh32_digest(data) + data


class Segment(msgspec.Struct, frozen=True):
    """Events in order of arrival. A segment is replaced, never edited."""

    blob: Blob
    rows: int
    extension: Blob | None = None
    index: Blob | None = None  # version 1 writes none
    oldest: int = 0  # none of its events happened before this

    @classmethod
    def write(cls, store: BlobStore, events: Any) -> "Segment":
        blob, extension = store.write_table("events", HISTORY_FORMAT, events)
        return cls(blob, len(events), extension).indexed(store, events)

    def indexed(self, store: BlobStore, events: Any) -> "Segment":
        index, oldest = store.write(INDEX, *_index(events["user"])), pc.min(happened(events))
        return msgspec.structs.replace(self, index=index, oldest=oldest.as_py())

    def read(self, store: BlobStore) -> Any:
        return store.read_table(HISTORY_FORMAT, self.blob, self.extension)

    def may_hold(self, store: BlobStore, hashes: U64) -> bool:
        """Whether a user with one of these hashes may have events here."""
        if not self.index:
            return bool(len(hashes))
        keys, places = _halves(hashes, self.index.chunks)
        for place in np.unique(places).tolist():
            chunk = store.chunk(self.index, place) or b""
            if chunk[:4] != xxhash.xxh32_digest(chunk[4:]):
                return True
            known, wanted = np.frombuffer(chunk, "<u4")[1:], keys[places == place]
            if (np.searchsorted(known, wanted, "right") > np.searchsorted(known, wanted)).any():
                return True
        return False


def hashes_of(users: Sequence[str]) -> U64:
    return Texts.of(users).hashes()
