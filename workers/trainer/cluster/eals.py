"""eALS with its entries on the workers: each has a span of the users and a span of the items.

For a half-step a worker gets its rows' factors and all of the other side's. It sends back its
rows and their share of the Gram matrix. The trainer so holds the whole state between steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from freshrank.models.arrays import F32, F64, Array
from freshrank.models.eals import batch
from freshrank.models.eals.blocks import Block, Fixed, improve
from freshrank.models.kernels.threads import split_rows
from freshrank.workers.trainer.cluster.shards import Shards, worker_threads


def _improve(
    block: Block, rows: Array, basis: F32, fixed: Fixed, relaxation: float
) -> tuple[Array, F64]:
    return rows, improve(block, rows, basis, fixed, relaxation, worker_threads())


def _observed_loss(block: Block, P: Array, Q: F32, c: F32) -> float:
    return batch.observed_loss(block, P, Q, c, worker_threads())


class _Side:
    """All the users, or all the items."""

    def __init__(self, client: Any, parts: int, matrix: Any, c: F32, reg: F32) -> None:
        self._spans = [slice(*span) for span in split_rows(matrix.indptr, parts)]
        self._shards = Shards(
            client, self._spans, lambda span: Block.of(matrix[span], c[span], reg[span])
        )

    def step(self, rows: Array, basis: F32, fixed: Fixed, relaxation: float) -> F64:
        answers = self._shards.each(_improve, basis, fixed, relaxation, own=lambda s: (rows[s],))
        cache = np.zeros(basis.shape)
        for span, (improved, share) in zip(self._spans, answers, strict=True):
            rows[span] = improved
            cache += share
        return cache

    def observed_loss(self, P: Array, Q: F32, c: F32) -> float:
        return sum(self._shards.each(_observed_loss, Q, c, own=lambda span: (P[span],)))


def fit(
    client: Any,
    parts: int,
    weights: Any,
    c: F32,
    *,
    rank: int,
    user_reg: F32,
    item_reg: F32,
    iterations: int,
    seed: int,
    threads: int | None = None,
    on_iteration: Callable[[int, float], None] | None = None,
    narrow: bool = False,
) -> tuple[Array, F32]:
    """`models.eals.batch.fit`, in this many parts."""
    P, Q = batch.initial_factors(weights.shape, rank, seed, narrow)
    users = _Side(client, parts, weights, np.ones(len(P), np.float32), user_reg)
    items = _Side(client, parts, weights.T.tocsr(), c, item_reg)

    def report(iteration: int) -> None:
        if on_iteration:
            observed = users.observed_loss(P, Q, c)
            value = batch.complete_objective(observed, P, Q, c, user_reg, item_reg, threads)
            on_iteration(iteration, value)

    batch.alternate(users.step, items.step, P, Q, c, iterations, threads, report)
    return P, Q
