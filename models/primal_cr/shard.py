"""Some users, with their comparisons and factors, and their share of each sum over B.

A sum takes two passes. The first, by user, gives each entry its coefficient t (equation 9). The
second, by item, adds up t·a_u. No two threads write one row, and every sum has a fixed order, so
the result does not depend on the number of threads.
"""

import numpy as np
import scipy.sparse as sp

from freshrank.models.arrays import F32, F64, I32, I64, Array
from freshrank.models.kernels.jit import kernel
from freshrank.models.kernels.threads import cpu_limit, run_spans, split_rows
from freshrank.models.pairwise import Pairs, evaluate, hessian_product, longest_list, make_scratch
from freshrank.models.primal_cr.problem import Comparisons, arrange
from freshrank.models.primal_cr.rows import combine, project
from freshrank.models.primal_cr.user import step_users

_LEAST_SPAN = 20_000  # entries and pairs that are worth a thread
_SPANS_PER_THREAD = 4


@kernel
def _by_user(
    pairs: Pairs,
    items: I32,
    user_factors: F32,
    matrix: F32,
    losses: F64,
    coefficients: F32,
    is_direction: bool,
    start: int,
    stop: int,
) -> None:
    """The coefficients of the gradient at B = matrix, or of the Hessian's product with it."""
    longest = longest_list(pairs, start, stop)
    scratch, scores, out = make_scratch(longest), np.empty(longest), np.empty(longest)
    for user in range(start, stop):
        first, last = pairs.starts[pairs.groups[user]], pairs.starts[pairs.groups[user + 1]]
        if first == last:
            continue
        project(matrix, items[first:last], user_factors[user], scores)
        if is_direction:
            hessian_product(pairs, user, scores, out, scratch)
        else:
            losses[user] = evaluate(pairs, user, scores, out, scratch)
        for e in range(last - first):
            coefficients[first + e] = out[e]


@kernel
def _by_item(
    indptr: I64,
    users: I32,
    entries: I32,
    coefficients: F32,
    user_factors: F32,
    out: F32,
    start: int,
    stop: int,
) -> None:
    """out_j = Σ over item j's entries of t·a_u (equations 7 and 11)"""
    longest = 0
    for item in range(start, stop):
        longest = max(longest, indptr[item + 1] - indptr[item])
    weights = np.empty(longest)
    for item in range(start, stop):
        first, last = indptr[item], indptr[item + 1]
        for e in range(last - first):
            weights[e] = coefficients[entries[first + e]]
        combine(user_factors, users[first:last], weights, out[item])


def _spans(indptr: Array, threads: int) -> list[tuple[int, int]]:
    parts = min(_SPANS_PER_THREAD * threads, int(indptr[-1]) // _LEAST_SPAN)
    return split_rows(indptr, max(parts, 1) if threads > 1 else 1, row_cost=4.0)


class Shard:
    """Whatever a method returns adds up over shards. Item penalties are left to the caller."""

    def __init__(self, comparisons: Comparisons, rank: int, threads: int | None = None) -> None:
        self.user_factors: F32 = np.zeros((comparisons.n_users, rank), np.float32)
        self._threads = threads or cpu_limit()
        self._pairs, self._items = arrange(comparisons)
        self._n_items = comparisons.n_items
        self._indptr = self._pairs.starts[self._pairs.groups]
        self._user_spans = _spans(self._indptr + comparisons.pair_indptr // 8, self._threads)
        self._coefficients = np.empty(len(self._items), np.float32)
        self._losses = np.zeros(comparisons.n_users)
        self._columns: tuple[I64, I32, I32] | None = None

    def entry_counts(self) -> I64:
        """How many entries each item has among the pairs."""
        return np.bincount(self._items, minlength=self._n_items)

    def slope_squares(self) -> tuple[float, int]:
        """Σ (∂loss/∂score)² while all scores are 0, and the number of users with a pair."""
        self.loss(np.zeros((self._n_items, self.user_factors.shape[1]), np.float32))
        squares = np.square(self._coefficients).sum(dtype=np.float64)
        return float(squares), int(np.count_nonzero(np.diff(self._indptr)))

    def step_users(self, item_factors: F32, reg: float, steps: int) -> float:
        """Move the users by Newton steps. Returns their loss and penalty."""
        values = np.empty(len(self.user_factors))
        arguments = self._pairs, self._items, self.user_factors, item_factors, values, reg, steps
        run_spans(lambda a, b: step_users(*arguments, a, b), self._user_spans, self._threads)
        return float(values.sum())

    def loss(self, item_factors: F32) -> float:
        """The loss at B. The two methods below take their derivatives there."""
        self._sweep(item_factors, is_direction=False)
        return float(self._losses.sum())

    def gradient(self) -> tuple[F32, F32]:
        """The gradient for B, and the Hessian's diagonal. Call it straight after `loss`."""
        gradient = self._gather(self._coefficients, self.user_factors)
        degrees = 2 * self._pairs.degrees.astype(np.float32)
        return gradient, self._gather(degrees, np.square(self.user_factors))

    def hessian_product(self, direction: F32) -> F32:
        """The Hessian for B, times a direction of B's shape."""
        self._sweep(direction, is_direction=True)
        return self._gather(self._coefficients, self.user_factors)

    def _sweep(self, matrix: F32, *, is_direction: bool) -> None:
        inputs = self._pairs, self._items, self.user_factors, matrix
        arguments = *inputs, self._losses, self._coefficients, is_direction
        run_spans(lambda a, b: _by_user(*arguments, a, b), self._user_spans, self._threads)

    def _gather(self, coefficients: F32, user_factors: F32) -> F32:
        if self._columns is None:
            entries = np.arange(len(self._items), dtype=np.int32)
            shape = len(user_factors), self._n_items
            by_item = sp.csr_array((entries, self._items, self._indptr), shape).tocsc()
            indptr, users = by_item.indptr.astype(np.int64), by_item.indices.astype(np.int32)
            self._columns = indptr, users, by_item.data
        out = np.empty((self._n_items, user_factors.shape[1]), np.float32)
        arguments = *self._columns, coefficients, user_factors, out
        spans = _spans(self._columns[0], self._threads)
        run_spans(lambda a, b: _by_item(*arguments, a, b), spans, self._threads)
        return out
