"""Primal-CR++ with its comparisons on the workers: each has a span of the users.

Item factors and directions go out, and sums over users come back. User factors come back once an
iteration, so that a lost shard can be made again as it was.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I64
from freshrank.models.kernels.threads import split_rows
from freshrank.models.primal_cr import batch
from freshrank.models.primal_cr.problem import Comparisons
from freshrank.models.primal_cr.shard import Shard
from freshrank.workers.trainer.cluster.shards import Shards, worker_threads


class _Saved(NamedTuple):
    """All that makes a shard. `point` is where it is taking derivatives, if anywhere."""

    comparisons: Comparisons
    user_factors: F32
    point: F32 | None


def _restore(saved: _Saved) -> Shard:
    shard = Shard(saved.comparisons, saved.user_factors.shape[1], worker_threads())
    shard.user_factors[:] = saved.user_factors
    if saved.point is not None:
        shard.loss(saved.point)
    return shard


def _step_users(shard: Shard, item_factors: F32, reg: float, steps: int) -> tuple[float, F32]:
    return shard.step_users(item_factors, reg, steps), shard.user_factors


def _total(shares: list[F32]) -> F32:
    return sum(shares[1:], shares[0])


class _Users:
    """`models.primal_cr.batch.Users`, by adding up the shards' answers."""

    def __init__(self, client: Any, parts: int, comparisons: Comparisons, rank: int) -> None:
        self.factors: F32 = np.zeros((comparisons.n_users, rank), np.float32)
        self._point: F32 | None = None
        self._spans = split_rows(comparisons.indptr + comparisons.pair_indptr, parts)

        def save(span: tuple[int, int]) -> _Saved:
            return _Saved(comparisons.of_users(*span), self.factors[slice(*span)], self._point)

        self._shards = Shards(client, self._spans, save, _restore)

    def entry_counts(self) -> I64:
        counts: I64 = np.sum(self._shards.each(Shard.entry_counts), axis=0)
        return counts

    def step_users(self, item_factors: F32, reg: float, steps: int) -> float:
        self._point = None
        answers = self._shards.each(_step_users, item_factors, reg, steps)
        np.concatenate([factors for _, factors in answers], out=self.factors)
        return sum(value for value, _ in answers)

    def loss(self, item_factors: F32) -> float:
        self._point = item_factors
        return sum(self._shards.each(Shard.loss, item_factors))

    def gradient(self) -> tuple[F32, F32]:
        answers = self._shards.each(Shard.gradient)
        return _total([sums for sums, _ in answers]), _total([diagonal for _, diagonal in answers])

    def hessian_product(self, direction: F32) -> F32:
        return _total(self._shards.each(Shard.hessian_product, direction))


def fit(
    client: Any,
    parts: int,
    comparisons: Comparisons,
    *,
    rank: int,
    reg: float,
    iterations: int,
    seed: int,
    threads: int | None = None,
    on_iteration: Callable[[int, float], None] | None = None,
) -> tuple[F32, F32]:
    """`models.primal_cr.batch.fit`, in this many parts. The workers choose their own threads."""
    users = _Users(client, parts, comparisons, rank)
    item_factors = batch.alternate(
        users,
        rank=rank,
        reg=float(reg),
        iterations=iterations,
        seed=seed,
        on_iteration=on_iteration,
    )
    return users.factors, item_factors
