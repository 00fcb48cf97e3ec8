"""Products with the kernel matrix Q, within a memory budget (section 3.3)."""

import numpy as np

from models.arrays import F64

_BLOCK_BYTES = 8 << 20


def rbf(left: F64, right: F64, gamma: float) -> F64:
    """exp(−γ|x − y|²) for each row x of `left` and y of `right`. Centre the rows first."""
    block: F64 = (2 * gamma * left) @ right.T
    block -= gamma * np.square(left).sum(axis=1)[:, None]
    block -= gamma * np.square(right).sum(axis=1)
    return np.exp(np.minimum(block, 0, out=block), out=block)


def row_blocks(rows: int, columns: int, budget_bytes: int = _BLOCK_BYTES) -> list[slice]:
    """Spans of a float64 matrix's rows that each fit the budget, but hold one row at least."""
    height = max(1, min(budget_bytes, _BLOCK_BYTES) // (8 * max(columns, 1)))
    return [slice(start, min(start + height, rows)) for start in range(0, rows, height)]


class RbfGram:
    """Q's lower triangle, in blocks of rows. Those that fit are kept; the rest are recomputed."""

    def __init__(self, features: F64, gamma: float, budget_bytes: int) -> None:
        self._features, self._gamma = features, gamma
        self._spans = row_blocks(len(features), len(features), budget_bytes)
        sizes = np.array([8 * (span.stop - span.start) * span.stop for span in self._spans])
        if sizes.sum() > budget_bytes:
            budget_bytes -= sizes.max()
        kept = np.count_nonzero(sizes.cumsum() <= budget_bytes)
        self._kept = [self._block(span) for span in self._spans[:kept]]

    def _block(self, span: slice) -> F64:
        return rbf(self._features[span], self._features[: span.stop], self._gamma)

    def __call__(self, vector: F64) -> F64:
        product = np.zeros(len(vector))
        for number, span in enumerate(self._spans):
            block = self._kept[number] if number < len(self._kept) else self._block(span)
            product[span] += block @ vector[: span.stop]
            product[: span.start] += vector[span] @ block[:, : span.start]
            del block
        return product


class LinearGram:
    """Q = XXᵀ, which is never formed."""

    def __init__(self, features: F64) -> None:
        self._features = features

    def __call__(self, vector: F64) -> F64:
        return self._features @ (vector @ self._features)
