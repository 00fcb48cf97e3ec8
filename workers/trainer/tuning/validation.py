"""The last replay before a model goes live: its figures, its reranker, and its rivals."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from freshrank.models.online.recipe import Recipe, Reranker
from freshrank.store.live.state import State
from freshrank.store.live.write.impressions import Spool
from freshrank.store.live.write.writer import Writer
from freshrank.workers.trainer.tuning.baskets import Shopping
from freshrank.workers.trainer.tuning.defaults import Limits
from freshrank.workers.trainer.tuning.examples import Collector, untaught
from freshrank.workers.trainer.tuning.fits import Fits
from freshrank.workers.trainer.tuning.holdout import grade
from freshrank.workers.trainer.tuning.measures import MEASURES
from freshrank.workers.trainer.tuning.measures.frame import OURS, Measured, Split, take
from freshrank.workers.trainer.tuning.replay import Replayed, Trending, replay
from freshrank.workers.trainer.tuning.reranker import SecondStage, train_reranker
from freshrank.workers.trainer.tuning.shown import Lesson
from freshrank.workers.trainer.tuning.verdict import clearly_worse, rejection, worse_list

_MORE_TREND = 5.0
_MOST_CUSTOMERS = 300  # for whom the other lists are measured


def _taught(stages: dict[str, SecondStage]) -> dict[str, Reranker]:
    return {plan: stage.reranker for plan, stage in stages.items() if stage.reranker}


@dataclass(frozen=True)
class Validated:
    """How a recipe did. Its rivals are scored on the same events."""

    recipe: Recipe
    served: Replayed
    second_stages: dict[str, SecondStage]  # by plan
    trending: Replayed
    live: Replayed | None
    at_floors: bool  # it has all the trend that tuning may give it
    lists: dict[str, Measured]  # the other lists, before any reranker is taught
    worse_list: str | None

    def rejection(self) -> str | None:
        rivals = {"the live settings": self.live} if self.live else {}
        # On a log with no personal signal the floors cost a little, and no model could do better.
        rivals |= {} if self.at_floors else {"the trending list": self.trending}
        return rejection(self.served, rivals) or self.worse_list

    @property
    def rerankers(self) -> dict[str, Reranker]:
        return _taught(self.second_stages)

    def metrics(self) -> dict[str, Any]:
        served = self.served
        stages = {
            plan: {"live": stage.reranker is not None, "gain": stage.gain}
            for plan, stage in self.second_stages.items()
        }
        pairs = {"pairwise_accuracy": served.pairwise_accuracy()} if served.is_pair.any() else {}
        return {
            "ndcg10": served.ndcg10(),
            "trending_ndcg10": self.trending.ndcg10(),
            "live_ndcg10": self.live.ndcg10() if self.live else None,
            "replayed": len(served.ranks),
            **pairs,
            "lists": {name: float(of.scores[OURS].mean()) for name, of in self.lists.items()},
            "reranker": stages.pop("next", {"live": False, "gain": None}) | stages,
        }


@dataclass(frozen=True)
class Validation:
    """Fits recipes to a holdout's past. `tick` gets the share of the validation that is done."""

    fits: Fits
    shopping: Shopping
    tick: Callable[[float], None]
    impressions: Spool | None = None  # if a reranker is to learn from them
    sample: bool = False  # the holdout has only some of the users

    def _measure(self, state: State) -> dict[str, Measured]:
        holdout, past = self.fits.holdout, self.fits.holdout.builder
        later = Writer(state, past.types).encode(holdout.slice).take(holdout.any_worth > 0)
        liked = grade(past) > 0
        earlier = past.rows if liked.all() else past.rows.take(liked)
        split = Split(state, earlier, later, self.shopping, _MOST_CUSTOMERS, rivals=False)
        return take(MEASURES, split)

    def _replay(
        self, recipe: Recipe, start: float, collector: Collector | None = None
    ) -> tuple[Replayed, dict[str, Measured]]:
        self.tick(start)
        lists: dict[str, Measured] = {}
        model = self.fits.model(recipe)
        plans = collector.examples if collector else ()
        replayed = self.fits.holdout.replay(
            replace(model, rerankers=untaught(self.fits.holdout, plans, recipe)),
            self.fits.threads,
            before=lambda state: lists.update(self._measure(state)),
            watcher=collector,
            tick=lambda share: self.tick(start + 0.3 * share),
        )
        return replayed, lists

    def run(
        self,
        recipe: Recipe,
        live: Recipe | None,
        limits: Limits,
        plans: Collection[str],
    ) -> Validated:
        """A recipe that loses to the trending list is given more trend, unless that is fixed.

        `plans` names the rerankers to teach.
        """
        holdout, past = self.fits.holdout, self.fits.holdout.builder
        untrained = past.state(None, trend_time=past.clock.trend_time(recipe.trend_span))
        trending = replay(untrained, past, holdout.slice, holdout.worth, watcher=Trending())
        del untrained  # its tables would stand beside those of every later replay
        rival, live_lists = None, {}
        while True:
            collector = Collector(holdout, plans, self.shopping.repeats_baskets)
            first, lists = self._replay(recipe, 0.2, collector if plans else None)
            noted = collector.examples
            del collector  # and with it the replay's tables
            if recipe == live:
                rival, live_lists = first, lists
            more = limits.apply(replace(recipe, trend_weight=recipe.trend_weight * _MORE_TREND))
            if more == recipe or not clearly_worse(first, trending):
                break
            recipe = more
        stages = {}
        for plan, start in untaught(holdout, plans, recipe).items():
            self.tick(0.5)
            examples = noted.pop(plan)
            stages[plan] = train_reranker(plan, start, examples, first, self.fits.cluster)
        if live and not rival:
            rival, live_lists = self._replay(live, 0.7)
        served = stages["next"].replayed if "next" in stages else first
        if self.impressions and len(holdout.slice):
            model = self.fits.model(recipe)
            tick, others = partial(self.tick, 0.7), _taught(stages)
            lesson = Lesson(holdout, self.impressions, self.sample, model, self.fits.threads, tick)
            stages |= lesson.teach(others, served, self.fits.cluster) if model.is_finite() else {}
        at_floors, worse = limits.blend_is_free and more == recipe, worse_list(lists, live_lists)
        return Validated(recipe, served, stages, trending, rival, at_floors, lists, worse)
