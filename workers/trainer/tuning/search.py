"""Choosing the settings that need a fit: a few steps along each, with the blend tuned at each."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import F64
from freshrank.models.online.recipe import Recipe
from freshrank.workers.trainer.fit import Cluster, fit_model
from freshrank.workers.trainer.tuning.blend import DEPTH, Lists, Probe
from freshrank.workers.trainer.tuning.defaults import Limits, Scale
from freshrank.workers.trainer.tuning.examples import walk_alone
from freshrank.workers.trainer.tuning.holdout import Holdout
from freshrank.workers.trainer.tuning.replay import Replayed, replay
from freshrank.workers.trainer.tuning.verdict import probably_better

MOST_TRIALS = 18
_MOST_STEPS = 3
# Twice the rank makes every event and request dearer, and doubles the factors' memory. So it must
# gain this share beside the walk, which finds much of the same at any rank.
_RANK_PRICE = 0.05
_HIGHEST_RANK = 128
# With more users and items than this, that is over 128 MB in each replica, and twice as much
# during a model switch. The rank is then not raised.
_MOST_ROWS_TO_RAISE_RANK = 500_000
# Of a typical length. Beyond it, a weak signal leaves one direction, and all items look alike.
_HIGHEST_REG = 1.25


class Trial(NamedTuple):
    holdout: Holdout
    recipe: Recipe
    limits: Limits
    threads: int | None = 1


class Result(NamedTuple):
    recipe: Recipe
    replayed: Replayed


def run_trial(trial: Trial) -> Result:
    """Fit the past, replay the slice, and find the blend that would have done best."""
    holdout, recipe, limits, threads = trial
    model, probe = fit_model(holdout.builder, recipe, threads), Probe(holdout, recipe, limits)
    replayed = holdout.replay(model, threads, depth=DEPTH, watcher=probe)
    if not probe.events:
        return Result(recipe, replayed)
    return Result(*Lists(probe, replayed).improve(recipe, limits))


def highest_rank(users: int, items: int) -> int:
    return _HIGHEST_RANK if users + items <= _MOST_ROWS_TO_RAISE_RANK else Recipe.rank


class Search:
    """Coordinate search. Moves are tried two at a time, whatever the number of cores."""

    def __init__(
        self,
        holdout: Holdout,
        limits: Limits,
        highest_rank: int,
        cluster: Cluster,
        tick: Callable[[float], None],
    ) -> None:
        self._holdout, self._limits, self._cluster, self._tick = holdout, limits, cluster, tick
        self._scale, self._highest_rank = Scale.of(holdout.builder), highest_rank
        self.trials = 0

    def _run(self, recipes: list[Recipe]) -> list[Result]:
        self._tick(self.trials / MOST_TRIALS)
        self.trials += len(recipes)
        return self._cluster.map(
            run_trial, [Trial(self._holdout, r, self._limits) for r in recipes]
        )

    def _moved(self, recipe: Recipe, name: str, factor: float) -> Recipe:
        value: Any = getattr(recipe, name) * factor
        if name == "reg":
            highest = _HIGHEST_REG * self._scale.reg_at(recipe.reg_power)
            value = min(value, max(highest, recipe.reg))
        elif name == "rank":
            value = min(max(round(value), 2), self._highest_rank)
        return self._limits.apply(replace(recipe, **{name: value}))

    def _pairs_of_moves(self) -> Iterator[list[tuple[str, float]]]:
        """The moves that matter most come first, since the budget may end before the last."""
        matrices = self._holdout.builder.matrices
        if matrices.weights.nnz:
            yield [("missing_weight", 1 / 3), ("missing_weight", 3.0)]
            yield [("reg", 1 / 3), ("reg", 2.0)]
        if matrices.has_pairs and self._limits.fixed.get("taste_weight", 1):
            yield [("taste_reg", 1 / 3), ("taste_reg", 2.0)]
        if matrices.weights.nnz:
            yield [("rank", 0.5), ("rank", 2.0)]
            yield [("alpha", 2.5), ("new_weight", 4.0)]

    @cached_property
    def _walk_credits(self) -> F64:
        """What the walk earns with no factors. It cannot tell a pair's order."""
        holdout, past = self._holdout, self._holdout.builder
        walked = replay(walk_alone(past), past, holdout.slice, holdout.worth, depth=DEPTH)
        return np.where(walked.is_pair, 0.0, walked.credits())

    def _lead(self, result: Result, best: Result) -> float:
        """By how much a result wins, or 0 if that could be luck."""
        ours, theirs = result.replayed.credits(), best.replayed.credits()
        if result.recipe.rank > max(best.recipe.rank, Recipe.rank):
            if ours.sum() <= (1 + _RANK_PRICE) * theirs.sum():
                return 0.0
            ours, theirs = np.maximum([ours, theirs], self._walk_credits)
            theirs = theirs * (1 + _RANK_PRICE)
        lead = ours - theirs
        hits = int(np.count_nonzero(best.replayed.ranks < DEPTH))
        return float(lead.sum()) if probably_better(lead, best.replayed.users, hits) else 0.0

    def run(self, recipe: Recipe) -> Recipe:
        """The best recipe near this one."""
        # The first lists come from an untuned blend, and would make any later trial look better.
        best = self._run([self._run([recipe])[0].recipe])[0]
        for moves in self._pairs_of_moves():
            for _ in range(_MOST_STEPS):
                options = {self._moved(best.recipe, *move): move for move in moves}
                options.pop(best.recipe, None)
                if not options or self.trials + len(options) > MOST_TRIALS:
                    break
                results = self._run(list(options))
                leads = [self._lead(result, best) for result in results]
                if not max(leads):
                    break
                winner = leads.index(max(leads))
                best, moves = results[winner], [list(options.values())[winner]]
        return best.recipe
