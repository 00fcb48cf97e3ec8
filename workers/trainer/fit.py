"""Fitting one model to a history, with given settings."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from freshrank.models.arrays import F32, Array
from freshrank.models.eals import batch as eals
from freshrank.models.kernels.threads import run_spans, serial_blas
from freshrank.models.online.fold_in import row_regs
from freshrank.models.online.recipe import Recipe
from freshrank.models.primal_cr import batch as primal_cr
from freshrank.models.primal_cr.problem import Comparisons
from freshrank.store.live.write.build import Builder
from freshrank.store.records.model import Model

SEED = 0
# Beyond this size a fit holds the users' factors in half the memory. No model keeps them. That
# takes one more kernel, which is compiled when it is first needed.
_MOST_WIDE_BYTES = 128 << 20

# Called with a head's name, the iteration just finished, and the objective.
OnIteration = Callable[[str, int, float], None]

Item = TypeVar("Item")
Result = TypeVar("Result")


class Cluster:
    """Where training runs: on this machine's threads, unless a subclass sends it elsewhere."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Independent calls, answered in order. The function and the items can be pickled."""
        with serial_blas():
            return run_spans(function, [(item,) for item in items], self.threads)

    def fit_eals(self, weights: Any, c: F32, **settings: Any) -> tuple[Array, F32]:
        return eals.fit(weights, c, **settings)

    def fit_primal_cr(self, comparisons: Comparisons, **settings: Any) -> tuple[F32, F32]:
        return primal_cr.fit(comparisons, **settings)


_LOCAL = Cluster()


def _reporter(head: str, on_iteration: OnIteration | None) -> Any:
    return partial(on_iteration, head) if on_iteration else None


def fit_interest(
    builder: Builder,
    recipe: Recipe,
    threads: int | None = None,
    on_iteration: OnIteration | None = None,
    cluster: Cluster = _LOCAL,
) -> Model:
    """A model with eALS alone."""
    weights = builder.matrices.weights
    items = weights.shape[1]
    entries = eals.entries_by_item(weights)
    c0 = recipe.missing_weight * np.count_nonzero(entries)
    missing, new_item_weight = eals.popularity_weights(weights, c0, recipe.alpha)
    missing[entries == 0] = 0.0
    try:
        _, factors = cluster.fit_eals(
            weights,
            missing,
            rank=recipe.rank,
            user_reg=row_regs(recipe, np.diff(weights.indptr)),
            item_reg=row_regs(recipe, entries),
            iterations=recipe.iterations,
            seed=SEED,
            threads=threads,
            on_iteration=_reporter("interest", on_iteration),
            narrow=4 * recipe.rank * weights.shape[0] > _MOST_WIDE_BYTES,
        )
    except np.linalg.LinAlgError:  # It diverged. Such a model is rejected, with that reason.
        factors = np.full((items, recipe.rank), np.nan, np.float32)
    factors[entries == 0] = 0.0
    off = np.zeros((items, 0), np.float32)
    new_item_weight = new_item_weight or recipe.missing_weight
    return Model(recipe, builder.items, factors, missing, new_item_weight, off, off)


def fit_taste(
    builder: Builder,
    recipe: Recipe,
    threads: int | None = None,
    on_iteration: OnIteration | None = None,
    cluster: Cluster = _LOCAL,
) -> F32:
    """The taste head's item factors. With no weight, or no pairs to learn, it has no columns."""
    if not (recipe.taste_weight and recipe.taste_rank and builder.matrices.has_pairs):
        return np.zeros((builder.matrices.shape[1], 0), np.float32)
    return cluster.fit_primal_cr(
        builder.matrices.comparisons,
        rank=recipe.taste_rank,
        reg=recipe.taste_reg,
        iterations=recipe.taste_iterations,
        seed=SEED,
        threads=threads,
        on_iteration=_reporter("taste", on_iteration),
    )[1]


def fit_model(
    builder: Builder,
    recipe: Recipe,
    threads: int | None = None,
    on_iteration: OnIteration | None = None,
    cluster: Cluster = _LOCAL,
) -> Model:
    """A model with both heads."""
    model = fit_interest(builder, recipe, threads, on_iteration, cluster)
    return replace(model, taste=fit_taste(builder, recipe, threads, on_iteration, cluster))
