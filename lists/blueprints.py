"""What a query's rules and its scenario settle, whoever asks and whichever item it is about.

Requests that differ only in `ID_FIELDS` share one, for as long as the catalogue stays as it is.
House rules join a list's own here. If there are variables, each request gets a `Bound` one.
"""

import math
import time
from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import Any

import msgspec
import numpy as np

from freshrank.lists.answers import Answer
from freshrank.lists.entries import fields_named
from freshrank.lists.kinds import SEARCH, Kind
from freshrank.lists.making import Terms, pin_terms
from freshrank.lists.notes import may_need_notes, notes_on, odd_types
from freshrank.lists.requests.filters import Filter
from freshrank.lists.requests.house import NO_HOUSE_RULES, HouseRules, in_force
from freshrank.lists.requests.queries import ListQuery, RecommendQuery, without_ids
from freshrank.lists.rules.bitmaps import cells_to_test, passing, require_affordable
from freshrank.lists.rules.steering import NO_DRAWS, NO_RULES, Steering, reach
from freshrank.lists.rules.unknown import unknown_passing
from freshrank.lists.scenarios import BARE, Arm
from freshrank.models.arrays import I64, U8
from freshrank.models.online import tables as t
from freshrank.models.ranking.shelf import TRENDING, Shelf
from freshrank.store.live.read.attributes import cells_in, option_columns
from freshrank.store.live.read.documents import document
from freshrank.store.live.read.items import (
    existing_rows,
    groups_named,
    items_or_groups,
    products_of,
    variants_of,
)
from freshrank.store.live.rules import VERSION
from freshrank.store.live.state import State
from freshrank.store.records.attributes import EVENTS, GROUP
from freshrank.store.records.texts import Texts
from freshrank.store.records.vocabulary import same_meaning

HOUSE_RULES = "rules"  # the name of their document
MAX_BLUEPRINTS, MAX_BYTES = 1024, 32 << 20
_LONG_LIST, _LONG_DETAILED, _LONG_SCAN = 1000, 100, 500_000
_CELLS_A_SCORE, _CELLS_A_DRAW, _ITEMS_A_WORD = 10, 20, 64
RULED_MATCHES = 1000  # rules act on this many of the best matches of a search
_CELLS_A_VECTOR = 4  # if a list scans them all
_NO_ITEMS = np.zeros(1, np.int64)
_AFTER_IDS, _ALLOWED = Shelf._fields.index("seed") + 1, Shelf._fields.index("allowed")


def _parse_house_rules(body: bytes) -> HouseRules:
    return HouseRules.model_validate(msgspec.json.decode(body))


def house_rules(state: State) -> HouseRules:
    return document(state, HOUSE_RULES, _parse_house_rules)


def _seen_types(state: State, words: Sequence[str]) -> U8:
    names = [state.type_ids.text(row) or "" for row in range(state.count(t.TYPES))]
    return np.array([*(any(same_meaning(n, word) for word in words) for n in names), 0], np.uint8)


