"""Named arrays in memory-mapped files, which one process writes and others read.

A file is sparse and has room for several times its contents, so arrays grow where they are.
Space is reserved before it is touched: touching a page of a full tmpfs kills with SIGBUS.

One table lies apart from the rest, in a second file, so that it can be handed on without a copy.
"""

import contextlib
import errno
import json
import logging
import mmap
import os
import shutil
import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from freshrank.models.arrays import U8, Array
from freshrank.models.errors import FormatError, FreshrankError
from freshrank.models.online.tables import Shape, Table

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
SUFFIX = ".tables"
_HEADER_BYTES = 1 << 16
_MEMINFO = Path("/proc/meminfo")
_ROOM = 4
_LEAST_ROOM_BYTES = 1 << 24


class NoSpaceError(FreshrankError):
    """No folder has room for the tables."""


class Layout(NamedTuple):
    tables: Mapping[str, Table]
    shape: Shape
    apart: str

    def row_bytes(self, name: str) -> int:
        return self.tables[name].row_bytes(self.shape)

    def size(self, rows: Mapping[str, int]) -> int:
        """In bytes."""
        return sum(count * self.row_bytes(name) for name, count in rows.items())

    def growing(self) -> list[str]:
        return [name for name, table in self.tables.items() if not callable(table.rows)]


class _Writable:
    """Shows a read-only mapping to NumPy as writable.

    Kernels are then compiled once for readers and writer, and the system still enforces it.
    """

    def __init__(self, mapping: mmap.mmap) -> None:
        self._bytes = np.frombuffer(mapping, np.uint8)
        address = self._bytes.ctypes.data
        self.__array_interface__ = self._bytes.__array_interface__ | {"data": (address, False)}


