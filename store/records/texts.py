"""Many strings in two arrays."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from freshrank.models.arrays import I64, U8, U64

_ODD = np.uint64(0x9E3779B97F4A7C15)


class Texts(NamedTuple):
    """Strings as kernels take them: text n is `data[offsets[n]:offsets[n + 1]]`."""

    offsets: I64
    data: U8

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Texts":
        encoded = [text.encode() for text in texts]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        return cls(offsets, np.frombuffer(bytearray(b"".join(encoded)), np.uint8))

    @classmethod
    def of_column(cls, column: Any) -> "Texts":
        """From an Arrow column of strings. A null reads as empty."""
        array = column.chunk(0) if getattr(column, "num_chunks", 0) == 1 else column
        if not (narrow := isinstance(array, pa.StringArray)):
            array = array.cast(pa.large_string())
            array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        if len(array) == 0:
            return cls.of([])
        _, offsets, data = array.buffers()
        bounds = np.frombuffer(offsets, np.int32 if narrow else np.int64)
        bounds = bounds[array.offset : array.offset + len(array) + 1].astype(np.int64)
        text = np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]]
        return cls(bounds - bounds[0], text.copy())

    def column(self) -> Any:
        """As an Arrow array that shares this memory."""
        buffers = map(pa.py_buffer, self)
        return pa.LargeStringArray.from_buffers(len(self.offsets) - 1, *buffers)

    def hashes(self) -> U64:
        """64 bits for each text. Stored indexes of users depend on these staying as they are."""
        starts, widths = self.offsets[:-1], np.diff(self.offsets)
        padded = np.append(self.data, np.zeros(8, np.uint8))
        words = np.ndarray(len(self.data) + 1, "<u8", padded, strides=(1,))
        hashes, longer = widths.astype(np.uint64) * _ODD, np.arange(len(widths))
        for place in range(0, int(widths.max(initial=0)), 8):
            longer = longer[widths[longer] > place]
            beyond = 8 * np.maximum(place + 8 - widths[longer], 0).astype(np.uint64)
            word = words[starts[longer] + place] << beyond >> beyond
            mixed = (hashes[longer] ^ word) * _ODD
            hashes[longer] = mixed ^ mixed >> np.uint64(32)
        hashes *= _ODD
        return np.asarray(hashes ^ hashes >> np.uint64(32))
