"""Half an iteration of Algorithm 1, for any block of rows.

A block needs only its own entries, the other side's factors and their Gram matrix, so blocks may
live on different machines. Turning both sides by one rotation changes neither the scores nor the
objective. Each half-step turns them to the eigenvectors of the cache S: there the missing data
couples no two coordinates, so a sweep gains more, and Sx costs K operations instead of K².
"""

from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import F32, F64, I32, I64, Array
from freshrank.models.eals.bfloat16 import put, widened
from freshrank.models.eals.rows import (
    block_step,
    follow_step,
    gather_block,
    look_ahead,
    new_scratch,
    pack_entry,
)
from freshrank.models.kernels.jit import kernel
from freshrank.models.kernels.threads import run_spans, split_rows
from freshrank.models.kernels.vectors import LANES, address, flush, load, splat, store, total

# Spans depend on the data alone, so that sums come out the same for any number of threads.
_SPAN_ENTRIES = 12_000
_MAX_SPANS = 512
_ROW_COST = 8  # in entries
# Eigenvalues below this share of the largest are lost in float32 rounding.
_SPECTRUM_FLOOR = 1e-6


class Fixed(NamedTuple):
    """The side that a half-step holds still, turned so that its cache is diag(`spectrum`)."""

    factors: Array  # float32 or bfloat16
    c: F32
    spectrum: F32


class Block(NamedTuple):
    """Some users with their items, or some items with their users.

    A missing entry weighs its row's `c` times its column's. Every user's `c` is one.
    """

    indptr: I64
    columns: I32
    weights: F32
    c: F32
    reg: F32

    @classmethod
    def of(cls, matrix: Any, c: F32, reg: F32) -> "Block":
        """From a CSR matrix, in the one set of types that the kernels are compiled for."""
        arrays = (matrix.indptr, matrix.indices, matrix.data, c, reg)
        kinds = (np.int64, np.int32, np.float32, np.float32, np.float32)
        return cls(
            *(np.require(a, kind, ["C", "W"]) for a, kind in zip(arrays, kinds, strict=True))
        )

    def spans(self) -> list[tuple[int, int]]:
        """Runs of rows of about equal work."""
        work = int(self.indptr[-1]) + _ROW_COST * len(self.c)
        return split_rows(self.indptr, min(1 + work // _SPAN_ENTRIES, _MAX_SPANS), _ROW_COST)

    def improve(
        self, rows: Array, basis: F32, fixed: Fixed, relaxation: float, threads: int | None
    ) -> F64:
        """Turn its `rows` by `basis` and sweep each once, in place. Returns their Σ c x xᵀ.

        Each step is `relaxation` times that of equation 12; any value below 2 lowers the objective.
        """

        def task(start: int, stop: int) -> Array:
            part = widened(stored := rows[start:stop]) @ basis
            _sweep(self, part, fixed, start, float(relaxation), 1, 0.0)
            put(stored, part)
            scaled: F32 = widened(stored) * np.sqrt(self.c[start:stop, None])
            return scaled.T @ scaled

        return sum(run_spans(task, self.spans(), threads), np.zeros(basis.shape))

    def loss(self, P: Array, Q: F32, c: F32, threads: int | None) -> float:
        """The objective's sum over the observed entries, for a block of users."""

        def task(start: int, stop: int) -> float:
            return _observed(self, widened(P[start:stop]), Q, c, start)

        return sum(run_spans(task, self.spans(), threads))


def eigenbasis(gram: F64) -> tuple[F32, F32]:
    """A cache's eigenvalues, largest first, and its eigenvectors as columns."""
    spectrum, basis = np.linalg.eigh(gram)
    spectrum = np.maximum(spectrum[::-1], _SPECTRUM_FLOOR * spectrum[-1])
    return spectrum.astype(np.float32), basis[:, ::-1].astype(np.float32, order="C")


def turn(factors: Array, basis: F32, threads: int | None = None) -> None:
    """Multiply the factors by `basis`, in place."""

    def task(start: int, stop: int) -> None:
        put(factors[start:stop], widened(factors[start:stop]) @ basis)

    run_spans(task, chunks(len(factors)), threads)


def chunks(rows: int, size: int = 2048) -> list[tuple[int, int]]:
    """Runs of rows short enough for their temporary copies to stay in cache."""
    return [(start, min(start + size, rows)) for start in range(0, rows, size)]


def solve(
    block: Block, fixed: Fixed, sweeps: int, tolerance: float, threads: int | None = None
) -> F32:
    """The block's rows from zero, each swept until it moves by under `tolerance` of its size."""
    rows = np.zeros((len(block.c), len(fixed.spectrum)), np.float32)
    run_spans(
        lambda start, stop: _sweep(block, rows[start:stop], fixed, start, 1.0, sweeps, tolerance),
        block.spans(),
        threads,
    )
    return rows


@kernel
def _sweep(
    block: Block,
    rows: F32,
    fixed: Fixed,
    start: int,
    relaxation: float,
    sweeps: int,
    tolerance: float,
) -> None:
    """Equations 12 and 13 as `models.eals.rows` states them, for S = c × diag(spectrum).

    `rows` are the factors of the block's rows from `start` on.
    """
    indptr, columns, weights, row_c, reg = block
    other, column_c, spectrum = fixed
    rank, entries, longest = len(spectrum), len(columns), 0
    stop = start + len(rows)
    for r in range(start, stop):
        longest = max(longest, indptr[r + 1] - indptr[r])
    scratch = new_scratch(rank, longest)
    for r in range(start, stop):
        first, count = indptr[r], indptr[r + 1] - indptr[r]
        x = address(rows, (r - start) * rank)
        own, w = address(columns, first), address(weights, first)
        if not count:
            for f in range(rank):
                x[f] = 0
            continue
        for j in range(count):
            look_ahead(address(other, 0), rank, own, j, entries - first)
            y, c = address(other, own[j] * rank), row_c[r] * column_c[own[j]]
            pack_entry(address(scratch, 0), count, j, x, y, rank, w[j], c)
        for sweep in range(sweeps):
            moved = size = splat(0)
            for at in range(0, rank, LANES):
                slope, tile = gather_block(address(scratch, 0), count, at)
                old = load(x, at, rank - at)
                prior = load(address(spectrum, 0), at, rank - at) * row_c[r] + reg[r]
                step = block_step(slope - old * prior, tile, prior, prior, relaxation)
                store(x, at, rank - at, flush(old + step))
                if at + LANES < rank or sweep + 1 < sweeps:
                    follow_step(address(scratch, 0), count, at, step)
                moved += step * step * prior
                size += old * old * prior
            if total(moved) <= tolerance * tolerance * total(size):
                break


@kernel
def _observed(users: Block, P: F32, Q: F32, c: F32, start: int) -> float:
    """`P` holds the users from `start` on."""
    loss = 0.0
    for user in range(len(P)):
        for entry in range(users.indptr[start + user], users.indptr[start + user + 1]):
            item, score = users.columns[entry], 0.0
            for f in range(P.shape[1]):
                score += np.float64(P[user, f]) * np.float64(Q[item, f])
            loss += users.weights[entry] * (1 - score) * (1 - score) - c[item] * score * score
    return loss