def _candidates(
    state: State, query: RecommendQuery, taken: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """A shelf's fields for the known ones, and those that nothing is known of, which come last."""
    left_out = {*query.exclude, *taken}
    names = [name for name in dict.fromkeys(query.candidates or ()) if name not in left_out]
    if groups := groups_named(state, names):
        names = [name for name in names if name not in groups]
    rows = existing_rows(state, names, or_deleted=True)
    unknown = [] if query.only_seen else [names[n] for n in np.flatnonzero(rows < 0).tolist()]
    if unknown:
        passes = unknown_passing([found.condition for found in query.narrowing()], unknown)
        passes = passes.all(0) & (state.deleted_ids.find(Texts.of(unknown)) == t.NONE)
        unknown = list(compress(unknown, passes.tolist()))
    rows = rows[rows >= 0]
    if groups:  # a variant that is named itself shows its product
        leads = np.setdiff1d(np.fromiter(groups.values(), np.int32), products_of(state, rows))
        return {"candidates": np.append(rows, variants_of(state, leads)), "groups": leads}, unknown
    return {"candidates": rows} if len(rows) else {"allowed": _NO_ITEMS}, unknown


def _moment(state: State, with_events: bool) -> tuple[Any, ...]:
    """It moves with all that a blueprint reads, and only once that is written."""
    count = state.ledger.counters.item
    events = (count(t.EVENTS), count(t.REMOVED)) if with_events else ()
    attributes, documents = state.attributes.header.tobytes(), state.scenarios.header.item(VERSION)
    return attributes, documents, count(t.ITEMS), count(t.TYPES), count(t.FOLLOWERS), events


class _Kept:
    def __init__(self) -> None:
        self.blueprints: dict[Hashable, Blueprint] = {}
        self.nbytes = 0


class Blueprint:
    """That of one of so many `shelves` of a page, which has these `caps`.

    Making one is quick. `settle` does what may take long.
    """

    def __init__(
        self,
        state: State,
        kind: Kind,
        query: ListQuery,
        arm: Arm,
        shelves: int,
        caps: Mapping[str, int],
        key: Hashable,
    ) -> None:
        self.key = None if query.__dict__.get("candidates") is not None else key
        rules = query if self.key is None else without_ids(query)
        defaults, self.searches = dict(kind.defaults) | arm.defaults, kind is SEARCH
        rules = rules.model_copy(update=rules.over(defaults)) if defaults else rules
        if rules.only_types is not None and "only_seen" not in rules.model_fields_set:
            rules = rules.model_copy(update={"only_seen": True})
        house = self._house = NO_HOUSE_RULES if query.scenario == BARE else house_rules(state)
        rules, self.expires = in_force(rules, house, time.time())
        self.rules, self.arm, self._kind, self._shelves, self._caps = (
            rules,
            arm,
            kind,
            shelves,
            caps,
        )
        self.end, self.personal = rules.offset + rules.k, isinstance(rules, RecommendQuery)
        self.filters: Sequence[Filter] = rules.filters()
        self.with_events = any(EVENTS in found.names for found in self.filters)
        self.moment, self.items = _moment(state, self.with_events), -1
        if house is not NO_HOUSE_RULES and house is not house_rules(state):  # changed just now
            self.expires = -math.inf
        fixed = [found for found in self.filters if not found.variables]
        self.has_variables = len(fixed) < len(self.filters)
        self.bindings: Any = None  # what `Bound` keeps here
        self.untested = cells_to_test(state, fixed) if fixed else 0.0
        if self.untested or self.has_variables:
            require_affordable(state, query.filters())  # a scenario's are tested just once
        exploring = sum(rule.explore for rule in rules.promote or ())
        self.seeded = bool(rules.rotate or exploring)
        self._cells = self._cells_read(state, exploring)

    def _cells_read(self, state: State, exploring: int) -> float:
        """What a list costs once its filters are tested. A long one costs endlessly much."""
        rules, shelves = self.rules, self._shelves
        if (
            shelves * self.end > (_LONG_DETAILED if rules.explain or rules.fields else _LONG_LIST)
            or (rules.promote and shelves * reach(state, rules, bool(self._caps)) > _LONG_LIST)
            or (rules.fields and shelves * rules.k * len(rules.fields) > _LONG_LIST)
        ):
            return np.inf
        # A boost or a promotion may take a second scan. A filter only makes the first shorter.
        each = len(rules.boost or ()) + len(rules.promote or ()) + len(self.filters) / _ITEMS_A_WORD
        each += exploring * _CELLS_A_DRAW + (not rules.fill) * _CELLS_A_SCORE
        capped = sum(cells_in(state, name) for name in (*(rules.at_most or ()), *self._caps))
        return each * state.count(t.ITEMS) + capped + _CELLS_A_VECTOR * state.count(t.VECTORS)

    def is_long(self) -> bool:
        """The shelves of a page have some milliseconds between them."""
        return self._shelves * (self._cells + self.untested) > _LONG_SCAN

    def settle(self, state: State, taken: Sequence[str]) -> None:
        """Turn the rules into `terms`. Earlier shelves have `taken` these unknown candidates."""
        rules, caps, items = self.rules, self._caps, state.count(t.ITEMS)
        fields: dict[str, Any] = {"length": self.end, "in_stock": True, "fade": rules.fade}
        fields |= {"include_seen": rules.include_seen, "only_seen": rules.only_seen}
        fields["rotate"] = float(rules.rotate)
        if state.count(t.FOLLOWERS):
            fields["options"] = option_columns(state)
        if per_product := (rules.at_most or {}).get(GROUP) or caps.get(GROUP):
            fields["per_product"] = per_product
        passed: I64 | None = None  # by the filters that have no variables
        if narrowing := rules.narrowing():
            fields["in_stock"] = rules.needs_stock()
            if fixed := [found for found in narrowing if not found.variables]:
                passed = passing(state, fixed)
            fields["allowed"] = passed if len(fixed) == len(narrowing) else _NO_ITEMS
        if rules.exclude_types is not None:
            fields["seen_types"] = _seen_types(state, rules.exclude_types)
        if rules.only_seen and rules.only_types is not None:
            fields["own_types"] = _seen_types(state, rules.only_types)
        self.unknown: Sequence[str] = ()
        if isinstance(rules, RecommendQuery) and rules.candidates is not None:
            among, self.unknown = _candidates(state, rules, taken)
            fields |= among
        steering: Steering | None = None
        steps, draws = NO_RULES, NO_DRAWS
        if rules.boost or rules.at_most or rules.promote or self.unknown or not rules.fill or caps:
            steering = self._steer(state)
            steps, draws = steering.terms
            depth = steering.depth(len(fields.get("candidates", ())))
            fields |= {"ruled": True, "length": depth, "fill": rules.fill}
            if self.searches:  # which leaves out its own filling
                fields |= {"length": max(self.end, RULED_MATCHES) + 1, "fill": True}
        self.drawn = sum(draws.tolist())
        self.exact = bool(rules.only_seen or "candidates" in fields or per_product)
        self.exclude = items_or_groups(state, self.arm.defaults.get("exclude", ()), whole=True)
        self.noted = bool(self.filters or rules.at_most or rules.fields or odd_types(state, rules))
        self.doubtful = self.noted and may_need_notes(state, rules, self.filters)
        shelf, named = Shelf(**fields), fields_named(state, rules.fields, self._shelves)
        self._passed, self.steering = passed, steering  # other threads may be reading these
        self._shelf, self._rest = shelf, (draws, named, rules.offset, self.end, rules.explain)
        self._pin(state, shelf.allowed)
        self.items, self.untested = items, 0.0
        if self.key is not None:
            allowed = shelf.allowed if passed is None else passed
            self._keep(state, allowed.nbytes + steps[0].nbytes + self.exclude.nbytes)

    def _steer(self, state: State) -> Steering:
        return Steering(state, self.rules, self.unknown, self._caps, self._house.at_most or {})

    def _pin(self, state: State, allowed: I64) -> None:
        shelf = (*self._shelf[_AFTER_IDS:_ALLOWED], allowed, *self._shelf[_ALLOWED + 1 :])
        self.allowed, self.in_stock = allowed, self._shelf.in_stock
        steps = self.steering.terms[0] if self.steering else NO_RULES
        style = TRENDING if self.arm.trending else self._kind.style
        self.terms: Terms = pin_terms(style, state.catalogue, (shelf, steps, *self._rest))

    def notes(self, state: State, listed: Sequence[Answer]) -> list[str]:
        return notes_on(state, self.rules, self.filters, listed)

    def _keep(self, state: State, nbytes: int) -> None:
        """Those that are in use are soon made again, so all go when there are too many."""
        kept = state.kept(_Kept)
        if len(kept.blueprints) >= MAX_BLUEPRINTS or kept.nbytes + nbytes > MAX_BYTES:
            kept.blueprints, kept.nbytes = {}, 0
        kept.blueprints[self.key, self.arm.list_id] = self
        kept.nbytes += nbytes


def has_room_for(state: State, nbytes: int) -> bool:
    """Whether the kept blueprints may grow by this much. If so, it is counted."""
    kept = state.kept(_Kept)
    fits = kept.nbytes + nbytes <= MAX_BYTES * 3 // 4
    kept.nbytes += nbytes * fits
    return fits


def kept_blueprint(state: State, key: Hashable, arm: Arm) -> Blueprint | None:
    """One that was settled for a query with this key, if it still holds."""
    found = state.kept(_Kept).blueprints.get((key, arm.list_id))
    holds = found and found.arm is arm and found.moment == _moment(state, found.with_events)
    return found if found and holds and time.time() < found.expires else None
