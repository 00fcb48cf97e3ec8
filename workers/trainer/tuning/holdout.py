"""Splitting history into a past to fit on and a newest slice to replay."""

import copy
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from freshrank.models.arrays import F64, I32, I64, Array
from freshrank.models.online import tables as t
from freshrank.models.online.clock import most_for_one
from freshrank.models.online.ledger import count_off
from freshrank.models.online.scale import judge
from freshrank.models.online.tables import Rows
from freshrank.store.live.state import State
from freshrank.store.live.write.build import Builder
from freshrank.store.records.model import Model
from freshrank.workers.trainer.fit import SEED
from freshrank.workers.trainer.tuning.replay import MISSED, Replayed, replay

# Events that span less time than this were sent in bulk, and may be in any order.
_BULK_US = t.DAY
_SHORT_LOG = 5000
_FEW_RETURN = 0.03
# The top rating is worth 2⁴ − 1 and the lowest nothing, as in NDCG on five stars.
_GRADE_STEPS = 4


def grade(builder: Builder, first: int = 0) -> F64:
    """The worth of a hit on each event from `first` on: its type's weight, scaled by its rating."""
    rows, ledger = builder.rows, builder.outline.ledger
    types = rows.types[first:]
    dislikes, places = judge(ledger, types.copy(), rows.ratings[first:].copy())
    worth = ledger.types["weight"][types].astype(np.float64)
    if (rated := ~np.isnan(places)).any():
        gains = 2.0 ** (_GRADE_STEPS * np.clip(places[rated].astype(np.float64), 0.0, 1.0)) - 1
        worth[rated] *= gains / gains.mean()
    worth *= ~dislikes & (rows.overs[first:] == t.NONE)
    return np.asarray(worth)


def fair(worth: F64, users: I32) -> F64:
    """These worths, 1 on average, with no user's sum far above the other heavy users'."""
    totals = np.bincount(users, worth)
    worth = worth * np.minimum(most_for_one(totals) / np.maximum(totals, 1e-9), 1.0)[users]
    return worth / worth[worth > 0].mean() if worth.any() else worth


def first_meetings(rows: Rows, first: int) -> Array:
    """Whether the item of each event from `first` on was new to its user. Lists omit the others."""
    theirs = np.zeros(rows.users.max(initial=0) + 1, bool)
    theirs[rows.users[first:]] = True
    users, items, overs = (column[theirs[rows.users]] for column in rows[:3])
    pairs = (users.astype(np.int64) << 32)[:, None] + np.column_stack([items, overs])
    new = np.zeros(pairs.size, bool)
    new[np.unique(pairs, return_index=True)[1]] = True
    return new[::2][len(users) - len(rows.users) + first :]


def order_is_artificial(rows: Rows, run: Rows | None = None) -> bool:
    """Whether the log was sent item by item, user by user or group by group.

    Its end then says nothing about the future, and a trend that predicts it is an artefact.
    If the rows are those of a sample of users, `run` has some consecutive events of all.
    """
    if (count := len(rows.users)) < 4:
        return False
    if rows.times[-1] - rows.times[0] > _BULK_US and count > _SHORT_LOG:
        return False
    early = np.zeros(rows.users.max() + 1, bool)
    early[rows.users[: count // 3]] = True
    return _by_item(run or rows) or bool(early[rows.users[-count // 5 :]].mean() < _FEW_RETURN)


def _by_item(rows: Rows) -> bool:
    return bool(np.mean(rows.items[1:] == rows.items[:-1]) > 0.5)


def interleaved(rows: Rows) -> I64:
    """An order in which all users are active throughout. Each user's own order is kept."""
    moments = np.random.default_rng(SEED).random(len(rows.users))
    if not _by_item(rows):
        moments[np.argsort(rows.users, kind="stable")] = moments[np.lexsort((moments, rows.users))]
    return np.argsort(moments, kind="stable")


def sample(users: I32, most: int) -> I64:
    """At most this many events: those of randomly chosen users, whose histories stay whole.

    But a user with far more events than any others keeps only their newest.
    """
    counts = np.zeros(users.max(initial=-1) + 1, np.int32)
    np.add.at(counts, users, np.int32(1))
    chances = np.random.default_rng(SEED).random(len(counts))
    limit = most_for_one(counts)
    chosen = chances <= max(most / max(np.minimum(counts, limit).sum(), 1), chances.min(initial=1))
    limit = min(limit, most_for_one(counts * chosen), len(users))
    theirs = np.flatnonzero(chosen[users])
    later = count_off(users[theirs[::-1]], np.zeros_like(counts))[::-1]  # events of the same user
    return theirs[later < int(limit)][-most:]


class Holdout:
    """A log whose last `replayed` events are kept from the models that are scored on them.

    `worth` is that of a hit in a list of unseen items, and `any_worth` in a list of all.
    """

    def __init__(self, whole: Builder, replayed: int, catalogue: Any = None) -> None:
        cut = len(whole.events) - replayed
        worth, users = grade(whole, cut), whole.rows.users[cut:]
        self.past, self.slice, self.catalogue = whole.events[:cut], whole.events[cut:], catalogue
        self.types, self.any_worth = dict(whole.types), fair(worth, users)
        self.worth = fair(worth * first_meetings(whole.rows, cut), users)
        self._builder: Builder | None = None
        self._lock = threading.Lock()

    @classmethod
    def of(
        cls,
        builder: Builder,
        catalogue: Any = None,
        *,
        share: float,
        most_replayed: int,
        most_events: int,
        artificial: bool | None = None,
    ) -> "Holdout":
        """Hold out a share of the history, or of a sample of it. `artificial` is of its order."""
        events = builder.events
        artificial = order_is_artificial(builder.rows) if artificial is None else artificial
        if len(sampled := sample(builder.rows.users, most_events)) < len(events):
            events = events.take(sampled)
            builder = Builder(events, types=builder.types)
        if artificial:  # the times stay in order
            column, times = events.schema.get_field_index("timestamp"), events["timestamp"]
            events = events.take(interleaved(builder.rows)).set_column(column, "timestamp", times)
            builder = Builder(events, types=builder.types)
        return cls(builder, min(int(share * len(events)), most_replayed), catalogue)

    @property
    def builder(self) -> Builder:
        """The past alone. It is made once in each process."""
        with self._lock:
            self._builder = self._builder or Builder(self.past, self.catalogue, self.types)
            return self._builder

    def end(self, events: int) -> "Holdout":
        """The same past, with only the last events of the slice."""
        end, first = copy.copy(self), max(len(self.slice) - events, 0)
        end.slice, end._builder = self.slice[first:], self.builder
        end.worth, end.any_worth = self.worth[first:], self.any_worth[first:]
        return end

    def replay(
        self,
        model: Model,
        threads: int | None,
        before: Callable[[State], None] = lambda state: None,
        **options: Any,
    ) -> Replayed:
        """Score a model of the past on the slice. One that is not finite misses every event.

        `before` is shown the state of a finite one, before it learns any of the slice.
        """
        past = self.builder
        if model.is_finite():
            state = past.state(model, threads=threads)
            before(state)
            return replay(state, past, self.slice, self.worth, **options)
        blank = replay(past.state(None), past, self.slice, self.worth)
        return replace(blank, ranks=np.full_like(blank.ranks, MISSED))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_builder": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())
