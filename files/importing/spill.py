"""Arrays with a value for each row of a file. Long ones lie in temporary files."""

import contextlib
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from freshrank.files.importing.bits import Bits
from freshrank.models.arrays import I64, Array
from freshrank.models.errors import FreshrankError

# How many values are worked on at a time.
AT_ONCE = 1 << 18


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
