"""Predict, then learn, through the code that serves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from freshrank.models.arrays import F64, I32, Array
from freshrank.models.online import tables as t
from freshrank.models.online.tables import Rows
from freshrank.models.ranking.person import make_person
from freshrank.models.ranking.pipeline import Ranked, rank
from freshrank.models.ranking.shelf import NO_ROWS, TRENDING, Shelf
from freshrank.store.live.state import State
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.writer import Writer

CUTOFF = 10
MISSED = 1 << 20
# A pair is right half the time by chance, so being right is worth half a hit at the top.
_PAIR_WORTH = 0.5
_FADE_RANK = 15
_TICK_EVENTS = 1000


def ndcg(ranks: Array) -> F64:
    """Each event's NDCG@10, from its item's place in the list, counted from 0."""
    return np.asarray((ranks < CUTOFF) / np.log2(ranks + 2.0))


def soft_ndcg(ranks: Array) -> F64:
    """The same with a soft cutoff, which is less noisy."""
    return np.asarray(1 / (np.log2(ranks + 2.0) * (1 + (ranks / _FADE_RANK) ** 2)))


@dataclass(frozen=True)
class Replayed:
    """A row for each replayed event."""

    users: I32
    ranks: I32  # of the event's item in the list; for a `prefer` event, among its two items
    worth: F64
    is_pair: Array

    def take(self, events: Array) -> "Replayed":
        return Replayed(*(column[events] for column in vars(self).values()))

    def _earned(self, hits: F64) -> F64:
        return np.where(self.is_pair, _PAIR_WORTH * (self.ranks == 0), self.worth * hits)

    def credits(self) -> F64:
        """Each event's part in what tuning maximises."""
        return self._earned(soft_ndcg(self.ranks))

    def gains(self) -> F64:
        """Each event's part in the reported figures."""
        return self._earned(ndcg(self.ranks))

    def ndcg10(self) -> float:
        return float(self.worth @ ndcg(self.ranks) / (self.worth.sum() or 1.0))

    def pairwise_accuracy(self) -> float:
        return float(np.mean(self.ranks[self.is_pair] == 0))


class Watcher:
    """Takes part in a replay. Each event is listed for, seen and learnt, in that order."""

    def start(self, writer: Writer, rows: Rows) -> None:
        self.writer, self.state, self.rows = writer, writer.state, rows

    def rank(self, user: int, shelf: Shelf) -> Ranked:
        return rank(make_person(self.state.live, user, NO_ROWS), shelf)

    def ask(self, event: int, user: int, shelf: Shelf) -> I32:
        self.ranked = self.rank(user, shelf)
        return self.ranked.items[: shelf.length]

    def see(self, event: int, user: int, items: I32, rank: int) -> None:
        pass

    def learn(self, event: int, rows: Rows) -> None:
        self.writer.learn(rows)


class Trending(Watcher):
    """Lists what trends, whoever asks."""

    def ask(self, event: int, user: int, shelf: Shelf) -> I32:
        return super().ask(event, user, shelf._replace(style=TRENDING))


def replay(
    state: State,
    builder: Builder,
    events: Any,
    worth: F64,
    *,
    depth: int = CUTOFF,
    watcher: Watcher | None = None,
    tick: Callable[[float], None] | None = None,
) -> Replayed:
    """Rank each event's item for its user, then learn the event. `state` is used up.

    Only events with some `worth`, and pairs, are ranked. `tick` gets the share that is done.
    """
    writer, watcher = Writer(state, builder.types), watcher or Watcher()
    rows = writer.encode(events)
    counts = state.ledger.users["count"]
    is_pair = rows.overs != t.NONE
    pairs = np.column_stack([rows.items, rows.overs])
    ranks = np.full(len(events), MISSED, np.int32)
    watcher.start(writer, rows)
    usual = Shelf(length=depth)
    columns = rows.users, rows.items, is_pair, worth > 0
    steps = zip(*(column.tolist() for column in columns), strict=True)
    singles = zip(*(column[:, None] for column in rows), strict=True)
    for n, ((user, item, paired, wanted), single) in enumerate(zip(steps, singles, strict=True)):
        if paired or wanted:
            user = user if counts[user] else t.NONE
            items = watcher.ask(n, user, Shelf(candidates=pairs[n], length=2) if paired else usual)
            places = items.tolist()
            ranks[n] = place = places.index(item) if item in places else MISSED
            watcher.see(n, user, items, place)
        watcher.learn(n, Rows._make(single))
        if tick and n % _TICK_EVENTS == 0:
            tick(n / len(ranks))
    return Replayed(rows.users, ranks, worth, is_pair)
