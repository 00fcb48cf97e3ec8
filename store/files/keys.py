"""How an import knows a row again.

A row is known by a 64-bit key: a hash of its content and of how many identical rows came before
it in the file. Keys are stored with each chunk and outlive their events, so loading a file again
does not bring back what was erased or has expired.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from freshrank.models.arrays import I64, U8, U64, Array
from freshrank.models.jit import kernel
from freshrank.store.live.ids import hash_text
from freshrank.store.records.columns import is_blank
from freshrank.store.records.texts import Texts
from freshrank.store.redis import imported
from freshrank.store.redis.database import Database

CHUNK_ROWS = 10_000
_KEYS_AT_ONCE, _CHUNKS_AT_ONCE = 1 << 19, 50
# Starts each of our chunks of keys. Version 1 writes none, and takes it for one more key.
_MARK = b"format 2"


@kernel
def _hash_texts(keys: U64, offsets: I64, data: U8) -> None:
    for n in range(len(keys)):
        keys[n] = hash_text(data, offsets[n], offsets[n + 1], keys[n])


def _hash_numbers(keys: U64, numbers: Array) -> None:
    offsets = np.arange(len(keys) + 1, dtype=np.int64) * 8
    _hash_texts(keys, offsets, numbers.copy().view(np.uint8))


def contents(events: Any) -> U64:
    """Stored keys depend on which fields count, so later ones never do."""
    keys = np.zeros(len(events), np.uint64)
    for name in ("user", "item", "type", "over", "id"):
        if not is_blank(events[name]):
            _hash_texts(keys, *Texts.of_column(events[name].fill_null("")))
        else:
            _hash_texts(keys, np.zeros(len(keys) + 1, np.int64), np.zeros(0, np.uint8))
    _hash_numbers(keys, events["rating"].fill_null(np.inf).to_numpy())
    # An id stands in for the time, which may be only that of an earlier arrival.
    times = events["timestamp"].fill_null(-1).to_numpy()
    _hash_numbers(keys, np.where(np.asarray(events["id"].is_null()), times, -1))
    return keys


def _spans(count: int) -> Iterator[slice]:
    return (slice(start, start + _KEYS_AT_ONCE) for start in range(0, count, _KEYS_AT_ONCE))


def joined(parts: Iterable[Array], dtype: Any) -> Array:
    """Arrays end to end, without ever holding them twice."""
    cells = bytearray()
    for part in parts:
        cells += np.ascontiguousarray(part, dtype).data
    return np.frombuffer(cells, dtype)


class KeySet:
    """A set of keys, in eight bytes each. It sorts the array that it is given."""

    def __init__(self, keys: U64) -> None:
        keys.sort()
        self._keys = keys

    def holds(self, keys: U64) -> Array:
        found = np.zeros(len(keys), bool)
        for span in _spans(len(keys) if len(self._keys) else 0):
            ordered = keys[span][order := np.argsort(keys[span])]  # so that searches hit the cache
            places = np.searchsorted(self._keys, ordered).clip(max=len(self._keys) - 1)
            found[span][order] = self._keys[places] == ordered
        return found

    def repeated(self) -> "KeySet":
        return KeySet(self._keys[1:][self._keys[1:] == self._keys[:-1]])


def among(keys: U64, known: Iterable[U64]) -> Array:
    """Which keys are in any of these arrays. It takes memory for `keys` alone."""
    ours = KeySet(keys.copy())
    shared = KeySet(joined((part[ours.holds(part)] for part in known), np.uint64))
    del ours
    return shared.holds(keys)


def earlier_twins(keys: U64) -> tuple[I64, I64]:
    """The rows whose key is not the only one, and how many such rows come before each."""
    rows = np.flatnonzero(KeySet(keys.copy()).repeated().holds(keys))
    rows = rows[np.argsort(keys[rows], kind="stable")]
    ordered = keys[rows]
    return rows, np.arange(len(rows)) - np.searchsorted(ordered, ordered)


class RowKeys:
    """Collects the key of each row. Identical rows with an `id` are one event, and share a key."""

    def __init__(self, only: KeySet | None = None) -> None:
        """Rows whose `contents` are not among `only` are passed over."""
        self._only, self._contents, self._anonymous = only, bytearray(), bytearray()

    def add(self, events: Any) -> None:
        found, anonymous = contents(events), np.asarray(events["id"].is_null())
        kept = self._only.holds(found) if self._only else slice(None)
        self._contents += found[kept].data
        self._anonymous += anonymous[kept].data

    def finish(self) -> U64:
        keys, anonymous = np.frombuffer(self._contents, np.uint64), self._anonymous
        rows, earlier = earlier_twins(keys)
        twins = keys[rows]
        _hash_numbers(twins, earlier * np.frombuffer(anonymous, bool)[rows])
        for span in _spans(len(keys)):
            _hash_numbers(keys[span], np.zeros(len(keys[span]), np.int64))
        keys[rows] = twins
        return keys


def row_keys(batches: Iterable[Any]) -> U64:
    keys = RowKeys()
    for batch in batches:
        keys.add(batch)
    return keys.finish()


def packed(keys: U64) -> bytes:
    return _MARK + keys.astype("<u8").tobytes()


class StoredKeys:
    """The keys of every row that was ever imported, as far as the first `chunks` of them go."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.chunks: int = database.call("LLEN", imported.ROWS)

    def _read(self, start: int = 0, of_version_1: bool = False) -> Iterator[U64]:
        for first in range(start, self.chunks, _CHUNKS_AT_ONCE):
            last = min(first + _CHUNKS_AT_ONCE, self.chunks) - 1
            chunks = self._database.call("LRANGE", imported.ROWS, first, last)
            wanted = (chunk for chunk in chunks if not (of_version_1 and chunk.startswith(_MARK)))
            yield np.frombuffer(b"".join(wanted), "<u8")

    def read_on(self) -> KeySet | None:
        """The keys that others have stored since the last look, if there are any."""
        seen, self.chunks = self.chunks, self._database.call("LLEN", imported.ROWS)
        return KeySet(joined(self._read(seen), np.uint64)) if self.chunks > seen else None

    def hold(self, keys: U64, of_version_1: bool = False) -> Array:
        if not (len(keys) and self.chunks):
            return np.zeros(len(keys), bool)
        return among(keys, self._read(0, of_version_1))

    def any_of_version_1(self) -> bool:
        return any(map(len, self._read(0, of_version_1=True)))

    def add(self, keys: U64) -> None:
        """Store keys that come with no events. `read_on` will find them."""
        for start in range(0, len(keys), CHUNK_ROWS):
            imported.add(self._database, imported.ROWS, packed(keys[start : start + CHUNK_ROWS]))
