"""Fitting the rating model in a retrain. Only its item side is kept."""

from collections.abc import Callable
from typing import Any

import numpy as np

from freshrank.models.arrays import F32
from freshrank.models.ordinal import batch
from freshrank.store.live.read.ratings import RatingScale, as_sent
from freshrank.store.live.write.build import Builder

SEED = 0
_MAX_RANK = 16
# Iterations of BNRCG for the search, each linear in the ratings.
_BUDGET = 150


def fit_ratings(
    builder: Builder, threads: int | None = None, check: Callable[[], None] = lambda: None
) -> tuple[F32, dict[str, Any] | None]:
    """`Model.ratings` and `Model.rating_scale`, as `read.ratings` reads them.

    `check` is called in every iteration, and may raise to cancel. The fit takes one thread,
    which is within any limit that `threads` sets.
    """
    matrix = builder.matrices.ratings
    if not matrix.nnz:
        return np.zeros((matrix.shape[1], 0), np.float32), None
    # The ledger's ends of the scale leave out stray values, which would bend every estimate.
    parameters = builder.totals.parameters[0]
    matrix = matrix.copy()
    matrix.data = matrix.data.clip(
        float(parameters["lowest_rating"]), float(parameters["highest_rating"])
    )
    found = batch.fit(matrix, seed=SEED, max_rank=_MAX_RANK, budget=_BUDGET, check=check)
    counts = np.bincount(matrix.indices, minlength=matrix.shape[1])
    scale = RatingScale(
        rank=found.item_factors.shape[1],
        rmse=found.rmse,
        reg=found.reg,
        user_ridge=found.user_ridge,
        values=as_sent(found.values),
        cuts=found.cuts.tolist(),
        thresholds=found.thresholds.tolist(),
        curve=[knots.tolist() for knots in found.curve],
    )
    rows = np.column_stack([found.item_factors, found.item_offsets, counts])
    return rows.astype(np.float32), dict(scale)
