"""Products with the kernel matrix Q, within a memory budget (section 3.3)."""

import math

import numpy as np

from freshrank.models.arrays import F64
from freshrank.models.kernels.jit import kernel
from freshrank.models.kernels.threads import run_spans

_LEAST_SIDE, _SIDE = 32, 256  # of a tile, which should fit a core's own cache
# Tiles are dealt into this many shares whatever the number of threads, to fix the order of sums.
_SHARES = 8


def _extend(rows: F64, gamma: float) -> tuple[F64, F64]:
    """L and R such that L_x·R_y = −γ|x − y|². Centred rows lose the fewest digits."""
    squares, ones = -gamma * np.square(rows).sum(axis=1), np.ones(len(rows))
    return np.column_stack([2 * gamma * rows, squares, ones]), np.column_stack(
        [rows, ones, squares]
    )


def _tile(left: F64, right: F64) -> F64:
    tile: F64 = left @ right.T
    np.minimum(tile, 0, out=tile)
    np.exp(tile, out=tile)
    return tile


def _cut(count: int, side: int) -> list[slice]:
    return [slice(start, start + side) for start in range(0, count, side)]


def rbf(rows: F64, others: F64, gamma: float) -> F64:
    """exp(−γ|x − y|²) for each x of `rows` and y of `others`."""
    return _tile(_extend(rows, gamma)[0], _extend(others, gamma)[1])


def rbf_scores(rows: F64, support: F64, coefficients: F64, gamma: float) -> F64:
    """rbf(rows, support) @ coefficients, a tile at a time."""
    right, scores = _extend(support, gamma)[1], np.zeros(len(rows))

    def score(start: int, stop: int) -> None:
        left = _extend(rows[start:stop], gamma)[0]
        for across in _cut(len(support), _SIDE):
            scores[start:stop] += _tile(left, right[across]) @ coefficients[across]

    run_spans(score, [(down.start, down.stop) for down in _cut(len(rows), _SIDE)])
    return scores


class RbfGram:
    """Q's lower triangle in square tiles. Those that fit are kept; the rest are recomputed."""

    def __init__(self, rows: F64, gamma: float, budget_bytes: int) -> None:
        self._left, self._right = _extend(rows, gamma)
        side = min(_SIDE, max(_LEAST_SIDE, math.isqrt(budget_bytes // (8 * _SHARES))))
        self._cuts = _cut(len(rows), side)
        # Each share may be working on one tile that is not kept.
        self._room = budget_bytes // (8 * side * side) - _SHARES
        self._kept: dict[int, F64] = {}

    def _share(self, vector: F64, share: int) -> F64:
        product = np.zeros(len(vector))
        for i, down in enumerate(self._cuts):
            before = i * (i + 1) // 2
            for j in range((share - before) % _SHARES, i + 1, _SHARES):
                across = self._cuts[j]
                if (tile := self._kept.get(before + j)) is None:
                    tile = _tile(self._left[down], self._right[across])
                    if before + j < self._room:
                        self._kept[before + j] = tile
                _add_products(tile, vector, product, down.start, across.start)
        return product

    def __call__(self, vector: F64) -> F64:
        shares = [(share, share + 1) for share in range(_SHARES)]
        threads = 1 if len(vector) <= 4 * _SIDE else None
        return sum(
            run_spans(lambda share, _: self._share(vector, share), shares, threads), 0 * vector
        )


@kernel
def _add_products(tile: F64, vector: F64, product: F64, row: int, column: int) -> None:
    """Add the parts of Qv that come from a tile and from its mirror image, in one reading."""
    across, mirrored = vector[column:], product[column:]
    for i in range(tile.shape[0]):
        total, weight = 0.0, vector[row + i] if row != column else 0.0
        for j in range(tile.shape[1]):
            total += tile[i, j] * across[j]
            mirrored[j] += tile[i, j] * weight
        product[row + i] += total
