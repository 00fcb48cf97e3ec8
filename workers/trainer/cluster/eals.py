"""eALS with its entries on the workers: each has a span of the users and a span of the items.

For a half-step a worker gets its rows' factors and all of the other side's. It sends back its
rows and their share of the Gram matrix. The trainer so holds the whole state between steps.
"""

from typing import Any

import numpy as np

from freshrank.models.arrays import F32, F64, Array
from freshrank.models.eals.blocks import Block, Fixed
from freshrank.models.kernels.threads import split_rows
from freshrank.workers.trainer.cluster.shards import Shards, worker_threads


def _improve(
    block: Block, rows: Array, basis: F32, fixed: Fixed, relaxation: float
) -> tuple[Array, F64]:
    return rows, block.improve(rows, basis, fixed, relaxation, worker_threads())


def _observed_loss(block: Block, P: Array, Q: F32, c: F32) -> float:
    return block.loss(P, Q, c, worker_threads())


class Side:
    """`models.eals.batch.Side`, in this many parts. The workers choose their own threads."""

    def __init__(self, client: Any, parts: int, matrix: Any, c: F32, reg: F32) -> None:
        self._spans = [slice(*span) for span in split_rows(matrix.indptr, parts)]
        self._shards = Shards(
            client, self._spans, lambda span: Block.of(matrix[span], c[span], reg[span])
        )

    def improve(self, rows: Array, basis: F32, fixed: Fixed, relaxation: float, _: object) -> F64:
        answers = self._shards.each(_improve, basis, fixed, relaxation, own=lambda s: (rows[s],))
        np.concatenate([improved for improved, _ in answers], out=rows)
        return sum((share for _, share in answers), np.zeros(basis.shape))

    def loss(self, P: Array, Q: F32, c: F32, _: object) -> float:
        return sum(self._shards.each(_observed_loss, Q, c, own=lambda span: (P[span],)))
