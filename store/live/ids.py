"""The one mapping between ids and rows: a hash table in arrays, shared between processes.

Looking up never inserts: an unknown id is `NONE`. Rows are given out in order and never reused.
"""

import secrets
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np

from freshrank.models.arrays import I32, I64, U8, Array
from freshrank.models.kernels.jit import brief, helper, inline, inner, kernel
from freshrank.models.kernels.vectors import address, prefetch
from freshrank.models.online.atomics import fence, load, store
from freshrank.models.online.tables import NONE, Table
from freshrank.store.records.texts import Texts

# IdTable.header
_COUNT, _SIZE, _SEED = range(3)
_LEAST_SIZE = 256
# So many ids are fetched into the cache together, each with so many that may hold its slot.
_FETCHED, _LIKELY_PROBES = 64, 6
# No UTF-8 text holds this byte, so an id overwritten with it matches nothing.
NOT_TEXT = 0xFF


class IdTable(NamedTuple):
    """A table of `size` slots is `slots[size:2 × size]`, so a larger one is built beside it."""

    header: Annotated[I64, Table(np.int64)]
    slots: Annotated[I32, Table(np.int32)]  # row + 1; 0 is empty
    offsets: Annotated[I64, Table(np.int64)]
    text: Annotated[U8, Table(np.uint8)]


@inline
def hash_text(data: U8, start: int, stop: int, seed: int) -> np.uint64:
    """64 well-mixed bits. Stored import keys depend on this function staying as it is."""
    state = np.uint64(seed) ^ np.uint64(0xCBF29CE484222325)
    for position in range(start, stop):
        state = (state ^ np.uint64(data[position])) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(32)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    return state ^ (state >> np.uint64(29))


@helper
def _home(table: IdTable, size: int, data: U8, start: int, stop: int) -> int:
    """The first slot in which an id is looked for."""
    hashed = np.int64(hash_text(data, start, stop, table.header[_SEED]) >> np.uint64(1))
    return int(size + (hashed & size - 1))


@helper
def _probe(table: IdTable, size: int, data: U8, start: int, stop: int) -> tuple[int, int]:
    """The id's slot and row, or the empty slot where it belongs and NONE."""
    return _probe_from(_home(table, size, data, start, stop), table, size, data, start, stop)


@helper
def _probe_from(
    slot: int, table: IdTable, size: int, data: U8, start: int, stop: int
) -> tuple[int, int]:
    while True:
        slot = size + (slot & size - 1)
        row = table.slots[slot] - 1
        if row == NONE:
            return slot, NONE
        fence()
        first = table.offsets[row]
        same = table.offsets[row + 1] - first == stop - start
        for n in range(stop - start if same else 0):
            same &= table.text[first + n] == data[start + n]
        if same:
            return slot, row
        slot += 1


@helper
def _fetch_homes(table: IdTable, size: int, offsets: I64, data: U8, homes: I64) -> None:
    for n in range(len(offsets) - 1):
        homes[n] = _home(table, size, data, offsets[n], offsets[n + 1])
        prefetch(address(table.slots, 0), homes[n])


@helper
def _fetch_rivals(table: IdTable, size: int, homes: I64, rivals: I32) -> None:
    count = 0
    for home in homes:
        for slot in range(home, min(home + _LIKELY_PROBES, 2 * size)):
            rivals[count] = table.slots[slot] - 1
            if rivals[count] == NONE:
                break
            prefetch(address(table.offsets, 0), rivals[count])
            count += 1
    for row in rivals[:count]:
        prefetch(address(table.text, 0), table.offsets[row])
        prefetch(address(table.text, 0), table.offsets[row + 1] - 1)


@kernel
def _find(table: IdTable, offsets: I64, data: U8) -> I32:
    """Each probe of a large table misses the cache three times in a row, so many wait at once."""
    rows, homes = np.empty(len(offsets) - 1, np.int32), np.empty(_FETCHED, np.int64)
    size, rivals = load(table.header, _SIZE), np.empty(_FETCHED * _LIKELY_PROBES, np.int32)
    for first in range(0, len(rows), _FETCHED):
        last = min(first + _FETCHED, len(rows))
        _fetch_homes(table, size, offsets[first : last + 1], data, homes)
        _fetch_rivals(table, size, homes[: last - first], rivals)
        for n in range(first, last):
            start, stop = offsets[n], offsets[n + 1]
            rows[n] = _probe_from(homes[n - first], table, size, data, start, stop)[1]
    return rows


@helper
def row_of(table: IdTable, data: Any) -> int:
    return _probe(table, load(table.header, _SIZE), data, 0, len(data))[1]


@brief
def _find_one(data: bytes, header: I64, slots: I32, offsets: I64, text: U8) -> int:
    """Numba looks at four arrays much sooner than at a named tuple of them."""
    return row_of(IdTable(header, slots, offsets, text), data)


