"""Whether the next-item head pays, what weight it gets, and whether the walk can then be short.

Beside the other heads it nearly always wins, but the walk finds much of the same for nothing. So
one short replay notes the reranker's lists, and rerankers are taught with and without the head.
"""

from dataclasses import replace

import numpy as np

from freshrank.models.arrays import F32, F64
from freshrank.models.online.recipe import Recipe
from freshrank.models.ranking.walk import SHORT_WALK
from freshrank.store.live.state import State
from freshrank.store.live.write.writer import Writer
from freshrank.workers.trainer.tuning.defaults import Limits
from freshrank.workers.trainer.tuning.examples import Collector, untaught
from freshrank.workers.trainer.tuning.fits import Fits
from freshrank.workers.trainer.tuning.replay import CUTOFF, soft_ndcg
from freshrank.workers.trainer.tuning.reranker import LEAST_LISTS, Lists, unseen_values
from freshrank.workers.trainer.tuning.verdict import clearly_better

LEAST_TARGETS = 100_000  # with fewer, the walk reads about all that there is to learn
_REPLAYED = 5000
# Weights, as multiples of the other heads' together. The replay lists by the middle one.
_WEIGHTS = (0.25, 0.5, 1.0, 2.0, 4.0)
# It makes requests and retrains dearer, so it must win by this share.
_PRICE = 0.02


class _Trial:
    """The lists of the newest held-out events, where the head is as stale as it will get."""

    def __init__(self, fits: Fits, recipe: Recipe) -> None:
        self._fits, self._recipe, end = fits, recipe, fits.holdout.end(_REPLAYED)
        rerankers, collector = untaught(end, ["next"], recipe), Collector(end, ["next"], False)

        def catch_up(state: State) -> None:
            writer, held = Writer(state, end.types), fits.holdout.slice
            writer.learn(writer.encode(held[: len(held) - len(end.slice)]))

        model = replace(fits.model(recipe, to_try=True), rerankers=rerankers)
        is_pair = end.replay(model, fits.threads, catch_up, watcher=collector).is_pair
        noted = collector.examples["next"]
        self.examples = [one for one in noted if one.worths.any() and not is_pair[one.event]]
        self._features = rerankers["next"].features

    def gather(self) -> Lists:
        self._lists = lists = Lists.of(self.examples)
        self._head = lists.table[self._features.index("sequence")]
        self._rest = lists.untaught - np.float32(self._recipe.sequence_weight) * self._head
        return lists

    def _best(self, scores: F32) -> float:
        return float(scores[self._lists.ranks(scores) < CUTOFF].mean())

    def guess(self, weight: float) -> float:
        """What lifts an unknown item by as much as the head lifts the top of a list."""
        without = self._best(self._rest)
        lift = self._best(self._rest + np.float32(weight) * self._head) - without
        return max(lift / (weight * without), 0.0) if without > 0 else 0.0

    def _scores(self, recipe: Recipe) -> tuple[F32, F32]:
        """The head's parts, and the whole."""
        parts = np.where(self._head == 0, recipe.sequence_guess * self._rest, self._head)
        return parts, self._rest + recipe.sequence_weight * parts

    def _credits(self, values: F32) -> F64:
        lists, is_hit = self._lists, self._lists.worths > 0
        ranks = lists.ranks(values + lists.additions)[is_hit]
        return soft_ndcg(ranks) * lists.worths[is_hit]

    def blended(self, recipe: Recipe) -> F64:
        """What each list earns by the score alone."""
        return self._credits(self._scores(recipe)[1])

    def reranked(self, recipe: Recipe) -> F64:
        """What each list earns from a reranker that was taught on other users' lists."""
        start = untaught(self._fits.holdout, ["next"], recipe)["next"]
        parts, scores = self._scores(recipe)
        rows = dict(zip(self._features, self._lists.table, strict=True))
        rows |= {"score": scores, "sequence": parts}
        table = np.array([rows[name] for name in start.features])
        lists = self._lists._replace(table=table, untaught=scores)
        usable = np.ones(len(lists.events), bool)
        return self._credits(unseen_values(start, lists, usable, self._fits.cluster))


def choose_sequence(fits: Fits, recipe: Recipe, limits: Limits, reranks: bool) -> Recipe:
    """This recipe, with the head if it pays."""
    if fits.learner.sequences.targets < LEAST_TARGETS:
        return recipe
    others = 1 + recipe.recent_weight + recipe.trend_weight
    options = [limits.apply(replace(recipe, sequence_weight=others * n)) for n in _WEIGHTS]
    trial = _Trial(fits, replace(options[len(options) // 2], sequence_guess=0.0))
    if len(trial.examples) < LEAST_LISTS:
        return recipe
    users = trial.gather().users
    options = [replace(one, sequence_guess=trial.guess(one.sequence_weight)) for one in options]
    best = max(map(limits.apply, options), key=lambda one: trial.blended(one).sum())
    earned = trial.reranked if reranks else trial.blended
    ours = earned(best)
    if not recipe.sequence_weight:  # else it is fixed
        theirs = earned(recipe)
        if not (clearly_better(ours - theirs, users) and ours.sum() > (1 + _PRICE) * theirs.sum()):
            return recipe
    short = limits.apply(replace(best, walk_offers=SHORT_WALK))
    return short if reranks and earned(short).sum() >= ours.sum() else best
