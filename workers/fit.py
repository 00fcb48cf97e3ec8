"""Fitting one model to a history, with given settings."""

from collections.abc import Callable
from typing import Any

import numpy as np

from models.arrays import F32
from models.eals import batch as eals
from models.live.recipe import Recipe
from models.primal_cr import batch as primal_cr
from store.build import Builder, row_regs
from store.model import Model

SEED = 0

# Called with a head's name, the iteration just finished, and the objective.
OnIteration = Callable[[str, int, float], None]


def _reporter(head: str, on_iteration: OnIteration | None) -> Any:
    return on_iteration and (lambda iteration, value: on_iteration(head, iteration, value))


def fit_interest(
    builder: Builder,
    recipe: Recipe,
    threads: int | None = None,
    on_iteration: OnIteration | None = None,
) -> Model:
    """A model with eALS alone."""
    weights = builder.matrices.weights
    items = weights.shape[1]
    entries = np.bincount(weights.indices, minlength=items)
    c0 = recipe.missing_weight * np.count_nonzero(entries)
    missing, new_item_weight = eals.popularity_weights(weights, c0, recipe.alpha)
    missing[entries == 0] = 0.0
    _, factors = eals.fit(
        weights,
        missing,
        rank=recipe.rank,
        user_reg=row_regs(recipe, np.diff(weights.indptr)),
        item_reg=row_regs(recipe, entries),
        iterations=recipe.iterations,
        seed=SEED,
        threads=threads,
        on_iteration=_reporter("interest", on_iteration),
    )
    factors[entries == 0] = 0.0
    off = np.zeros((items, 0), np.float32)
    new_item_weight = new_item_weight or recipe.missing_weight
    return Model(
        recipe, builder.plain.item_ids.texts(), factors, missing, new_item_weight, off, off
    )


def fit_taste(
    builder: Builder,
    recipe: Recipe,
    threads: int | None = None,
    on_iteration: OnIteration | None = None,
) -> F32:
    """The taste head's item factors. With no pairs to learn from, it has no columns."""
    if not builder.matrices.has_pairs:
        return np.zeros((builder.matrices.shape[1], 0), np.float32)
    return primal_cr.fit(
        builder.matrices.comparisons,
        rank=recipe.taste_rank,
        reg=recipe.taste_reg,
        iterations=recipe.taste_iterations,
        seed=SEED,
        threads=threads,
        on_iteration=_reporter("taste", on_iteration),
    )[1]
