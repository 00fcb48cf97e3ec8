"""Live state at one position of the log, as a snapshot holds it: tables cut into pages.

A page goes by a digest of its content, so snapshots share the pages that did not change.
"""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from freshrank.models.arrays import U8
from freshrank.models.errors import DamagedError

DIGEST_BYTES = 16
_HEADER = struct.Struct("<IH?")
_ZSTD = pa.Codec("zstd", 1)


class Page(NamedTuple):
    """Some rows of a table, as little-endian bytes.

    It is stored column by column and byte by byte, which compresses far better than rows do.
    """

    data: U8
    words: int  # of 32 bits, in a row; 0 if it is to be stored as it is
    gradual: bool  # whether rows are stored as their differences from the row before

    def digest(self) -> bytes:
        return xxhash.xxh3_128_digest(self.data.data, seed=2 * self.words + self.gradual)

    def packed(self) -> bytes:
        data = self.data
        if self.words:
            rows = data.view(np.uint32).reshape(-1, self.words)
            if self.gradual:
                rows = rows.copy()
                rows[1:] -= data.view(np.uint32).reshape(rows.shape)[:-1]
            data = np.ascontiguousarray(rows.view(np.uint8).T)
        header = _HEADER.pack(self.data.nbytes, self.words, self.gradual)
        return header + bytes(_ZSTD.compress(data, asbytes=True))

    @classmethod
    def unpacked(cls, stored: bytes | None, digest: bytes) -> "Page":
        if stored is None:
            raise DamagedError(f"the page {digest.hex()} is missing")
        try:
            size, words, gradual = _HEADER.unpack_from(stored)
            data = np.frombuffer(_ZSTD.decompress(stored[_HEADER.size :], size), np.uint8)
            if words:
                rows = np.ascontiguousarray(data.reshape(4 * words, -1).T).view(np.uint32)
                rows = np.cumsum(rows, axis=0, dtype=np.uint32) if gradual else rows
                data = rows.reshape(-1).view(np.uint8)
        except (struct.error, OSError, ValueError, MemoryError):
            data, words, gradual = np.zeros(0, np.uint8), 0, False
        if (page := cls(data, words, gradual)).digest() != digest:
            raise DamagedError(f"the page {digest.hex()} fails its checksum")
        return page


class Capture(NamedTuple):
    """`layout` is a digest of the tables' declarations. Under another, the bytes mean nothing."""

    position: int
    layout: str
    about: dict[str, Any]
    rows: dict[str, int]  # of each table, in order
    digests: list[bytes]  # of their pages, in order; none spans two tables
    pages: Mapping[bytes, Page]  # at least those that are not stored yet