def _pages(size: int) -> int:
    return -(-size // mmap.PAGESIZE) * mmap.PAGESIZE


def files_of(path: Path) -> tuple[Path, Path]:
    """Both files of the memory that goes by this path."""
    return path, path.with_suffix(f".apart{SUFFIX}")


def has_room(folder: Path, needed: int) -> bool:
    """Whether tables fit a folder of shared memory, with room to grow and room for others.

    The folder's size may be more than the machine has left.
    """
    with contextlib.suppress(OSError, IndexError):
        kilobytes = _MEMINFO.read_text().partition("MemAvailable:")[2].split()[0]
        if 1024 * int(kilobytes) < 1.5 * needed:
            return False
    with contextlib.suppress(OSError):
        return shutil.disk_usage(folder).free >= 2 * needed
    return False


class _File:
    """An open file. It is closed when the last `Memory` that writes it is gone."""

    def __init__(self, path: Path, size: int) -> None:
        self.descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        weakref.finalize(self, os.close, self.descriptor)
        os.ftruncate(self.descriptor, size)


class Memory:
    """`arrays[name]` may be touched up to row `reserved[name]`."""

    def __init__(self, layout: Layout, capacity: dict[str, int], about: Any) -> None:
        self.layout, self.capacity, self.about = layout, capacity, about
        self.path: Path | None = None
        self.arrays: dict[str, Array] = {}
        self.reserved = dict.fromkeys(layout.tables, 0)
        self._files: list[_File] = []
        self._places: dict[str, tuple[int, int]] = {}  # which file, and where in it
        self._sizes = [_HEADER_BYTES, 0]
        for name in layout.tables:
            file = int(name == layout.apart)
            self._places[name] = file, self._sizes[file]
            self._sizes[file] += _pages(capacity[name] * layout.row_bytes(name))

    def _map(self, buffers: Sequence[U8]) -> None:
        for name, table in self.layout.tables.items():
            shape = (self.capacity[name], *table.row(self.layout.shape))
            file, offset = self._places[name]
            self.arrays[name] = np.ndarray(shape, table.dtype, buffers[file], offset)

    @classmethod
    def create(
        cls,
        layout: Layout,
        rows: Mapping[str, int],
        about: Any,
        folders: Sequence[Path] = (),
        capacity: Mapping[str, int] | None = None,
    ) -> "Memory":
        """Zeroed arrays in the first folder that has room; with no folders, private ones.

        `capacity` says how far some of them can grow in place.
        """
        needed = layout.size(rows)
        usual = {
            name: max(
                _ROOM * rows.get(name, 0), _LEAST_ROOM_BYTES // max(layout.row_bytes(name), 4), 1
            )
            for name in layout.tables
        }
        choices: Sequence[Path | None] = folders or [None]
        for folder in choices:
            memory = cls(layout, usual | dict(capacity or {}), about)
            try:
                if folder and folder != folders[-1] and not has_room(folder, needed):
                    raise OSError(errno.ENOSPC, "too little room")
                memory._open(folder)
                for name, count in rows.items():
                    memory._allocate(name, count)
                return memory
            except OSError as error:
                memory.discard()
                log.warning("no room for %d MB of tables in %s: %s", needed >> 20, folder, error)
        places = " or ".join(map(str, folders)) or "memory"
        raise NoSpaceError(f"no room for {needed >> 20} MB of tables in {places}; free some space")

    def _open(self, folder: Path | None) -> None:
        if folder is None:
            mappings = [mmap.mmap(-1, size, mmap.MAP_PRIVATE) for size in self._sizes]
        else:
            self.path = folder / f"{uuid.uuid4().hex}{SUFFIX}"
            self._files = list(map(_File, files_of(self.path), self._sizes))
            header = {"format": FORMAT_VERSION, "capacity": self.capacity, "about": self.about}
            os.write(self._files[0].descriptor, json.dumps(header).encode() + b"\n")
            mappings = [mmap.mmap(file.descriptor, 0) for file in self._files]
        self._map([np.frombuffer(mapping, np.uint8) for mapping in mappings])

    @classmethod
    def attach(cls, path: Path, layout_of: Callable[[Any], Layout]) -> "Memory":
        """Map another process's files for reading. `layout_of(about)` gives its tables."""
        path, second = files_of(path.resolve())
        with path.open("rb") as file:
            header = json.loads(file.readline(_HEADER_BYTES))
            if header["format"] != FORMAT_VERSION:
                raise FormatError("the updater runs another release; restart all roles together")
            memory = cls(layout_of(header["about"]), header["capacity"], header["about"])
            with second.open("rb") as apart:
                mappings = [mmap.mmap(f.fileno(), 0, prot=mmap.PROT_READ) for f in (file, apart)]
        memory._map([np.asarray(_Writable(mapping)) for mapping in mappings])
        memory.path = path
        return memory

    def take_over(self, other: "Memory") -> bool:
        """Make the table that lies apart in `other` our own too, if that is safe and possible.

        Readers of `other` may then follow it to rows that only we have, so they must have room.
        """
        name, growing = self.layout.apart, self.layout.growing()
        fits = all(self.capacity[table] <= other.capacity[table] for table in growing)
        if not (fits and self.capacity[name] == other.capacity[name] and self.path and other.path):
            return False
        link = self.path.with_suffix(f".link{SUFFIX}")
        try:
            os.link(files_of(other.path)[1], link)
        except OSError:
            return False
        link.replace(files_of(self.path)[1])
        self._files[1] = other._files[1]
        self.arrays[name], self.reserved[name] = other.arrays[name], other.reserved[name]
        return True

    def _allocate(self, name: str, rows: int) -> None:
        width = self.layout.row_bytes(name)
        start, stop = _pages(self.reserved[name] * width), _pages(rows * width)
        if self._files and stop > start:
            file, offset = self._places[name]
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self._files[file].descriptor, offset + start, stop - start)
            else:
                os.pwrite(self._files[file].descriptor, bytes(stop - start), offset + start)
        self.reserved[name] = max(rows, self.reserved[name])

    def reserve(self, rows: Mapping[str, int]) -> bool:
        """Make room for this many rows. False means that the arrays must move to grow."""
        for name, count in rows.items():
            if count > self.capacity[name]:
                return False
            if count > self.reserved[name]:
                try:
                    self._allocate(name, min(count + count // 64, self.capacity[name]))
                except OSError:
                    return False
        return True

    def contents(self) -> dict[str, Array]:
        """Views of the reserved part of each array."""
        return {name: array[: self.reserved[name]] for name, array in self.arrays.items()}

    def moved(self, rows: Mapping[str, int], folders: Sequence[Path]) -> "Memory":
        """A copy that has room for `rows`."""
        sizes = {name: max(count, rows.get(name, 0)) for name, count in self.reserved.items()}
        memory = Memory.create(self.layout, sizes, self.about, folders)
        memory.fill(self.contents())
        return memory

    def fill(self, contents: Mapping[str, Array]) -> None:
        """Copy these arrays in. Their rows must be reserved."""
        for name, array in contents.items():
            raw(self.arrays[name][: len(array)])[:] = raw(array)

    def discard(self) -> None:
        """Remove the files. Their memory is freed when the last process unmaps them."""
        for path in files_of(self.path) if self.path else ():
            path.unlink(missing_ok=True)


def raw(array: Array) -> U8:
    """The bytes of a contiguous array, which copy much faster than records do."""
    return array.reshape(-1).view(np.uint8)


def release_memory() -> None:
    """Hand freed memory back to the system. With Arrow on malloc, this covers NumPy's too."""
    pa.default_memory_pool().release_unused()
