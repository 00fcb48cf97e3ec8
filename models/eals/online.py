"""The growing tables behind `EALS.update` (Algorithm 2)."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from freshrank.models.arrays import F32, I32, I64, Array
from freshrank.models.eals.batch import gram
from freshrank.models.eals.rows import move_gram, solve_row
from freshrank.models.kernels.jit import brief, helper, inline, inner

_START, _COUNT, _ROOM = range(3)


def _with_room(array: Array, needed: int) -> Array:
    """The array if it is long enough; otherwise a copy, padded with zeros to twice the need."""
    if needed <= len(array):
        return array
    grown = np.zeros((2 * needed, *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown


class Side:
    """The users or the items: their factors, their entries, and their cache Σ c x xᵀ.

    Every user's c is one. A row's entries lie together in one pool, and move to its end, with
    twice the room, when they outgrow their place. Only the first `size` rows are in use.
    """

    def __init__(self, matrix: Any, factors: F32, c: F32, new_c: float) -> None:
        self.size, self.factors, self.c, self.new_c = len(factors), factors, c, new_c
        self.gram = gram(factors, c)
        counts = np.diff(matrix.indptr)
        self._places: I64 = np.column_stack([matrix.indptr[:-1], counts, counts]).astype(np.int64)
        self._used = np.array([matrix.nnz], np.int64)
        self._columns: I32 = _with_room(matrix.indices.astype(np.int32), matrix.nnz + 1)
        self._weights: F32 = _with_room(matrix.data.astype(np.float32), matrix.nnz + 1)

    def matrix(self, columns: int) -> Any:
        """The entries as a CSR matrix, each row's in order of arrival."""
        starts, counts, _ = self._places[: self.size].T
        indptr = np.concatenate([[0], np.cumsum(counts)])
        entries = np.repeat(starts - indptr[:-1], counts) + np.arange(indptr[-1])
        arrays = (self._weights[entries], self._columns[entries], indptr)
        return sp.csr_array(arrays, shape=(self.size, columns))

    def admit(self, row: int) -> bool:
        """Make room for one more entry of a row, which may be new. True if it has none yet."""
        if row >= self.size:
            tables = (self.factors, self.c, self._places)
            self.factors, self.c, self._places = (_with_room(table, row + 1) for table in tables)
            self.size = row + 1
        count = self._places.item(row, _COUNT)
        needed = self._used.item() + _room_for(count)
        self._columns, self._weights = (
            _with_room(a, needed) for a in (self._columns, self._weights)
        )
        if not count:
            self.c[row] = self.new_c  # Its factors are zero, so the cache stays right.
        return not count

    def place(self, row: int, factors: F32) -> None:
        """Replace a row's factors."""
        move_gram(self.gram, self.factors[row], factors, float(self.c[row]))
        self.factors[row] = factors

    def arrays(self) -> tuple[Any, ...]:
        entries = self._places, self._columns, self._weights, self._used
        return *entries, self.factors, self.c, self.gram


@inline
def _room_for(count: int) -> int:
    return 2 * count + 4


@brief
def learn(user: int, item: int, weight: float, reg: float, admitted: bool, *arrays: Any) -> bool:
    """Set an entry, sweep both its rows once, and correct the caches.

    `arrays` are the users', then the items'. False if the rows must be admitted first.
    """
    users, items = arrays[:7], arrays[7:]
    if not (admitted or (_is_ready(user, users) and _is_ready(item, items))):
        return False
    _learn(user, item, weight, reg, users, items)
    _learn(item, user, weight, reg, items, users)
    return True


@helper
def _is_ready(row: int, side: Any) -> bool:
    places, columns, _, used = side[:4]
    count = places[row, _COUNT] if row < len(places) else 0
    return bool(count > 0 and used[0] + _room_for(count) <= len(columns))


@inner
def _learn(row: int, column: int, weight: float, reg: float, side: Any, other_side: Any) -> None:
    places, columns, weights, used, factors, c, cache = side
    other, other_c, other_cache = other_side[4:]
    if places[row, _COUNT] == places[row, _ROOM]:
        for j in range(places[row, _COUNT]):
            source = places[row, _START] + j
            columns[used[0] + j], weights[used[0] + j] = columns[source], weights[source]
        places[row, _START], places[row, _ROOM] = used[0], _room_for(places[row, _COUNT])
        used[0] += places[row, _ROOM]
    start = entry = places[row, _START]
    stop = start + places[row, _COUNT]
    while entry < stop and columns[entry] != column:
        entry += 1
    columns[entry], weights[entry] = column, weight
    stop = max(stop, entry + 1)
    places[row, _COUNT] = stop - start

    own, missing = columns[start:stop], np.empty(stop - start, np.float32)
    for j in range(len(own)):
        missing[j] = c[row] * other_c[own[j]]
    x, old = factors[row], np.empty(factors.shape[1], np.float32)
    for f in range(len(x)):
        old[f] = x[f]
    scale = np.float64(c[row])
    solve_row(x, other, own, weights[start:stop], missing, other_cache, scale, reg, 1)
    move_gram(cache, old, x, scale)
