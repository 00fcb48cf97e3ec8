"""Keeping a replica's live tables within `memory_budget`, by a clock over their mapped files.

Linux drops a file's page on request, unless some process has it mapped. The users' tables are
dealt out in stripes among the sectors of a clock. When they take too much, the updater turns its
hand: it has the next sector dropped, and then every process unmaps that sector. A page that is
touched again is mapped again, so it survives the hand's next visit. One that has changed is written
at one visit and dropped at a later one.
"""

import contextlib
import ctypes
import mmap
import os
import resource
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from math import ceil
from pathlib import Path

import numpy as np

from freshrank.models.errors import IncompatibleError
from freshrank.store.live.paging import FOLIO_BYTES, MappedFile, mapped_files, room
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.tables import mapped

SECTORS = 16
_MOST_STRIPES = 1024
# However large the catalogue is, users get this share of the budget.
_USERS_SHARE = 0.25
# Shares of the users' room: the hand starts at one and stops at another. At the last, scans wait.
_START, _STOP, _FULL = 0.88, 0.84, 0.92
_LOOK_S, _COUNT_S, _UNUSED_LOOK_S = 0.01, 0.05, 1.0
_COUNTING_SHARE = 0.02  # of a core, while little is brought in
# Learning an event reads tables here and there. Where those are on disk, it takes several hundred
# times as long as a rebuild takes for each event.
LEAST_BACKLOG, _BACKLOG_SHARE = 20_000, 0.002
_BYTES_AN_EVENT = 100
_LIMIT, _HAND, _RESIDENT, _ITEMS, _TABLES, _DROPPED, _READ, _FIGURES = range(8)
_SHOWN = {
    "limit_bytes": _LIMIT,
    "resident_bytes": _RESIDENT,
    "items_bytes": _ITEMS,
    "tables_bytes": _TABLES,
    "dropped_bytes": _DROPPED,
}
_LIBC = ctypes.CDLL(None, use_errno=True)

Span = tuple[MappedFile, int, int]  # where in it, and how many bytes


class BudgetError(IncompatibleError):
    """A budget that cannot be kept."""


