"""One retrain: choose settings, validate them by replay, and fit the whole history."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from freshrank.models.online.recipe import Recipe
from freshrank.store.live.memory import release_memory
from freshrank.store.live.write.build import Builder
from freshrank.store.records.model import Model
from freshrank.workers.trainer.fit import Cluster, fit_model
from freshrank.workers.trainer.interactions import Interactions
from freshrank.workers.trainer.tuning.corpus import MOST_SAMPLED, Corpus
from freshrank.workers.trainer.tuning.defaults import RERANK, Limits, Scale, default_recipe
from freshrank.workers.trainer.tuning.fits import Fits, finish_sequence
from freshrank.workers.trainer.tuning.holdout import Holdout
from freshrank.workers.trainer.tuning.search import Search, Trial, highest_rank, run_trial
from freshrank.workers.trainer.tuning.sequence import LEAST_TARGETS, choose_sequence
from freshrank.workers.trainer.tuning.validation import Validation

# Called with the share of the work that is done, and the stage. It may raise, to cancel.
Progress = Callable[[float, str], None]

# Below this many events a search would only chase noise.
LEAST_TO_TUNE = 1000
# How much is replayed, and of how large a sample of the history.
_USUAL: dict[str, Any] = {"share": 0.15, "most_replayed": 10_000, "most_events": 400_000}
_QUICK: dict[str, Any] = {"share": 0.15, "most_replayed": 3000, "most_events": 150_000}
_TO_RERANK: dict[str, Any] = {"share": 0.2, "most_replayed": 30_000, "most_events": MOST_SAMPLED}


@dataclass(frozen=True)
class Live:
    """The active model."""

    recipe: Recipe
    reranked: bool


@dataclass(frozen=True)
class Outcome:
    """A candidate. `tuned` says whether this retrain chose the settings afresh."""

    model: Model
    metrics: dict[str, Any]
    rejection: str | None
    tuned: bool


def silent(share: float, stage: str) -> None:
    """The `Progress` that tells nobody."""


def _stage(progress: Progress, name: str, start: float, stop: float) -> Callable[[float], None]:
    """Reports shares of one stage as shares of the whole, which never fall."""
    reached = 0.0

    def tick(share: float) -> None:
        nonlocal reached
        reached = max(reached, share)
        progress(start + (stop - start) * reached, name)

    return tick


def _fit(
    whole: Interactions, recipe: Recipe, threads: int | None, tick: Callable[[float], None]
) -> tuple[Model, dict[str, list[float]]]:
    """The model, and each head's objective by iteration."""
    curves: dict[str, list[float]] = {"interest": [], "taste": []}
    steps = recipe.iterations + recipe.taste_iterations * whole.has_pairs

    def note(head: str, iteration: int, objective: float) -> None:
        if math.isfinite(objective):
            curves[head].append(float(objective))
        tick(sum(map(len, curves.values())) / steps)

    model = fit_model(whole, recipe, threads, note)
    tick(1.0)
    return model, curves


def train(
    history: Builder | Corpus,
    *,
    tune: bool,
    live: Live | None,
    fixed: Mapping[str, float | int],
    catalogue: Any = None,
    threads: int | None = None,
    progress: Progress = silent,
    cluster: Cluster | None = None,
) -> Outcome:
    """A model of a history, and the verdict on it.

    The same history gives the same model, for any number of threads.
    """
    started, cluster = time.perf_counter(), cluster or Cluster(threads)
    progress(0.0, "preparing")
    corpus = Corpus.of(history)
    whole, events, shopping = corpus.interactions, corpus.events, corpus.shopping
    limits, scale = Limits.of(corpus, fixed), Scale.of(whole)
    recipe = scale.admit(live.recipe) if live and not tune else default_recipe(whole, scale)
    recipe = limits.apply(recipe)
    large_enough = events >= LEAST_TO_TUNE
    lessons = {
        "next": tune or (live and live.reranked),
        "again": shopping.has_repeats,
        "together": shopping.has_orders,
    }
    may_rerank = large_enough and fixed.get(RERANK, True) and (tune or live)
    plans = [plan for plan, wanted in lessons.items() if wanted and may_rerank]
    teaches = may_rerank and not corpus.is_artificial
    shown = corpus.impressions() if teaches and corpus.impressions else None
    chosen_at, validated_at = (0.65, 0.9) if tune else (0.1, 0.5)

    trials, chooses = 0, large_enough and (tune or not live)
    tries_sequence = tune and events >= LEAST_TARGETS and fixed.get("sequence_weight", 1)
    hold_out = partial(Holdout.of, corpus.sample, artificial=corpus.is_artificial)
    to_rerank = hold_out(catalogue, **_TO_RERANK) if plans or shown else None
    if chooses or not to_rerank:
        holdout = hold_out(**(_QUICK if chooses and not tune else _USUAL))
    else:
        holdout = to_rerank
    del hold_out, corpus.sample
    release_memory()
    if chooses:
        sampled = Scale.of(holdout.builder)
        recipe = limits.apply(scale.carry(recipe, sampled))
        if tune:
            tick = _stage(progress, "tuning", 0.0, chosen_at)
            search = Search(holdout, limits, highest_rank(*whole.shape), cluster, tick)
            recipe, trials = search.run(recipe), search.trials
            del search
        else:
            recipe = run_trial(Trial(holdout, recipe, limits, threads)).recipe
        recipe = limits.apply(sampled.carry(recipe, scale))

    holdout = to_rerank or holdout
    release_memory()
    sampled = Scale.of(holdout.builder)
    tick = _stage(progress, "replaying", chosen_at, validated_at)
    is_sample = len(holdout.past) + len(holdout.slice) < events
    fits = Fits(holdout, threads, cluster, partial(tick, 0.0))
    if tries_sequence:
        chosen = choose_sequence(fits, scale.carry(recipe, sampled), limits, "next" in plans)
        recipe = replace(chosen, reg=recipe.reg, taste_reg=recipe.taste_reg)
    validation = Validation(fits, shopping, tick, shown, is_sample)
    rival = scale.carry(live.recipe, sampled) if live else None
    validated = validation.run(scale.carry(recipe, sampled), rival, limits, plans)
    if validated.worse_list and live and rival and limits.apply(live.recipe) == live.recipe:
        # Tuning judges the usual list alone, and would choose the same again at every retrain.
        recipe, validated = live.recipe, validation.run(rival, rival, limits, plans)
    recipe = replace(validated.recipe, reg=recipe.reg, taste_reg=recipe.taste_reg)
    learner = fits.heir(corpus.sequences(), whole.items) if recipe.sequence_weight else None
    del holdout, to_rerank, validation, fits
    release_memory()

    tick = _stage(progress, "fitting", validated_at, 1.0)
    sequence = finish_sequence(learner, threads, partial(tick, 0.0)) if learner else None
    del learner
    model, curves = _fit(whole, recipe, threads, tick)
    model = replace(model, rerankers=validated.rerankers, sequence=sequence)
    metrics = validated.metrics() | {"trials": trials, "curves": curves}
    reason = (
        validated.rejection()
        if model.is_finite()
        else "its factors are not finite; check the model settings and the event weights"
    )
    return Outcome(model, metrics | {"seconds": time.perf_counter() - started}, reason, tune)
