"""Why rules left a list empty, or did nothing to it: what they name that no item has.

A list whose filters all find what they name costs one look at each filter's kept result.
"""

import difflib
import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from freshrank.lists.answers import Answer
from freshrank.lists.requests.filters import (
    Among,
    Compared,
    Condition,
    Filter,
    Joined,
    Near,
    Unbound,
    filter_of,
)
from freshrank.lists.requests.operands import A_DATE, A_LOCATION, FIRST_S, LAST_S, Date
from freshrank.lists.requests.queries import ListQuery
from freshrank.lists.requests.variables import NOW, USER
from freshrank.lists.rules.bitmaps import bitmap_of, is_doubtful, passing
from freshrank.models.arrays import I64
from freshrank.models.online.attributes import CHANGED
from freshrank.models.online.ledger import existing
from freshrank.models.online.tables import HIDDEN, ITEMS, SOLD_OUT, TYPES
from freshrank.models.ranking.bits import WORD
from freshrank.store.live.read.attributes import commonest_values, holders, unheld
from freshrank.store.live.read.items import items_or_groups, labels
from freshrank.store.live.state import State
from freshrank.store.records.attributes import BUILT_IN, ITEM, Value, is_private
from freshrank.store.records.vocabulary import KNOWN_TYPES, same_meaning

# One list looks into this many values and comparisons, and finds near names for as many.
MOST_TESTS = 16
# A near value is looked for among the first items, which are the popular ones. It may differ in
# case from any of their values, and in spelling from the commonest.
_ITEMS, _SPELT, _ALIKE, _LONGEST = 10_000, 500, 0.75, 60
_WORDS = 1024  # matches that lie in more words of a bitmap are not looked at one by one
_FEW, _REMEMBERED, _STALE_S = 5, 1024, 1.0
_WHY_NOT = "they may be seen, excluded, hidden, sold out, only filling"
_FLAGS = {"yes": "true", "no": "false", "1": "true", "0": "false"}
_ORDERS = {"$lt": "under", "$lte": "of at most", "$gt": "over", "$gte": "of at least"}
_TIMES = {"$lt": "before", "$lte": "up to", "$gt": "after", "$gte": "from"}

_Test = Among | Compared | Near


class _Known:
    """What has been found out about the catalogue."""

    def __init__(self) -> None:
        self._moment, self._since = (0, 0), 0.0
        self.spellings: dict[str, dict[str, Value]] = {}
        self._notes: dict[Any, str | None] = {}

    def follow(self, state: State, at_once: bool) -> None:
        """A catalogue that keeps changing is not searched again for each list."""
        moment = state.attributes.header.item(CHANGED), state.count(ITEMS)
        if moment != self._moment and (at_once or time.monotonic() > self._since + _STALE_S):
            self._moment, self._since = moment, time.monotonic()
            self.spellings, self._notes = {}, {}

    def note(self, key: Any, find: Callable[[], str | None]) -> str | None:
        if key not in (notes := self._notes):
            if len(notes) >= _REMEMBERED:
                notes = self._notes = {}
            notes[key] = find()
        return notes[key]


def _shown(value: Value) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"


def _folded(value: Value) -> str:
    return str(value).strip().casefold()


def _spellings(pairs: Iterable[tuple[Value, Value]]) -> dict[str, Value]:
    """Each value under its folded spelling. The first of a spelling stays."""
    found: dict[str, Value] = {}
    for spelling, value in pairs:
        found.setdefault(_folded(spelling), value)
    return found


def _near(value: Value, spellings: dict[str, Value], misspelt: bool = True) -> Value | None:
    text = _folded(value)
    same = [one for one in (text, _FLAGS.get(text, text)) if one in spellings]
    if misspelt and not same and isinstance(value, str) and len(text) <= _LONGEST:
        same = difflib.get_close_matches(text, islice(spellings, _SPELT), 1, _ALIKE)
    return spellings[same[0]] if same else None


def _values(state: State, name: str) -> dict[str, Value]:
    """An item goes by its title too. A private attribute gives nothing away."""
    spellings = state.kept(_Known).spellings
    if (found := spellings.get(name)) is None:
        rows = np.arange(min(state.count(ITEMS), _ITEMS), dtype=np.int32)
        if name == ITEM:
            found = _spellings((s, one[ITEM]) for one in labels(state, rows) for s in one.values())
        else:
            values = [] if is_private(name) else commonest_values(state, name, rows)
            found = _spellings(zip(values, values, strict=True))
        spellings[name] = found
    return found


