"""A shop's small named JSON documents, such as its house rules.

They are stored as scenarios are, under names that no scenario can have. So they go through the
log, history, snapshots and repairs with the scenarios, and are in no listing or count of them.

To write one, a route calls `service.scenario_changes.change_document`. To read one, call
`document(state, "search", parse)`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from freshrank.models.arrays import U8
from freshrank.models.kernels.jit import kernel
from freshrank.models.online.atomics import begin_read, unchanged
from freshrank.store.live.rules import LENGTH, VERSION, Placed, Scenarios, placed_in
from freshrank.store.live.state import State
from freshrank.store.records.scenarios import DOCUMENT

Parsed = TypeVar("Parsed")


@kernel
def read_text(scenarios: Scenarios) -> tuple[int, U8]:
    while True:
        version = begin_read(scenarios.header, VERSION)
        text = scenarios.text[: scenarios.header[LENGTH]].copy()
        if unchanged(scenarios.header, VERSION, version):
            return version, text


class Stored:
    """Where the bodies lie, by name. `parsed` has what was made of each, with its position."""

    def __init__(self) -> None:
        self.version = 0
        self.everything: dict[str, Placed] = {}
        self.scenarios: dict[str, Placed] = {}
        self.parsed: dict[str, tuple[int, Any]] = {}


def stored(state: State) -> Stored:
    cache = state.kept(Stored)
    if state.scenarios.header.item(VERSION) != cache.version:
        version, text = read_text(state.scenarios)
        if version % 2 == 0:  # or else the writer died halfway, and the last whole text stands
            cache.everything = found = placed_in(text)
            cache.scenarios = {n: one for n, one in found.items() if not n.startswith(DOCUMENT)}
            cache.parsed = {name: cache.parsed[name] for name in found if name in cache.parsed}
        cache.version = version
    return cache


def body_of(state: State, placed: Placed) -> bytes:
    """As JSON."""
    return state.scenarios.bodies[placed.start : placed.stop].tobytes()


def stored_document(state: State, name: str) -> Placed | None:
    """Its `position` is that of its last change."""
    return stored(state).everything.get(DOCUMENT + name)


def document(state: State, name: str, parse: Callable[[bytes], Parsed]) -> Parsed:
    """What `parse` makes of a document's JSON, or of `{}` if there is none.

    It is the same object until the document changes, so give a name one `parse` only.
    """
    cache, name = stored(state), DOCUMENT + name
    placed = cache.everything.get(name)
    position = placed.position if placed else 0
    found: tuple[int, Parsed] | None = cache.parsed.get(name)
    if found is None or found[0] != position:
        found = cache.parsed[name] = position, parse(body_of(state, placed) if placed else b"{}")
    return found[1]
