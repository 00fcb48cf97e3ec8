"""A bit or a value for each row of a file. Long arrays of values lie in temporary files."""

import contextlib
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from freshrank.files.cells.table import Mask
from freshrank.models.arrays import I64, U8, Array
from freshrank.models.errors import FreshrankError
from freshrank.models.kernels.jit import kernel

# How many values are worked on at a time.
AT_ONCE = 1 << 18


@kernel
def _set(cells: U8, places: I64) -> None:
    for place in places:
        cells[place >> 3] |= 1 << (place & 7)


class Bits:
    """A set of the numbers below `size`. A slice of it is a mask."""

    def __init__(self, size: int) -> None:
        self.size, self._cells = size, np.zeros(-(-size // 8), np.uint8)

    @classmethod
    def of(cls, size: int, masks: Iterable[Mask]) -> "Bits":
        """From masks that lie end to end."""
        bits, start = cls(size), 0
        for mask in masks:
            bits.add(start + np.flatnonzero(mask))
            start += len(mask)
        return bits

    def add(self, places: Array) -> None:
        _set(self._cells, places.astype(np.int64))

    def holds(self, places: Array) -> Mask:
        return np.asarray(self._cells[places >> 3] >> (places & 7).astype(np.uint8) & 1, bool)

    def __getitem__(self, span: slice) -> Mask:
        start, stop, _ = span.indices(self.size)
        bits = np.unpackbits(self._cells[start // 8 : -(-stop // 8)], bitorder="little")
        return bits[start % 8 :][: stop - start].view(bool)

    def __len__(self) -> int:
        return int(np.bitwise_count(self._cells).sum())

    def __bool__(self) -> bool:
        return bool(self._cells.any())

    def _with(self, cells: U8) -> "Bits":
        bits = Bits(0)
        bits.size, bits._cells = self.size, cells
        return bits

    def up_to_last(self) -> "Bits":
        """Every number up to the highest in this set, which must not be empty."""
        last, cells = np.flatnonzero(self._cells)[-1], np.zeros_like(self._cells)
        cells[:last], cells[last] = 0xFF, (1 << int(self._cells[last]).bit_length()) - 1
        return self._with(cells)

    def __invert__(self) -> "Bits":
        cells = ~self._cells
        cells[-1:] &= 0xFF >> -self.size % 8
        return self._with(cells)

    def __and__(self, other: "Bits") -> "Bits":
        return self._with(self._cells & other._cells)

    def __or__(self, other: "Bits") -> "Bits":
        return self._with(self._cells | other._cells)

    def __sub__(self, other: "Bits") -> "Bits":
        return self._with(self._cells & ~other._cells)


class SpillError(FreshrankError):
    """A temporary file could not be written."""


def _discard(file: Any) -> None:
    with contextlib.suppress(OSError):  # it tries once more what could not be written
        file.close()


class Spill:
    """An array that grows at its end. A slice of it is a copy."""

    def __init__(self, dtype: Any, parts: Iterable[Array] = ()) -> None:
        self._dtype, self._count = np.dtype(dtype), 0
        most_bytes = AT_ONCE * self._dtype.itemsize
        self._file = tempfile.SpooledTemporaryFile(most_bytes)  # noqa: SIM115
        weakref.finalize(self, _discard, self._file)
        for part in parts:
            self.append(part)

    def __len__(self) -> int:
        return self._count

    def append(self, values: Array) -> None:
        self.write(self._count, values)

    def write(self, start: int, values: Array) -> None:
        data = np.ascontiguousarray(values, self._dtype).view(np.uint8).data
        try:
            self._file.seek(start * self._dtype.itemsize)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise SpillError(
                f"could not write a temporary file ({error.strerror or error}); "
                "check the disk, or point TMPDIR at a folder with more room"
            ) from error
        self._count = max(self._count, start + len(values))

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(self._count)
        values = np.empty(stop - start, self._dtype)
        self._file.seek(start * self._dtype.itemsize)
        self._file.readinto(values.view(np.uint8).data)
        return values

    def spans(self) -> list[slice]:
        return [slice(start, start + AT_ONCE) for start in range(0, self._count, AT_ONCE)]

    def __iter__(self) -> Iterator[Array]:
        """Its values, a span at a time."""
        return (self[span] for span in self.spans())

    def chosen(self, rows: Bits) -> Iterator[Array]:
        return (self[span][rows[span]] for span in self.spans())


class Buckets:
    """Values that are dealt out among numbered buckets. Each bucket keeps its own in order."""

    def __init__(self, dtype: Any, count: int) -> None:
        self._values, self._count, self._cuts = Spill(dtype), count, list[I64]()

    def add(self, values: Array, numbers: Array) -> None:
        if len(values):
            numbers = numbers.astype(np.min_scalar_type(self._count))  # so that it sorts by radix
            sizes = np.bincount(numbers, minlength=self._count)
            self._cuts.append(np.cumsum(np.append(len(self._values), sizes)))
            self._values.append(values.take(np.argsort(numbers, kind="stable")))

    def __iter__(self) -> Iterator[Array]:
        """Each bucket's values."""
        for n in range(self._count):
            pieces = [self._values[cuts[n] : cuts[n + 1]] for cuts in self._cuts]
            yield np.concatenate([self._values[:0], *pieces])
