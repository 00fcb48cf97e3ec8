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
from freshrank.models.ranking.profile import Profile, decaying_mean, make_profile
from freshrank.models.ranking.request import Request
from freshrank.models.ranking.score import Head, head_table
from freshrank.store.live.write.writer import Writer
from freshrank.workers.trainer.tuning.defaults import FLAT_TREND, Limits
from freshrank.workers.trainer.tuning.holdout import Holdout
from freshrank.workers.trainer.tuning.replay import MISSED, PAIR_WORTH, Replayed, Watcher, credit
from freshrank.workers.trainer.tuning.verdict import evidence, probably_better

DEPTH = 100
_DECAYS = (0.3, 0.5, 0.65, 0.8, 0.9)
_SPANS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, FLAT_TREND)
_FACTORS = (1 / 3, 2 / 3, 3 / 2, 3.0)
_ROUNDS = 4
# A shorter trend counts fewer people, and among so many tries one often wins by luck. So it must
# win by this many standard errors.
_SHORTER_EVIDENCE = 2.0
_INTEREST, _TASTE, _DISLIKES, _RECENT = range(4)


@kernel
def _heads(
    ledger: t.Ledger, factors: t.Factors, request: Request, items: I32, decays: F64, spare: int
) -> F32:
    """The rows above, with the recent head once for each decay, and `spare` rows to fill."""
    profile = make_profile(ledger, factors, request)
    heads = np.empty((_RECENT + len(decays) + spare, len(items)), np.float32)
    for row in range(len(decays)):
        recent = decaying_mean(profile.last, profile.last_weights, decays[row])[0]
        faded = Profile(*profile[:2], recent, *profile[3:])  # type: ignore[arg-type]
        table = head_table(ledger, factors, faded, items)
        for n in range(len(items)):
            heads[_INTEREST, n], heads[_TASTE, n] = (
                table[Head.INTEREST.value, n],
                table[Head.TASTE.value, n],
            )
            heads[_DISLIKES, n] = table[Head.DISLIKES.value, n]
            heads[_RECENT + row, n] = table[Head.RECENT.value, n]
    return heads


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

    def see(self, event: int, request: Request, items: I32, rank: int) -> None:
        if rank == MISSED or request.user == t.NONE:
            return
        state, items = self.state, items.copy()
        items[0], items[rank] = items[rank], items[0]
        heads = _heads(state.ledger, state.factors, request, items, self._decays, len(self.spans))
        _add_shares(state.ledger, self._counted, self._times, self._trends, self._tops)
        self._counted = state.count(t.EVENTS)
        heads[-len(self.spans) :] = np.exp(np.maximum(self._trends[items] - self._tops, -60) / 2).T
        self.events.append(event)
        self.heads.append(heads)


class Lists:
    """What a probe noted, ready to be reordered. Each list's first item is its event's."""

    def __init__(self, probe: Probe, replayed: Replayed) -> None:
        self._probe, self._replayed = probe, replayed
        self._events = np.array(probe.events, np.int64)
        # Each rival's lead over the event's item, by head, place and list.
        self._leads = np.zeros((len(probe.heads[0]), DEPTH - 1, len(self._events)), np.float32)
        self._leads[_INTEREST] = -np.inf
        for n, heads in enumerate(probe.heads):
            self._leads[:, : heads.shape[1] - 1, n] = heads[:, 1:] - heads[:, :1]
        self._is_pair, self._users = replayed.is_pair[self._events], replayed.users[self._events]
        self._worth = np.where(self._is_pair, PAIR_WORTH, replayed.worth[self._events])

    def _ranks(self, recipe: Recipe) -> I32:
        decays, spans, leads = self._probe.decays, self._probe.spans, self._leads
        total = leads[_INTEREST].copy()
        for head, weight in (
            (_TASTE, recipe.taste_weight),
            (_DISLIKES, recipe.dislike_weight),
            (_RECENT + decays.index(recipe.recent_decay), recipe.recent_weight),
            (_RECENT + len(decays) + spans.index(recipe.trend_span), recipe.trend_weight),
        ):
            total += np.float32(weight) * leads[head]
        return np.asarray((total >= 0).sum(axis=0, dtype=np.int32))

    def _credits(self, recipe: Recipe) -> F64:
        return credit(self._ranks(recipe), self._is_pair) * self._worth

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
        best = self._credits(recipe)
        for _ in range(_ROUNDS):
            before = recipe
            for names in axes:
                start, base = recipe, best
                for move in self._moves(start, names):
                    trial = limits.apply(replace(start, **move))  # type: ignore[arg-type]
                    credits = base if trial == start else self._credits(trial)
                    clear = probably_better(credits - base, self._users, len(credits))
                    if trial.trend_span < start.trend_span:
                        clear = evidence(credits - base, self._users) > _SHORTER_EVIDENCE
                    if clear and credits.sum() > best.sum():
                        recipe, best = trial, credits
            if recipe == before:
                break
        ranks = self._replayed.ranks.copy()
        ranks[self._events] = self._ranks(recipe)
        return recipe, replace(self._replayed, ranks=ranks)
