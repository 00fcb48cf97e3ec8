"""One retrain: choose settings, examine them by replay, and fit the whole history."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from models.live.recipe import Recipe
from store.build import Builder
from store.model import Model
from workers.fit import Cluster, fit_model
from workers.tuning.defaults import Limits, Scale, default_recipe
from workers.tuning.holdout import Holdout
from workers.tuning.replay import replay, trending_state
from workers.tuning.verdict import rejection

# Called with the share of the work that is done, and the stage. It may raise, to cancel.
Progress = Callable[[float, str], None]


@dataclass(frozen=True)
class Live:
    """The active model."""

    recipe: Recipe
    reranked: bool
    tuned: bool


@dataclass(frozen=True)
class Outcome:
    """A candidate. `tuned` says whether its settings come from a tuning, now or earlier."""

    model: Model
    metrics: dict[str, Any]
    rejection: str | None
    tuned: bool


def silent(share: float, stage: str) -> None:
    """The `Progress` that tells nobody."""


def train(
    builder: Builder,
    events: Any,
    *,
    tune: bool,
    live: Live | None,
    fixed: Mapping[str, float | int],
    threads: int | None = None,
    progress: Progress = silent,
    cluster: Cluster | None = None,
) -> Outcome:
    """A model of `events`, which `builder` was made from, and the verdict on it."""
    started, cluster = time.perf_counter(), cluster or Cluster(threads)
    limits = Limits.of(builder, events, fixed)
    recipe = limits.apply(live.recipe if live and not tune else default_recipe(Scale.of(builder)))
    progress(0.0, "replaying")
    holdout = Holdout.of(builder, events, share=0.1, most_replayed=2000, most_events=300_000)
    past = holdout.builder
    ours, trending = (
        replay(state, past, holdout.slice, holdout.worth)
        for state in (past.state(fit_model(past, recipe, threads)), trending_state(past, 2000))
    )
    curves: dict[str, list[float]] = {"interest": [], "taste": []}
    progress(0.5, "fitting")
    model = fit_model(builder, recipe, threads, lambda h, _, v: curves[h].append(v), cluster)
    metrics = {
        "ndcg10": ours.ndcg10(),
        "trending_ndcg10": trending.ndcg10(),
        "live_ndcg10": None,
        "replayed": len(ours.ranks),
        "reranker": {"live": False, "gain": None},
        "curves": curves,
        "seconds": time.perf_counter() - started,
    }
    reason = rejection(ours, {}) if model.is_finite() else "its factors are not finite"
    return Outcome(model, metrics, reason, tune)
