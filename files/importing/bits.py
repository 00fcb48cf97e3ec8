"""Sets of rows, in one bit for each row."""

from collections.abc import Iterable

import numpy as np

from freshrank.files.cells.table import Mask
from freshrank.models.arrays import I64, U8, Array
from freshrank.models.kernels.jit import kernel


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
