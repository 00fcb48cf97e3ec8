"""A customer's next order, predicted just before its first line by a model of the first 90%."""

from collections import defaultdict
from typing import Any

import numpy as np

from benchmarks.accuracy import heading, line
from benchmarks.baskets import GROCER, RETAIL, shop
from freshrank.models.ranking.person import make_person
from freshrank.models.ranking.pipeline import rank
from freshrank.models.ranking.shelf import NO_ROWS, Shelf
from freshrank.store.live.state import State
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.writer import Writer
from freshrank.workers.trainer.tuning import train
from freshrank.workers.trainer.tuning.baskets import basket_numbers
from freshrank.workers.trainer.tuning.replay import CUTOFF, ndcg


def scored(state: State, user: int, wanted: set[int], include_seen: bool) -> float:
    if not wanted:
        return np.nan
    shelf = Shelf(length=CUTOFF, include_seen=include_seen)
    items = rank(make_person(state.live, user, NO_ROWS), shelf).items[:CUTOFF]
    hits = np.flatnonzero(np.isin(items, list(wanted)))
    return float(ndcg(hits).sum() / ndcg(np.arange(len(wanted))).sum())


def replayed(past: Builder, state: State, later: Any) -> list[tuple[float, float]]:
    """For each order of a known customer, NDCG@10 of its new items and of all."""
    had, scores = defaultdict(set), []
    for user, item in zip(past.rows.users.tolist(), past.rows.items.tolist(), strict=True):
        had[user].add(item)
    rows = (writer := Writer(state)).encode(later)
    numbers = basket_numbers(rows)
    firsts = set(np.unique(numbers, return_index=True)[1].tolist())
    for n, (user, item) in enumerate(zip(rows.users.tolist(), rows.items.tolist(), strict=True)):
        if n in firsts and had[user] and state.ledger.types["purchase"][rows.types[n]]:
            order = set(rows.items[numbers == numbers[n]].tolist())
            new = scored(state, user, order - had[user], False)
            scores.append((new, scored(state, user, order, True)))
        had[user].add(item)
        writer.learn(rows.take(slice(n, n + 1)))
    return scores


def main() -> None:
    heading("NDCG@10", "Orders", "New items", "With include_seen")
    for name in (GROCER, RETAIL):
        events, items = shop(name, 0)
        times = events["timestamp"].to_numpy()
        cut = int(np.searchsorted(times, times[len(times) * 9 // 10]))
        model = train(Builder(events[:cut]), tune=True, live=None, fixed={}, catalogue=items).model
        past = Builder(events[:cut], items)
        scores = replayed(past, past.state(model), events[cut:])
        line(name, f"{len(scores):,}", *(f"{mean:.4f}" for mean in np.nanmean(scores, 0)))


if __name__ == "__main__":
    main()
