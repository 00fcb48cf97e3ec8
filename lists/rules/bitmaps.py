"""Each filter's result as a bitmap, which is kept, and brought up to date as it is used.

The writer leaves the numbers of the blocks that it changed in a ring, so only those are tested
again. Each process has its own bitmaps, and drops those that were used longest ago.
"""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from freshrank.lists.requests.filters import Filter
from freshrank.lists.rules.programs import Program
from freshrank.models.arrays import I32, I64, Array
from freshrank.models.online import tables as t
from freshrank.store.live.cells import LANES
from freshrank.store.live.ids import Dictionary
from freshrank.store.live.rules import CHANGED, COLUMNS, RING
from freshrank.store.live.state import State
from freshrank.store.records.attributes import EVENTS
from freshrank.store.records.texts import Texts

MAX_FILTERS, MAX_BYTES = 1024, 64 << 20


class _Moment(NamedTuple):
    """How far the catalogue had come, and for a filter on `events` the events too."""

    changed: int
    items: int
    events: int = 0
    removed: int = 0


def _blocks(start: int, stop: int) -> I32:
    """Those that hold these items."""
    return np.arange(start // LANES, -(-stop // LANES) if stop > start else 0, dtype=np.int32)


class _Result:
    def __init__(self) -> None:
        self.bitmap, self.nbytes = np.zeros(1, np.int64), 0
        self.moment: _Moment | None = None
        self._program: Program | None = None
        self._known: tuple[int, ...] = ()

    def _stale_blocks(self, state: State, now: _Moment) -> I32:
        then = self.moment
        if then is None or then.removed != now.removed:
            return _blocks(0, now.items)
        changes, events = now.changed - then.changed, now.events - then.events
        if changes + events > len(self.bitmap):
            return _blocks(0, now.items)
        changed = state.attributes.changed.take(np.arange(then.changed, now.changed), mode="wrap")
        if state.attributes.header[CHANGED] - then.changed > RING // 2:  # overwritten, or soon
            return _blocks(0, now.items)
        items = state.ledger.events["item"][then.events : now.events]
        touched = np.maximum(items, 0) // LANES
        return np.concatenate([changed, touched, _blocks(then.items, now.items)])

    def update(self, state: State, found: Filter, now: _Moment) -> None:
        if self._program is None or self._program.open:
            tables = state.value_ids, state.item_ids, state.category_ids
            known = (int(state.attributes.header[COLUMNS]), *map(len, tables))
            if self._program is None or known != self._known:
                self._program, self._known = Program(state, found.condition), known
        blocks = self._stale_blocks(state, now)
        if (missing := now.items // LANES + 1 - len(self.bitmap)) > 0:
            self.bitmap = np.append(self.bitmap, np.zeros(missing, np.int64))
        self._program.run(state, state.ledger.items[: now.items], blocks, self.bitmap)
        self.moment, self.nbytes = now, self.bitmap.nbytes + self._program.nbytes + len(found.key)


class Cache:
    def __init__(self) -> None:
        self.results: OrderedDict[str, _Result] = OrderedDict()
        self.nbytes, self.lock = 0, threading.Lock()


def bitmap_of(state: State, found: Filter) -> I64:
    """A bit for each item that passes, lowest bit first. The caller must not change it."""
    cache, counters = state.kept(Cache), state.ledger.counters
    with cache.lock:
        now = _Moment(state.attributes.header.item(CHANGED), counters.item(t.ITEMS))
        if EVENTS in found.names:
            now = _Moment(*now[:2], counters.item(t.EVENTS), counters.item(t.REMOVED))
        result = cache.results.pop(found.key, None) or _Result()
        cache.results[found.key] = result
        if result.moment != now:
            before = result.nbytes
            result.update(state, found, now)
            cache.nbytes += result.nbytes - before
            while len(cache.results) > MAX_FILTERS or cache.nbytes > MAX_BYTES:
                cache.nbytes -= cache.results.popitem(last=False)[1].nbytes
        return result.bitmap


def passing(state: State, filters: Sequence[Filter]) -> I64:
    """The same for the items that pass all of these."""
    bitmap = bitmap_of(state, filters[0])
    for found in filters[1:]:
        other = bitmap_of(state, found)
        bitmap = bitmap[: len(other)] & other[: len(bitmap)]
    return bitmap


def unknown_passing(state: State, found: Filter, names: Sequence[str]) -> Array:
    """Whether each of these distinct items passes, as an item with nothing but its id."""
    unknown, bitmap = Dictionary(), np.zeros(len(names) // LANES + 1, np.int64)
    unknown.intern(Texts.of(names))
    program = Program(state, found.condition, unknown.ids)
    program.run(state, np.zeros(len(names), t.ITEM), _blocks(0, len(names)), bitmap)
    return np.unpackbits(bitmap.view(np.uint8), count=len(names), bitorder="little")