def _tests(condition: Condition) -> Iterator[_Test]:
    """Its comparisons, and a test for each value that is written out, but for no variable's.

    Any date will do in place of `now`, and any location in place of a variable's.
    """
    if isinstance(condition, Filter):
        yield from _tests((condition.bound or condition).condition)
    elif isinstance(condition, Joined):
        for part in condition.parts:
            yield from _tests(part)
    elif isinstance(condition, Among):
        yield from (Among(condition.name, (value,)) for value in condition.values)
    elif isinstance(condition, Compared | Near):
        yield condition
    elif isinstance(condition, Unbound) and condition.operator == "$near":
        yield Near(condition.name, (0.0, 0.0), math.inf)
    elif isinstance(condition, Unbound) and condition.operands[0].root == NOW:
        yield Compared(condition.name, "$gte", Date(-math.inf))


def _is_met(state: State, test: _Test) -> bool:
    if isinstance(test, Among) and test.name == ITEM:
        return len(items_or_groups(state, [str(test.values[0])])) > 0
    return bool(bitmap_of(state, filter_of(test)).any())


def _wanted(test: Compared | Near) -> str:
    if isinstance(test, Near):
        return "a location within {} km of {},{}".format(test.km, *test.location)
    if type(test.number) is Date:
        moment = datetime.fromtimestamp(min(max(test.number, FIRST_S), LAST_S), UTC)
        return f"a date {_TIMES[test.order]} {moment.isoformat()}"
    return f"a number {_ORDERS[test.order]} {test.number}"


def _on_test(state: State, test: _Test, sure: bool) -> str | None:
    """Unless something is `sure` to be amiss, only a value with a near one is a mistake."""
    if unheld(state, [name := test.name]) or _is_met(state, test):
        return None
    if not isinstance(test, Among):
        if math.isinf(test.km if isinstance(test, Near) else test.number):
            kind = A_LOCATION if isinstance(test, Near) else A_DATE
            return f"no item's '{name}' is {kind}" if sure else None
        return f"no item has {_wanted(test)} as '{name}'" if sure else None
    (value,), others = test.values, _values(state, name)
    note = f"no item has {_shown(value)} as " + ("its id" if name == ITEM else f"'{name}'")
    if (near := _near(value, others, sure or name != ITEM)) is not None and near != value:
        return f"{note}; did you mean {_shown(near)}?"
    if 0 < len(others) <= _FEW and state.count(ITEMS) <= _ITEMS and name != ITEM:
        note += f"; items have {', '.join(map(_shown, others.values()))}"
    return note if sure else None


def _on_name(state: State, name: str) -> str | None:
    names = [other for other in (*holders(state), *BUILT_IN) if not is_private(other)]
    near = _near(name, _spellings(zip(names, names, strict=True)))
    return None if near is None else f"; did you mean '{near}'?"


def _types(state: State) -> list[str]:
    return [*KNOWN_TYPES, *(state.type_ids.text(row) or "" for row in range(state.count(TYPES)))]


def odd_types(state: State, query: ListQuery) -> list[str]:
    """Those that the query names which are not built in, and which no event has."""
    words = [*(query.only_types or ()), *(query.exclude_types or ())]
    types = _types(state) if words else ()
    return [word for word in words if not any(same_meaning(name, word) for name in types)]


def _on_type(state: State, word: str) -> str:
    near = _near(word, _spellings((name, name) for name in _types(state)))
    return f"no event has the type {_shown(word)}" + (
        f"; did you mean {_shown(near)}?" if near else ""
    )


