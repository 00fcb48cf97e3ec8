"""Cutting live state into a snapshot's pages, and making it from them again.

The factors of users who have done nothing since the model went live are left out. They are most
of what would not compress, and the model gives them again.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from math import inf
from pathlib import Path

import numpy as np

from freshrank.models.arrays import Array
from freshrank.models.errors import DamagedError
from freshrank.models.online import tables as t
from freshrank.store.live.memory import raw
from freshrank.store.live.paging import Scratch, wait_for_room
from freshrank.store.live.state import About, State, layout_digest
from freshrank.store.live.write.build import discarding
from freshrank.store.live.write.install import derive_users, sum_users
from freshrank.store.records.capture import Capture, Page
from freshrank.store.records.model import Model

# Redis has a field for each page, so a table that would have more gets larger ones.
_PAGE_BYTES, _MOST_PAGES = 1 << 16, 1 << 14
_PAGES_A_STEP, _OVERFLOW_BYTES = 64, 64 << 20
_USER_FACTORS = "factors.users"


def _is_derived(users: Array) -> Array:
    untouched = (users["version"] == t.DERIVED) & (users["waiting"] == 0)
    return np.asarray(untouched & (users["count"] > users["idle"]))


def pages_of(state: State) -> Iterator[Page]:
    """Views, which change with the state."""
    with state.memory.scanning():
        yield from _paced(_pages_of(state))


def _paced(pages: Iterable[Page]) -> Iterator[Page]:
    for number, page in enumerate(pages):
        if not number % _PAGES_A_STEP:
            wait_for_room()
        yield page


def _pages_of(state: State) -> Iterator[Page]:
    memory, users = state.memory, state.ledger.users
    for name, array in memory.contents().items():
        if not (width := memory.layout.row_bytes(name)):
            continue
        words = width // 4 if array.itemsize % 4 == 0 and width < _PAGE_BYTES else 0
        step, gradual = max(_PAGE_BYTES // width, 1), array.dtype.kind != "f"
        step <<= (len(array) // (step * _MOST_PAGES)).bit_length()
        for start in range(0, len(array), step):
            rows = array[start : start + step]
            if name == _USER_FACTORS:
                known = users[start : min(start + step, state.count(t.USERS))]
                kept, rows = np.flatnonzero(~_is_derived(known)), np.zeros_like(rows)
                rows[kept] = array[start + kept]
            yield Page(raw(rows), words, gradual)


def capture(
    state: State,
    stored: Collection[bytes] = (),
    most_bytes: float = inf,
    overflow: Scratch | None = None,
) -> Capture | None:
    """The state, with a copy of each page that is not `stored`.

    Those beyond `most_bytes` go to `overflow`. Without one, there is then no capture.
    """
    digests, pages, room = [], dict[bytes, Page](), np.empty(0, np.uint8)
    for page in pages_of(state):
        digests.append(digest := page.digest())
        if digest not in stored and digest not in pages:
            if (most_bytes := most_bytes - (size := len(page.data))) >= 0:
                room = np.empty(size, np.uint8)
            elif not overflow:
                return None
            elif len(room) < size:
                room = overflow.empty(max(size, _OVERFLOW_BYTES), np.uint8)
            room[:size] = page.data
            pages[digest], room = page._replace(data=room[:size]), room[size:]
    about, rows = state.memory.about, dict(state.memory.reserved)
    return Capture(state.position, layout_digest(), about, rows, digests, pages)


def restore(
    captured: Capture,
    pages: Iterable[Page],
    load_model: Callable[[int], Model],
    folders: Sequence[Path] = (),
    threads: int | None = None,
) -> State:
    """The state that a capture of this release's layout holds. `pages` are all its, in order."""
    wrong_size = DamagedError("a snapshot has the wrong size")
    parts = (page.data for page in _paced(pages))
    with discarding(State.allocate(About(**captured.about), captured.rows, folders)) as state:
        for name, rows in captured.rows.items():
            target = raw(state.memory.arrays[name][:rows])
            while len(target):
                if not 0 < len(part := next(parts, target[:0])) <= len(target):
                    raise wrong_size
                target[: len(part)] = part
                target = target[len(part) :]
        if next(parts, None) is not None:
            raise wrong_size
        derived = _is_derived(state.ledger.users[: state.count(t.USERS)])
        if derived.any() and state.about.model:
            derive_users(state, load_model(state.about.model), derived, threads)
            sum_users(state, threads)
    return state