def resident_bytes(spans: Iterable[Span]) -> int:
    pages = 0
    for file, start, size in spans:
        found = np.empty(size // mmap.PAGESIZE, np.uint8)
        at, into = ctypes.c_void_p(file.address + start), ctypes.c_void_p(found.ctypes.data)
        if _LIBC.mincore(at, ctypes.c_size_t(size), into):
            raise OSError(number := ctypes.get_errno(), os.strerror(number))
        pages += int(np.count_nonzero(found & 1))
    return pages * mmap.PAGESIZE


def _swept(files: Iterable[MappedFile]) -> Iterator[Span]:
    return ((file, *part) for file in files for part in file.swept())


def _sector(files: Iterable[MappedFile], hand: int) -> Iterator[Span]:
    for file, start, size in _swept(files):
        width = max(FOLIO_BYTES, 1 << (len(file.mapping) // _MOST_STRIPES).bit_length())
        first = start // width + (hand - start // width) % SECTORS
        for stripe in range(first * width, start + size, SECTORS * width):
            yield file, (at := max(stripe, start)), min(stripe + width, start + size) - at


def _unmap(spans: Iterable[Span]) -> None:
    for file, start, size in spans:
        file.mapping.madvise(mmap.MADV_DONTNEED, start, size)


def _drop(spans: Iterable[Span]) -> None:
    for file, start, size in spans:
        os.posix_fadvise(file.descriptor, start, size, os.POSIX_FADV_DONTNEED)


def _moved_bytes() -> int:
    """What this process has read from files, and has changed in them."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return 512 * (usage.ru_inblock + usage.ru_oublock)


def is_on_disk(folder: Path) -> bool:
    """Whether a page of a file there can leave memory."""
    with tempfile.TemporaryFile(dir=folder, buffering=0) as opened:
        opened.write(bytes(mmap.PAGESIZE))
        os.fsync(opened.fileno())
        page = [(MappedFile(os.dup(opened.fileno()), folder, True), 0, mmap.PAGESIZE)]
    _drop(page)
    return not resident_bytes(page)


def needed_mb(item_bytes: int) -> int:
    """The least budget for these tables of items."""
    return ceil(item_bytes / (1 - _USERS_SHARE) / 1e6)


class Budget:
    """The replica's, as all its processes see it. The updater sets it."""

    def __init__(self, replica: Replica) -> None:
        self._folder, self._shared = replica.shops, mapped(replica.run / "budget", 8 * _FIGURES)
        self._figures = self._shared.cast("q")

    @property
    def limit(self) -> int:
        """In bytes, or 0 for none."""
        return self._figures[_LIMIT]

    def figures(self) -> dict[str, int] | None:
        """As the status gives them."""
        return {name: self._figures[at] for name, at in _SHOWN.items()} if self.limit else None

    def warnings(self) -> list[str]:
        if 0 < self.limit < 1e6 * (needed := needed_mb(self._figures[_ITEMS])):
            return [f"the items have outgrown memory_budget; raise it to {needed}MB or more"]
        return []

    def require_room_for(self, item_bytes: int) -> None:
        if 0 < self.limit < 1e6 * (needed := needed_mb(item_bytes)):
            raise BudgetError(
                f"memory_budget is too small: the items alone take {item_bytes / 1e6:.1f} MB, "
                f"and stay in memory; raise it to {needed}MB or more"
            )

    def binds(self, more_bytes: int = 0) -> bool:
        """Whether some of the tables are on disk, once they have grown by this much."""
        return 0 < _START * self.limit < self._figures[_TABLES] + more_bytes

    def favours_rebuild(self, backlog: int, events: int) -> bool:
        """Whether tables of so many events are sooner made anew than taught this many more."""
        is_long = backlog > max(LEAST_BACKLOG, _BACKLOG_SHARE * events)
        return is_long and self.binds(_BYTES_AN_EVENT * backlog)

    def keeping(self, limit: int | None) -> contextlib.AbstractContextManager[None]:
        """For the updater: meanwhile the tables are held to this limit."""
        self._shared[:] = bytes(len(self._shared))
        if not limit:
            return contextlib.nullcontext()
        if not is_on_disk(self._folder.parent):
            raise BudgetError(
                f"memory_budget needs a disk, but {self._folder.parent} is kept in memory; "
                "move data_dir to a disk"
            )
        self._figures[_LIMIT] = limit
        return _in_thread(self._keep)

    def following(self) -> contextlib.AbstractContextManager[None]:
        """For a reader: meanwhile it unmaps what the hand passes."""
        return _in_thread(self._follow)

    def _follow(self, stop: threading.Event) -> None:
        seen, told = self._figures[_HAND], _moved_bytes()
        while not stop.wait(_LOOK_S if self.limit else _UNUSED_LOOK_S):
            if (moved := _moved_bytes()) > told:
                self._figures[_READ] += moved - told  # only a hint, so readers may race
                told = moved
            if (hand := self._figures[_HAND]) != seen:
                for turn in range(max(seen if seen < hand else 0, hand - SECTORS), hand):
                    _unmap(_sector(mapped_files(self._folder), turn))
                seen = hand

    def _keep(self, stop: threading.Event) -> None:
        count_at = count_after = 0.0
        try:
            while not stop.wait(_LOOK_S):
                moved = _moved_bytes() + self._figures[_READ]
                if time.monotonic() > count_at or moved > count_after:
                    began, spare = time.thread_time(), self.sweep()
                    pause_s = max((time.thread_time() - began) / _COUNTING_SHARE, _COUNT_S)
                    count_at, count_after = time.monotonic() + pause_s, moved + spare
        finally:
            room.set()

    def sweep(self) -> float:
        """Turn the hand as far as is needed, up to once round. Gives the bytes then to spare."""
        figures, files = self._figures, [f for f in mapped_files(self._folder) if f.writable]
        items, resident = sum(file.kept_bytes() for file in files), resident_bytes(_swept(files))
        most = max(self.limit - items, _USERS_SHARE * self.limit)
        if resident > _FULL * most:
            room.clear()
        for _ in range(SECTORS if resident > _START * most else 0):
            before = resident_bytes(spans := list(_sector(files, figures[_HAND])))
            _drop(spans)
            _unmap(spans)
            dropped = max(before - resident_bytes(spans), 0)
            figures[_HAND] += 1
            figures[_DROPPED] += dropped
            if (resident := resident - dropped) <= _STOP * most:
                break
        if resident <= _FULL * most:
            room.set()
        figures[_RESIDENT], figures[_ITEMS] = items + resident, items
        figures[_TABLES] = sum(sum(file.extents.copy().values()) for file in files)
        return _START * most - resident


@contextlib.contextmanager
def _in_thread(work: Callable[[threading.Event], None]) -> Iterator[None]:
    thread = threading.Thread(target=work, args=[stop := threading.Event()], name="budget")
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
