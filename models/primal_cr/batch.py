"""Algorithm 1: Newton steps on the users and on the items, in turn."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from freshrank.models.arrays import F32, F64, I64
from freshrank.models.newton import dot, line_search_step
from freshrank.models.primal_cr.problem import Comparisons
from freshrank.models.primal_cr.shard import Shard

_INITIAL_SCALE = 0.1
_MAX_PRODUCTS = 10
_FOLD_IN_STEPS = 50


class Users(Protocol):
    """All the users: one `Shard`, or something that asks several and adds up their answers."""

    user_factors: F32

    def entry_counts(self) -> I64: ...
    def step_users(self, item_factors: F32, reg: float, steps: int) -> float: ...
    def loss(self, item_factors: F32) -> float: ...
    def gradient(self) -> tuple[F32, F32]: ...
    def hessian_product(self, direction: F32) -> F32: ...


class ItemObjective:
    """f(B) = λ/2 |B|² + loss (equation 6), for a flattened B. M is the Hessian's diagonal."""

    def __init__(self, users: Users, rank: int, reg: float) -> None:
        self._users, self._rank, self._reg = users, rank, reg

    def _matrix(self, vector: F64) -> F32:
        return vector.astype(np.float32).reshape(-1, self._rank)

    def value(self, point: F64) -> float:
        self._point = point
        return self._users.loss(self._matrix(point)) + self._reg / 2 * dot(point, point)

    def gradient(self) -> tuple[F64, F64]:
        sums, diagonal = self._users.gradient()
        self._inverse = 1 / (diagonal.ravel().astype(np.float64) + self._reg)
        gradient = self._reg * self._point + sums.ravel()
        return gradient, gradient * self._inverse

    def curvature(self, direction: F64, image: F64) -> tuple[F64, F64]:
        product = self._reg * direction
        product += self._users.hessian_product(self._matrix(direction)).ravel()
        return product, product * self._inverse


def fit(
    comparisons: Comparisons,
    *,
    rank: int,
    reg: float,
    iterations: int,
    seed: int,
    threads: int | None = None,
    on_iteration: Callable[[int, float], None] | None = None,
    hold: Callable[[Comparisons, int], Users] | None = None,
) -> tuple[F32, F32]:
    """A and B, for a λ above zero. Users and items that are in no pair get zeros.

    `on_iteration` gets a count from 1 and the objective. `hold` may put the users elsewhere.
    """
    users = hold(comparisons, rank) if hold else Shard(comparisons, rank, threads)
    counts, reg = users.entry_counts(), float(reg)
    item_factors = np.random.default_rng(seed).standard_normal((len(counts), rank), np.float32)
    item_factors *= np.float32(_INITIAL_SCALE)
    item_factors[counts == 0] = 0
    items = ItemObjective(users, rank, reg)
    users.step_users(item_factors, reg, 1)
    for iteration in range(1, iterations + 1):
        point = line_search_step(items, item_factors.ravel().astype(np.float64), _MAX_PRODUCTS)
        item_factors = point.astype(np.float32).reshape(-1, rank)
        value = users.step_users(item_factors, reg, 1)
        if on_iteration:
            penalty = reg / 2 * float(np.square(item_factors).sum(dtype=np.float64))
            on_iteration(iteration, value + penalty)
    return users.user_factors, item_factors


def default_reg(comparisons: Comparisons) -> float:
    """A λ that suits the amount of data.

    Let G be the loss's gradient for the users × items scores, at zero. A direction enters the
    model when its singular value in G exceeds λ, and noise alone gives singular values about as
    large as G's rows and columns are long. So λ is the mean of those two typical lengths, which
    also keeps it from exceeding the largest singular value and leaving an empty model.
    """
    shard = Shard(comparisons, 1)
    squares, n_users = shard.slope_squares()
    if not squares:
        return 1.0
    n_items = np.count_nonzero(shard.entry_counts())
    return (math.sqrt(squares / n_users) + math.sqrt(squares / n_items)) / 2


def fold_in(
    comparisons: Comparisons, item_factors: F32, reg: float, *, threads: int | None = None
) -> F32:
    """The best A for a given B."""
    shard = Shard(comparisons, item_factors.shape[1], threads)
    shard.step_users(np.require(item_factors, np.float32, ["C", "W"]), float(reg), _FOLD_IN_STEPS)
    return shard.user_factors
