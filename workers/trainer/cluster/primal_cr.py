"""Primal-CR++ with its comparisons on the workers: each has a span of the users.

Item factors and directions go out, and sums over users come back. User factors come back once an
iteration, so that a lost shard can be made again as it was.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I64, Array
from freshrank.models.kernels.threads import split_rows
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


def _total(shares: Sequence[Array]) -> Array:
    return sum(shares[1:], shares[0])


class Users:
    """`models.primal_cr.batch.Users`, by adding up the shards' answers."""

    def __init__(self, client: Any, parts: int, comparisons: Comparisons, rank: int) -> None:
        self.user_factors: F32 = np.zeros((comparisons.n_users, rank), np.float32)
        self._point: F32 | None = None
        self._spans = split_rows(comparisons.indptr + comparisons.pair_indptr, parts)

        def save(span: tuple[int, int]) -> _Saved:
            return _Saved(comparisons.of_users(*span), self.user_factors[slice(*span)], self._point)

        self._shards = Shards(client, self._spans, save, _restore)

    def entry_counts(self) -> I64:
        return _total(self._shards.each(Shard.entry_counts))

    def step_users(self, item_factors: F32, reg: float, steps: int) -> float:
        self._point = None
        answers = self._shards.each(_step_users, item_factors, reg, steps)
        np.concatenate([factors for _, factors in answers], out=self.user_factors)
        return sum(value for value, _ in answers)

    def loss(self, item_factors: F32) -> float:
        self._point = item_factors
        return sum(self._shards.each(Shard.loss, item_factors))

    def gradient(self) -> tuple[F32, F32]:
        sums, diagonals = zip(*self._shards.each(Shard.gradient), strict=True)
        return _total(sums), _total(diagonals)

    def hessian_product(self, direction: F32) -> F32:
        return _total(self._shards.each(Shard.hessian_product, direction))
