"""The last replay before a model goes live: its figures, its reranker, and its rivals."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

from freshrank.models.online.recipe import Recipe, Reranker
from freshrank.workers.trainer.fit import Cluster, fit_model
from freshrank.workers.trainer.tuning.defaults import Limits
from freshrank.workers.trainer.tuning.examples import Collector, untaught
from freshrank.workers.trainer.tuning.holdout import Holdout
from freshrank.workers.trainer.tuning.replay import Replayed, Trending, replay
from freshrank.workers.trainer.tuning.reranker import SecondStage, train_reranker
from freshrank.workers.trainer.tuning.verdict import clearly_worse, rejection

_MORE_TREND = 5.0


@dataclass(frozen=True)
class Validated:
    """How a recipe did. Its rivals are scored on the same events."""

    recipe: Recipe
    served: Replayed
    second_stages: dict[str, SecondStage]  # by plan
    trending: Replayed
    live: Replayed | None
    at_floors: bool  # it has all the trend that tuning may give it

    def rejection(self) -> str | None:
        rivals = {"the live settings": self.live} if self.live else {}
        # On a log with no personal signal the floors cost a little, and no model could do better.
        rivals |= {} if self.at_floors else {"the trending list": self.trending}
        return rejection(self.served, rivals)

    @property
    def rerankers(self) -> dict[str, Reranker]:
        return {plan: s.reranker for plan, s in self.second_stages.items() if s.reranker}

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
            "reranker": stages.pop("next", {"live": False, "gain": None}) | stages,
        }


@dataclass(frozen=True)
class Validation:
    """Fits recipes to a holdout's past. `tick` gets the share of the validation that is done."""

    holdout: Holdout
    threads: int | None
    cluster: Cluster
    tick: Callable[[float], None]

    def _replay(self, recipe: Recipe, start: float, collector: Collector | None = None) -> Replayed:
        self.tick(start)
        model = fit_model(self.holdout.builder, recipe, self.threads, cluster=self.cluster)
        return self.holdout.replay(
            replace(
                model, rerankers=untaught(self.holdout, collector.examples if collector else ())
            ),
            self.threads,
            watcher=collector,
            tick=lambda share: self.tick(start + 0.3 * share),
        )

    def run(
        self,
        recipe: Recipe,
        live: Recipe | None,
        limits: Limits,
        plans: Collection[str],
        by_baskets: bool,
    ) -> Validated:
        """A recipe that loses to the trending list is given more trend, unless that is fixed.

        `plans` names the rerankers to teach.
        """
        holdout, past = self.holdout, self.holdout.builder
        untrained = past.state(None, trend_time=past.clock.trend_time(recipe.trend_span))
        trending = replay(untrained, past, holdout.slice, holdout.worth, watcher=Trending())
        del untrained  # its tables would stand beside those of every later replay
        rival = None
        while True:
            collector = Collector(holdout, plans, by_baskets)
            first = self._replay(recipe, 0.2, collector if plans else None)
            rival = first if recipe == live else rival
            more = limits.apply(replace(recipe, trend_weight=recipe.trend_weight * _MORE_TREND))
            if more == recipe or not clearly_worse(first, trending):
                break
            recipe = more
        stages = {}
        for plan, start in untaught(holdout, plans).items():
            self.tick(0.5)
            examples = collector.examples.pop(plan)
            stages[plan] = train_reranker(plan, start, examples, first, self.cluster)
        if live and not rival:
            rival = self._replay(live, 0.7)
        served = stages["next"].replayed if "next" in stages else first
        return Validated(
            recipe, served, stages, trending, rival, limits.blend_is_free and more == recipe
        )
