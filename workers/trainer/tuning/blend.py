"""Choosing the blend. Its weights and decays need no refit, so one replay can try thousands.

The replay notes what each head gives the items of each list that held its event's item. A blend
is judged by reordering those lists. Each replay lists by the best blend so far, so over several
the lists come to be that blend's own.
"""

import math
from dataclasses import replace

import numpy as np

from freshrank.models.arrays import F32, F64, I32
from freshrank.models.kernels.jit import kernel
from freshrank.models.online import tables as t
from freshrank.models.online.clock import moment
from freshrank.models.online.recipe import BLEND_WEIGHTS, Recipe
from freshrank.models.online.trend import share_of
from freshrank.models.ranking.heads import HEADS, INTEREST, RECENT, TREND, blend
from freshrank.models.ranking.pipeline import Shortlist
from freshrank.models.ranking.score import head_table, recent_table
from freshrank.store.live.write.writer import Writer
from freshrank.workers.trainer.tuning.defaults import FLAT_TREND, Limits
from freshrank.workers.trainer.tuning.holdout import Holdout
from freshrank.workers.trainer.tuning.replay import MISSED, Replayed, Watcher
from freshrank.workers.trainer.tuning.verdict import evidence, probably_better

DEPTH = 100
_DECAYS = (0.3, 0.5, 0.65, 0.8, 0.9)
_SPANS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, FLAT_TREND)
_FACTORS = (1 / 3, 2 / 3, 3 / 2, 3.0)
_ROUNDS = 4
# A shorter trend counts fewer people, and among so many tries one often wins by luck. So it must
# win by this many standard errors.
_SHORTER_EVIDENCE = 2.0


@kernel
def _heads(short: Shortlist, items: I32, decays: F64) -> tuple[F32, F32]:
    """A row for each head, and one for the recent head under each of these decays."""
    return head_table(short.profile, items), recent_table(short.profile, items, decays)


@kernel
def _add_shares(ledger: t.Ledger, start: int, times: F64, sums: F64, tops: F64) -> None:
    """Add the events from row `start` on to each item's trends, which are kept as logarithms."""
    for row in range(start, ledger.counters[t.EVENTS]):
        event = ledger.events[row]
        for n in range(len(times) if event.share else 0):
            added = math.log(share_of(ledger, event)) + moment(ledger, event) / times[n]
            sums[event.item, n] = np.logaddexp(sums[event.item, n], added)
            tops[n] = max(tops[n], sums[event.item, n])


class Probe(Watcher):
    """Watches a replay, and notes the heads for each decay and each trend span on offer."""

    def __init__(self, holdout: Holdout, recipe: Recipe, limits: Limits) -> None:
        self.decays, self.spans = (
            sorted({getattr(recipe, name), *(() if name in limits.fixed else choices)})
            for name, choices in (("recent_decay", _DECAYS), ("trend_span", _SPANS))
        )
        self._decays = np.array(self.decays)
        self._times = np.array(
            [holdout.builder.clock.trend_time(span) for span in self.spans], float
        )
        self.events: list[int] = []
        self.heads: list[F32] = []

    def start(self, writer: Writer, rows: t.Rows) -> None:
        super().start(writer, rows)
        self._trends = np.full((self.state.count(t.ITEMS), len(self.spans)), -np.inf)
        self._tops, self._counted = np.zeros(len(self.spans)), 0

    def see(self, event: int, user: int, items: I32, rank: int) -> None:
        if rank == MISSED or user == t.NONE:
            return
        state, items = self.state, items.copy()
        items[0], items[rank] = items[rank], items[0]
        heads = _heads(self.ranked.shortlist, items, self._decays)
        _add_shares(state.live.ledger, self._counted, self._times, self._trends, self._tops)
        self._counted = state.count(t.EVENTS)
        trends = np.exp(np.maximum(self._trends[items] - self._tops, -60) / 2).T
        self.events.append(event)
        self.heads.append(np.concatenate([*heads, trends], dtype=np.float32))


class Lists:
    """What a probe noted, ready to be reordered. Each list's first item is its event's."""

    def __init__(self, probe: Probe, replayed: Replayed) -> None:
        self._probe, self._replayed = probe, replayed
        self._events = np.array(probe.events, np.int64)
        # Each rival's lead over the event's item, by head, place and list.
        self._leads = np.zeros((len(probe.heads[0]), DEPTH - 1, len(self._events)), np.float32)
        self._leads[INTEREST] = -np.inf
        for n, heads in enumerate(probe.heads):
            self._leads[:, : heads.shape[1] - 1, n] = heads[:, 1:] - heads[:, :1]
        self._noted = replayed.take(self._events)

    def _ranks(self, recipe: Recipe) -> I32:
        decays, spans, leads = self._probe.decays, self._probe.spans, self._leads
        rows = {
            RECENT: len(HEADS) + decays.index(recipe.recent_decay),
            TREND: len(HEADS) + len(decays) + spans.index(recipe.trend_span),
        }
        total = np.zeros_like(leads[0])
        for head, weight in enumerate(blend(vars(recipe))):
            total += np.float32(weight) * leads[rows.get(head, head)]
        return np.asarray((total >= 0).sum(axis=0, dtype=np.int32))

    def _credits(self, recipe: Recipe) -> F64:
        return replace(self._noted, ranks=self._ranks(recipe)).credits()

    def _moves(self, recipe: Recipe, names: tuple[str, ...]) -> list[dict[str, float]]:
        if names == ("recent_decay",):
            return [{"recent_decay": decay} for decay in self._probe.decays]
        if names == ("trend_span",):
            return [{"trend_span": span} for span in self._probe.spans]
        return [{name: getattr(recipe, name) * factor for name in names} for factor in _FACTORS]

    def improve(self, recipe: Recipe, limits: Limits) -> tuple[Recipe, Replayed]:
        """The best blend by coordinate search, and the replay as it would have gone with it."""
        axes = [
            ("trend_span",),
            *((name,) for name in BLEND_WEIGHTS),
            ("recent_decay",),
            BLEND_WEIGHTS,
        ]
        best, users = self._credits(recipe), self._noted.users
        for _ in range(_ROUNDS):
            before = recipe
            for names in axes:
                start, base = recipe, best
                for move in self._moves(start, names):
                    trial = limits.apply(replace(start, **move))  # type: ignore[arg-type]
                    credits = base if trial == start else self._credits(trial)
                    clear = probably_better(credits - base, users, len(credits))
                    if trial.trend_span < start.trend_span:
                        clear = evidence(credits - base, users) > _SHORTER_EVIDENCE
                    if clear and credits.sum() > best.sum():
                        recipe, best = trial, credits
            if recipe == before:
                break
        ranks = self._replayed.ranks.copy()
        ranks[self._events] = self._ranks(recipe)
        return recipe, replace(self._replayed, ranks=ranks)
