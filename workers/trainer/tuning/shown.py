"""Teaching a reranker by the lists that were really shown, and by what people took from them.

Each list is ranked as `candidates`, just before its impressions are noted. A reranker that beats
what would be served is used for candidates. It replaces "next" too, unless it does worse at finding
the same items in the whole catalogue: it has seen only items that were thought worth showing.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F64, I32, Array
from freshrank.models.online import tables as t
from freshrank.models.online.clock import VISIT_PAUSE
from freshrank.models.online.recipe import Reranker
from freshrank.models.online.showings import IMPRESSION, TOGETHER
from freshrank.models.ranking.person import Person, make_person
from freshrank.models.ranking.pipeline import rank
from freshrank.models.ranking.plans import SHOWN
from freshrank.models.ranking.shelf import AS_SHOWN, NO_ROWS, Shelf
from freshrank.store.live.write.impressions import Spool
from freshrank.store.live.write.writer import Writer
from freshrank.store.records.model import Model
from freshrank.store.records.texts import Texts
from freshrank.workers.trainer.fit import Cluster
from freshrank.workers.trainer.tuning.examples import Example, untaught
from freshrank.workers.trainer.tuning.holdout import Holdout
from freshrank.workers.trainer.tuning.replay import CUTOFF, Replayed, ndcg
from freshrank.workers.trainer.tuning.reranker import SecondStage, train_reranker

_MOST_IMPRESSIONS, _MOST_LISTS = 1_500_000, 8000
_TICK_LISTS = 500


class ShownList(NamedTuple):
    time: int
    user: int
    items: I32
    worths: F64  # of what the user then did with each


def _worths(shown: Array, rows: t.Rows, worth: F64) -> F64:
    """An event goes to the last impression of its user and item, if that was in the same visit."""
    users, items = np.append(shown["user"], rows.users), np.append(shown["item"], rows.items)
    pairs, times = users.astype(np.int64) << 32 | items, np.append(shown["time"], rows.times)
    order = np.lexsort((times, pairs))
    last = np.maximum.accumulate(np.where(order < len(shown), np.arange(len(order)), 0))
    events, before = order[order >= len(shown)], order[last[order >= len(shown)]]
    led = (before < len(shown)) & (pairs[before] == pairs[events])
    led &= times[events] - times[before] <= VISIT_PAUSE
    worths = np.zeros(len(shown))
    np.maximum.at(worths, before[led], worth[events[led] - len(shown)])
    return worths


def shown_lists(shown: Array, rows: t.Rows, worth: F64) -> list[ShownList]:
    """Those of which something was taken and something was not, in order of time."""
    shown = shown[np.lexsort((shown["time"], shown["list"], shown["user"]))]
    worths, starts = _worths(shown, rows, worth), np.diff(shown["user"], prepend=t.NONE) != 0
    starts[1:] |= (np.diff(shown["list"]) != 0) | (np.diff(shown["time"]) > TOGETHER)
    bounds, lists = np.append(np.flatnonzero(starts), len(shown)), []
    for n in np.unique(np.cumsum(starts)[worths > 0]) - 1:
        span, first = slice(bounds[n], bounds[n + 1]), shown[bounds[n]]
        items, places = np.unique(shown["item"][span], return_inverse=True)
        np.maximum.at(each := np.zeros(len(items)), places, worths[span])
        if not each.all():
            lists.append(ShownList(int(first["time"]), int(first["user"]), items, each))
    return sorted(lists, key=lambda one: one.time)[-_MOST_LISTS:]


def _found(person: Person, one: ShownList) -> float:
    """How well the usual list finds what was taken."""
    items = rank(person, Shelf(length=CUTOFF)).items[:CUTOFF]
    return float(ndcg(np.arange(len(items))) @ (items[:, None] == one.items) @ one.worths)


def _example(person: Person, one: ShownList, number: int) -> Example:
    short = rank(person, Shelf(AS_SHOWN, candidates=one.items, length=0)).shortlist
    served = rank(person, Shelf(candidates=one.items, length=len(one.items)))
    places, values = np.searchsorted(one.items, short.items), np.zeros(len(one.items), np.float32)
    values[np.searchsorted(one.items, served.items)] = served.scores
    parts = short.table[:, : len(places)], values[places] - short.additions, short.additions
    worths = one.worths[places].astype(np.float32)
    return Example(number, one.user, *parts, worths, worths)


@dataclass(frozen=True)
class Lesson:
    """`model` is one of the holdout's past. If that is a `sample`, so are the impressions."""

    holdout: Holdout
    impressions: Spool
    sample: bool
    model: Model
    threads: int | None
    tick: Callable[[], None]

    def _later(self, writer: Writer, rows: t.Rows) -> Array:
        """Note the impressions of the past, and give those of the slice in order of time."""
        later, room = [np.zeros(0, IMPRESSION)], _MOST_IMPRESSIONS
        for table in self.impressions:
            if self.sample:
                table = table.filter(
                    writer.state.user_ids.find(Texts.of_column(table["user"])) >= 0
                )
            shown = writer.impressions_of(table)
            shown["after"] = t.NONE
            writer.note(shown[shown["time"] < rows.times[0]])
            within = (rows.times[0] <= shown["time"]) & (shown["time"] <= rows.times[-1])
            later.append(shown[np.flatnonzero(within)[:room]])
            room -= len(later[-1])
            self.tick()
        shown = np.concatenate(later)
        shown["after"] = writer.state.count(t.EVENTS) + np.searchsorted(rows.times, shown["time"])
        return shown[np.argsort(shown["time"], kind="stable")]

    def _replay(self, rerankers: Mapping[str, Reranker]) -> Iterator[tuple[Person, ShownList]]:
        past = self.holdout.builder
        state = past.state(self.model, threads=self.threads, rerankers=rerankers)
        state.rerankers.plans["learnt"][SHOWN] = False  # only `AS_SHOWN` asks for it
        writer = Writer(state, past.types)
        rows = writer.encode(self.holdout.slice)
        shown, learnt, noted = self._later(writer, rows), 0, 0
        times = shown["time"].copy()
        for n, one in enumerate(shown_lists(shown, rows, self.holdout.any_worth)):
            writer.learn(rows.take(slice(learnt, learnt := int(rows.times.searchsorted(one.time)))))
            writer.note(shown[noted : (noted := int(times.searchsorted(one.time)))])
            moment = state.user_impressions.item(one.user), one.time
            yield make_person(state.live, one.user, NO_ROWS, *moment), one
            if n % _TICK_LISTS == 0:
                self.tick()

    def teach(
        self, served: Mapping[str, Reranker], replayed: Replayed, cluster: Cluster
    ) -> dict[str, SecondStage]:
        """`served` are the other rerankers, and `replayed` is how the usual list did."""
        starts = untaught(self.holdout, ["shown", "next"], self.model.recipe)
        examples, before = list[Example](), 0.0
        for person, one in self._replay({**served, "shown": starts["shown"]}):
            before += _found(person, one)
            if (example := _example(person, one, len(examples))).worths.any():
                examples.append(example)
        no_pairs = replace(replayed, is_pair=np.zeros(len(examples), bool))
        stages = {"shown": train_reranker("shown", starts["shown"], examples, no_pairs, cluster)}
        if taught := stages["shown"].reranker:
            taught = replace(taught, quotas=starts["next"].quotas)
            after = sum(_found(*asked) for asked in self._replay({**served, "next": taught}))
            if after >= before > 0:
                stages["next"] = SecondStage(taught, after / before - 1, replayed)
        return stages
