"""The public eALS estimator."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from freshrank.models.arrays import F32, Array
from freshrank.models.eals import batch
from freshrank.models.eals.online import Side, learn
from freshrank.models.errors import InvalidInputError
from freshrank.models.estimator import Estimator, csr, real, whole

_DEFAULT_MEAN_C = 0.1
_MAX_INDEX = 2**31 - 2
# Sums of larger weights could overflow float32.
_MAX_WEIGHT = 1e12


def _index(name: str, value: object) -> int:
    number = value if type(value) is int and value >= 0 else whole(name, value, 0)
    if number > _MAX_INDEX:
        raise InvalidInputError(f"{name} must be at most {_MAX_INDEX}, not {number}")
    return number


def _weight(name: str, value: object) -> float:
    number = value if type(value) is float and value >= 0 else real(name, value)
    if number > _MAX_WEIGHT:
        raise InvalidInputError(f"{name} must be at most {_MAX_WEIGHT:g}, not {number:g}")
    return number


class EALS(Estimator):
    """Matrix factorisation for implicit feedback that can learn one event at a time.

    Minimises Σ_observed w (1 − p·q)² + Σ_missing c_i (p·q)² + reg (|P|² + |Q|²).

    Args:
        rank: The number of factors.
        c0: The sum of the items' c_i. By default, a tenth of the number of items.
        alpha: c_i grows as the item's number of users to this power.
        reg: λ. Larger logs do better with up to 10; on a tiny one that zeroes every factor.
        iterations: Passes over the users and the items.
        seed: Decides the random start.
    """

    _learnt = ("_users", "_items")

    def __init__(
        self,
        rank: int = 64,
        c0: float | None = None,
        alpha: float = 0.2,
        reg: float = 1.0,
        iterations: int = 10,
        seed: int = 0,
    ) -> None:
        self.rank = whole("rank", rank, 1)
        self.c0 = None if c0 is None else _weight("c0", c0)
        self.alpha = real("alpha", alpha)
        self.reg = _weight("reg", reg)
        self.iterations = whole("iterations", iterations, 1)
        self.seed = whole("seed", seed, 0)

    @property
    def user_factors(self) -> F32:
        """P, users × rank. A view, which `update` changes or leaves behind; copy it to keep it."""
        self._require_fitted()
        return self._users.factors[: self._users.size]

    @property
    def item_factors(self) -> F32:
        """Q, items × rank. A view, like `user_factors`."""
        self._require_fitted()
        return self._items.factors[: self._items.size]

    def fit(self, weights: Any) -> Self:
        """Learn from a sparse users × items matrix of the observations' weights."""
        matrix = csr("weights", weights)
        for extreme in (matrix.data.min(initial=0), matrix.data.max(initial=0)):
            _weight("every stored value of weights", float(extreme))
        matrix = matrix.astype(np.float32)
        c0 = _DEFAULT_MEAN_C * max(matrix.shape[1], 1) if self.c0 is None else self.c0
        c, new_c = batch.popularity_weights(matrix, c0, self.alpha)
        user_reg, item_reg = self._regs(matrix.shape)
        P, Q = batch.fit(
            matrix,
            c,
            rank=self.rank,
            user_reg=user_reg,
            item_reg=item_reg,
            iterations=self.iterations,
            seed=self.seed,
        )
        self._adopt(matrix, P, Q, c, new_c)
        return self

    def update(self, user: int, item: int, weight: float = 1.0) -> None:
        """Learn one event (Algorithm 2). If the pair is known, `weight` replaces its weight.

        An index past the end adds rows. A new item gets the c of an item with one event; every
        other c stays as `fit` set it.
        """
        self._require_fitted()
        user, item, weight = _index("user", user), _index("item", item), _weight("weight", weight)
        users, items, event = self._users, self._items, (user, item, weight, self.reg)
        if learn(*event, False, *users.arrays(), *items.arrays()):
            return
        is_new_user, is_new_item = users.admit(user), items.admit(item)
        if is_new_user and is_new_item:  # Two rows of zeros would never move each other.
            noise = np.random.default_rng([self.seed, item]).standard_normal(self.rank, np.float32)
            items.place(item, noise * batch.INITIAL_SCALE)
        learn(*event, True, *users.arrays(), *items.arrays())

    def objective(self) -> float:
        """The loss over everything learnt so far, updates included."""
        P, Q = self.user_factors, self.item_factors
        matrix, c = self._users.matrix(len(Q)), self._items.c[: len(Q)]
        return batch.objective(matrix, P, Q, c, *self._regs(matrix.shape))

    def _regs(self, shape: tuple[int, int]) -> tuple[F32, F32]:
        return np.full(shape[0], self.reg, np.float32), np.full(shape[1], self.reg, np.float32)

    def _adopt(self, matrix: Any, P: F32, Q: F32, c: F32, new_c: float) -> None:
        self._users: Side = Side(matrix, P, np.ones(len(P), np.float32), 1.0)
        self._items: Side = Side(matrix.T.tocsr(), Q, c, new_c)

    def _arrays(self) -> dict[str, Array]:
        matrix = self._users.matrix(self._items.size)
        return {
            "user_factors": self.user_factors,
            "item_factors": self.item_factors,
            "c": self._items.c[: self._items.size],
            "new_c": np.array([self._items.new_c]),
            "weights": matrix.data,
            "indices": matrix.indices,
            "indptr": matrix.indptr,
        }

    def _restore(self, arrays: dict[str, Array]) -> None:
        P, Q = arrays["user_factors"], arrays["item_factors"]
        entries = (arrays["weights"], arrays["indices"], arrays["indptr"])
        matrix = csr("the saved weights", sp.csr_array(entries, shape=(len(P), len(Q))))
        self._adopt(matrix, P, Q, arrays["c"], float(arrays["new_c"][0]))