def _why_unlistable(state: State, matches: I64, in_stock: bool) -> str | None:
    """What keeps all of a filter's matches out of every list, if anything does."""
    words = np.flatnonzero(matches)
    if len(words) > _WORDS:
        return None
    places, bits = np.nonzero(matches[words, None] >> np.arange(WORD) & 1)
    rows = (words[places] * WORD + bits).astype(np.int32)
    if not len(rows := rows[existing(state.live.ledger, rows)]):
        return "deleted"
    hidden = state.ledger.items["flags"][rows] & HIDDEN > 0
    sold_out = (state.ledger.marks[rows // WORD, SOLD_OUT] >> rows % WORD & 1 > 0) & in_stock
    causes = {"hidden": hidden, "sold out": sold_out, "sold out or hidden": hidden | sold_out}
    return next((cause for cause, which in causes.items() if which.all()), None)


def _on_emptiness(state: State, query: ListQuery, explained: bool) -> str | None:
    narrowing = query.narrowing()
    rules = "the filter" + " and the house rules" * any(found.house for found in narrowing)
    if (matches := passing(state, narrowing)).any():
        if cause := _why_unlistable(state, matches, query.needs_stock()):
            return f"all the items that pass {rules} are {cause}"
        return f"items pass {rules}, but none is left: {_WHY_NOT}, or not of this kind of list"
    return None if explained else f"no item passes all the conditions of {rules} together"


def _on_promotions(state: State, query: ListQuery, listed: Sequence[Answer]) -> Iterator[str]:
    """Those that have matches and a place on this page, and yet put no item there."""
    moved = {rule for entry in listed for rule in entry.get("rules", ())}
    for rule in query.promote or ():
        due = any(query.offset < place <= query.offset + len(listed) for place in rule.places)
        if due and rule.label not in moved and bitmap_of(state, rule.where).any():
            cause = _why_unlistable(state, bitmap_of(state, rule.where), query.needs_stock())
            why = f"they are {cause}" if cause else f"{_WHY_NOT}, or ruled out by other rules"
            yield f"{rule.label} placed none of its items: {why}"


def _on_user_names(state: State, filters: Sequence[Filter]) -> list[str]:
    """A `default` would hide that one is misspelt."""
    variables = [one for found in filters for one in (found.bound or found).variables]
    names = unheld(state.user_store, {one.name for one in variables if one.root == USER})
    return [f"no user has the attribute '{name}'" for name in names]


def _doubts(
    state: State, query: ListQuery, filters: Sequence[Filter]
) -> tuple[list[str], list[Filter]]:
    names = {*(query.at_most or ()), *(query.fields or ())}.union(*[f.names for f in filters])
    return unheld(state, names), [f for f in filters if is_doubtful(state, f)]


def may_need_notes(state: State, query: ListQuery, filters: Sequence[Filter]) -> bool:
    """Whether a list may have notes even if it is not empty."""
    doubts = _doubts(state, query, [found for found in filters if not found.house])
    return query.explain or any(doubts) or bool(odd_types(state, query))


def notes_on(
    state: State, query: ListQuery, filters: Sequence[Filter], listed: Sequence[Answer]
) -> list[str]:
    """`filters` are the query's. With `explain`, any value that no item has gets a note.

    A house rule may well wait for an item to match it, which is no cause for a note on every list.
    """
    empty, types = not (listed or query.offset), odd_types(state, query)
    notes: list[str | None] = [note for found in filters for note in found.notes]
    if not (empty or query.explain):
        filters = [found for found in filters if not found.house]
    missing, doubtful = _doubts(state, query, filters)
    if not (missing or doubtful or types or empty or query.explain):
        return list(dict.fromkeys(filter(None, notes)))
    known = state.kept(_Known)
    known.follow(state, empty or query.explain)
    for n, name in enumerate(missing):
        hint = known.note(name, partial(_on_name, state, name)) if n < MOST_TESTS else None
        notes.append(f"no item has the attribute '{name}'{hint or ''}")
    notes += [
        known.note((state.count(TYPES), word), partial(_on_type, state, word))
        for word in types[:MOST_TESTS]
    ]

    def tests() -> Iterator[tuple[_Test, bool]]:
        others = [f for f in filters if f not in doubtful] if empty or query.explain else []
        for where in (*doubtful, *others):
            sure = empty or query.explain or not bitmap_of(state, where).any()
            yield from ((test, sure) for test in _tests(where))

    for test, sure in islice(tests(), MOST_TESTS):
        notes.append(known.note((repr(test), sure), partial(_on_test, state, test, sure)))
    if empty and query.narrowing():
        notes.append(_on_emptiness(state, query, any(notes)))
    if query.explain:
        notes += _on_user_names(state, filters)
        notes += _on_promotions(state, query, listed)
    return list(dict.fromkeys(filter(None, notes)))
