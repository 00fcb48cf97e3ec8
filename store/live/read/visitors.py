"""Browsers' visitors: what is their own, what they may know of, and when they expire."""

import numpy as np

from freshrank.models.arrays import I32, Array
from freshrank.models.online import tables as t
from freshrank.models.online.ledger import user_events
from freshrank.models.online.showings import held
from freshrank.models.ranking.shelf import NO_ROWS
from freshrank.store.live.read.items import existing_row, groups_named, variants_of
from freshrank.store.live.rules import visitor_hash
from freshrank.store.live.state import State
from freshrank.store.records.vocabulary import KNOWN_TYPES, UNCOUNTED, VIEW, meaning

# Starts the id under which a visitor is stored.
PREFIX = "visitor:"
# Of one visitor. Past `_CROWDED` they lose all but the newest, and at the most more are refused.
MOST_EVENTS, _CROWDED, _KEPT_EVENTS, _MOST_IMPRESSIONS = 1000, 800, 500, 20_000
_UNCOUNTED_DAYS = 7
# A list goes by so many uncounted events, until so many that count have followed them.
_RECENT, _FOLLOWED_BY = 32, 4


class _Types:
    def __init__(self) -> None:
        self.wanted = np.zeros(0, np.bool_)


def _wanted(state: State, events: Array) -> Array:
    """Which of these are uncounted, and would otherwise be signs of interest."""
    known, count = state.kept(_Types), state.count(t.TYPES)
    if len(known.wanted) <= count:  # the last place is for types that came meanwhile
        words = [*(state.type_ids.text(row) or "" for row in range(count)), ""]
        kinds = (meaning(word.removesuffix(UNCOUNTED)) or VIEW for word in words)
        uncounted = np.array([word.endswith(UNCOUNTED) for word in words])
        known.wanted = uncounted & np.array([KNOWN_TYPES[kind][0] > 0 for kind in kinds])
    return np.asarray(known.wanted.take(events["type"], mode="clip"))


def uncounted_items(state: State, user: int) -> I32:
    """What a user wanted lately in events that the model does not learn from, oldest first."""
    if not (state.user_idle.item(user) and state.count(t.UNCOUNTED)):
        return NO_ROWS
    rows, ledger = user_events(state.ledger, user), state.ledger
    learnt = max(len(rows) - state.user_idle.item(user), 0)
    events = ledger.events[rows[learnt : learnt + _RECENT]]
    since = ledger.events["time"][rows[_FOLLOWED_BY - 1]] if learnt >= _FOLLOWED_BY else 0
    items = events["variant"][_wanted(state, events) & (events["time"] >= since)]
    return np.array(items[items >= 0][::-1], np.int32)


def own_items(state: State, visitor: str) -> list[str] | None:
    """None if all their events were sent under their own id. Else the last items of those."""
    if (row := state.user_row(visitor)) == t.NONE:
        return None
    events = state.ledger.events[user_events(state.ledger, row)]
    own = state.outcomes.rows["visitor"].take(events["outcome"], mode="clip") == visitor_hash(
        visitor
    )
    if own.all():
        return None
    events = events[own & (_wanted(state, events) | (events["flags"] & t.LIKED > 0))]
    items = events["variant"][np.argsort(events["time"], kind="stable")[-_RECENT:]]
    return [state.item_ids.text(item) or "" for item in items.tolist()]


def events_held(state: State, user: str) -> int | None:
    """Without impressions. None if the user has none of either."""
    return None if (row := state.user_row(user)) == t.NONE else state.user_counts.item(row)


def in_sight(state: State, name: str) -> int | None:
    """The row of this item, or of one in this group, unless it is hidden or does not exist."""
    flags, gone = state.ledger.items["flags"], t.HIDDEN | t.DELETED | t.ALIAS
    row = state.item_ids.find_one(name)
    if 0 <= row < state.count(t.ITEMS) and flags.item(row) & (gone | t.LISTED) == t.LISTED:
        return row
    rows = existing_row(state.catalogue, name.encode())
    if not len(rows) and (lead := groups_named(state, [name]).get(name)) is not None:
        rows = variants_of(state, np.array([lead], np.int32))
    return next((row for row in rows.tolist() if not flags.item(row) & gone), None)


def product_in_sight(state: State, name: str) -> str | None:
    """The id of its product's lead."""
    row = in_sight(state, name)
    return None if row is None else state.item_ids.text(state.ledger.items["product"].item(row))


def all_visitors(state: State, first: int = 0) -> Array:
    """Their rows, from this one on."""
    offsets, text = state.user_ids.texts(copy=False)
    rows = first + np.flatnonzero(np.diff(offsets[first : state.count(t.USERS) + 1]) > len(PREFIX))
    for place, byte in enumerate(PREFIX.encode()):
        rows = rows[text[offsets[rows] + place] == byte]
    return np.asarray(rows[state.user_totals(rows) > 0])


def expiries(state: State, now: int, days: float, most: int) -> tuple[Array, Array]:
    """The rows of the visitors who are to lose events, and up to which time each does."""
    rows, ledger = all_visitors(state), state.ledger
    users, times = ledger.users[rows], ledger.events["time"]
    last = (users["last_shown"] + np.int64(1)) * t.SECOND * (users["impressions"] > 0)
    for newest in (users["newest"], users["newest_idle"]):
        last[newest >= 0] = np.maximum(last[newest >= 0], times[newest[newest >= 0]])
    counted = (users["count"] > users["idle"]) | (users["impressions"] > 0)
    ends = last + np.where(counted, days, min(days, _UNCOUNTED_DAYS)) * t.DAY
    until = np.where(ends < now, last, 0)
    if len(rows) > most:
        surplus = np.argsort(ends)[: len(rows) - most]
        until[surplus] = last[surplus]
    for n in np.flatnonzero((until == 0) & (users["count"] > _CROWDED)).tolist():
        until[n] = np.sort(times[user_events(ledger, int(rows[n]))])[-_KEPT_EVENTS - 1]
    for n in np.flatnonzero((until < last) & (users["impressions"] > _MOST_IMPRESSIONS)).tolist():
        shown = held(ledger, rows[n : n + 1].astype(np.int32))["time"]
        until[n] = max(until[n], shown.min(initial=now) - 1)
    return rows[until > 0], until[until > 0]