@inner
def _rehash(table: IdTable, size: int) -> None:
    """All ids differ, so none need be compared."""
    count, homes = table.header[_COUNT], np.empty(_FETCHED, np.int64)
    for first in range(0, count, _FETCHED):
        last = min(first + _FETCHED, count)
        _fetch_homes(table, size, table.offsets[first : last + 1], table.text, homes)
        for row in range(first, last):
            start, slot = table.offsets[row], homes[row - first]
            if table.offsets[row + 1] == start or table.text[start] != NOT_TEXT:
                while table.slots[slot]:
                    slot = size + (slot + 1 & size - 1)
                table.slots[slot] = row + 1
    store(table.header, _SIZE, size)


@kernel
def _insert(table: IdTable, size: int, offsets: I64, data: U8, rows: I32) -> None:
    """Give a row to each text that has none, in a table of `size` slots."""
    count = table.header[_COUNT]
    if size != table.header[_SIZE]:
        _rehash(table, size)
    for n in range(len(rows)):
        if rows[n] == NONE:
            slot, rows[n] = _probe(table, size, data, offsets[n], offsets[n + 1])
            if rows[n] == NONE:
                first, width = table.offsets[count], offsets[n + 1] - offsets[n]
                for position in range(width):
                    table.text[first + position] = data[offsets[n] + position]
                table.offsets[count + 1] = first + width
                fence()
                table.slots[slot], rows[n] = count + 1, count
                count += 1
    store(table.header, _COUNT, count)


class Ids:
    """One id table. `name` is that of its group of arrays."""

    def __init__(self, name: str, table: IdTable) -> None:
        self.name, self.table = name, table

    @staticmethod
    def rows(name: str, count: int = 0, text_bytes: int = 0) -> dict[str, int]:
        """The rows that each array needs for this many ids."""
        size = max(_LEAST_SIZE, 1 << (3 * count // 2).bit_length())
        sizes = 3, 2 * size, count + 1, text_bytes
        return {f"{name}.{p}": n for p, n in zip(IdTable._fields, sizes, strict=True)}

    def start(self) -> None:
        """Make zeroed arrays an empty table. The random seed keeps collisions unpredictable."""
        self.table.header[[_SIZE, _SEED]] = _LEAST_SIZE, secrets.randbits(63)

    def __len__(self) -> int:
        return int(self.table.header[_COUNT])

    def find(self, texts: Texts) -> I32:
        return _find(self.table, *texts)

    def find_one(self, text: str) -> int:
        return _find_one(text.encode(), *self.table)

    def rows_after(self, texts: Texts, rows: I32) -> dict[str, int]:
        """The rows that each array needs before `insert`."""
        widths = np.diff(texts.offsets)[rows == NONE]
        used = int(self.table.offsets[len(self)])
        return self.rows(self.name, len(self) + len(widths), used + int(widths.sum()))

    def insert(self, texts: Texts, rows: I32, reserved: Mapping[str, int]) -> None:
        """Replace each NONE in `rows`, the result of `find`, with a new row."""
        size = max(reserved[f"{self.name}.slots"] // 2, int(self.table.header[_SIZE]))
        _insert(self.table, size, *texts, rows)

    def forget(self, row: int) -> None:
        """Overwrite an id, so that it is unknown and no copy of the table holds it."""
        self.table.text[self.table.offsets[row] : self.table.offsets[row + 1]] = NOT_TEXT

    def text(self, row: int) -> str | None:
        """A row's id, or None if it was forgotten."""
        data = self.table.text[self.table.offsets[row] : self.table.offsets[row + 1]].tobytes()
        return None if NOT_TEXT in data else data.decode()

    def texts(self, copy: bool = True) -> Texts:
        """Every id, in the order of rows."""
        offsets = np.array(self.table.offsets[: len(self) + 1], copy=copy)
        return Texts(offsets, np.array(self.table.text[: offsets[-1]], copy=copy))


class Dictionary:
    """An id table in private memory, which grows by itself."""

    def __init__(self) -> None:
        sizes = zip(Ids.rows("").values(), (np.int64, np.int32, np.int64, np.uint8), strict=True)
        self.ids = Ids("", IdTable(*(np.zeros(size, dtype) for size, dtype in sizes)))
        self.ids.start()

    def intern(self, texts: Texts) -> I32:
        """The rows of these texts, adding new ones."""
        rows = self.ids.find(texts)
        needed, arrays = self.ids.rows_after(texts, rows), list[Array](self.ids.table)
        for place, size in enumerate(needed.values()):
            if size > len(old := arrays[place]):
                arrays[place] = np.zeros(2 * size, old.dtype)
                arrays[place][: len(old)] = old
        self.ids.table = IdTable(*arrays)
        self.ids.insert(texts, rows, needed)
        return rows
