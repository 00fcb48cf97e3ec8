"""Updating one factor row, and the cache that depends on it.

Users and items pose the same problem. With y_j the factors of the row's observed columns, w_j
their weights, c_j the weights they would have if missing, and S the other side's cache:

    L(x) = Σ_j w_j (1 − x·y_j)² − Σ_j c_j (x·y_j)² + xᵀSx + λ|x|²

Equations 12 and 13 set each coordinate in turn to its minimum. With the excess d_j = w_j − c_j
and the error e_j = w_j − d_j x·y_j, they read

    x_f += (Σ_j e_j y_jf − (Sx)_f − λx_f) / (Σ_j d_j y_jf² + S_ff + λ)

Eight coordinates share one pass over the columns, which gathers their numerators and their 8 × 8
block of the Hessian. Forward substitution then gives the very steps that eight passes would.
"""

import numpy as np

from models.arrays import F32, F64, I32
from models.jit import inline, kernel
from models.vectors import (
    LANES,
    Pointer,
    Vector,
    address,
    diagonal,
    flush,
    load,
    maximum,
    outer,
    splat,
    store,
    substitute,
    total,
    unit,
)

# A denominator is raised to these floors, which only shortens the step. The first is a share of
# S_ff + λ, and covers the rounding left when the observed columns cancel nearly all of S_ff.
_RELATIVE_FLOOR = 1e-5
_ABSOLUTE_FLOOR = 1e-12


@inline
def dot(left: Pointer, right: Pointer, rank: int) -> np.float32:
    """The inner product of two rows (equation 1)."""
    even = odd = splat(0)
    at = 0
    while at + 2 * LANES <= rank:
        even += load(left, at, LANES) * load(right, at, LANES)
        odd += load(left, at + LANES, LANES) * load(right, at + LANES, LANES)
        at += 2 * LANES
    while at < rank:
        even += load(left, at, rank - at) * load(right, at, rank - at)
        at += LANES
    product: np.float32 = total(even + odd)
    return product


@inline
def gather_block(
    other: Pointer, rank: int, columns: Pointer, count: int, scratch: Pointer, at: int, step: Vector
) -> tuple[Vector, Vector]:
    """Σ e_j y_j and Σ d_j y_j y_jᵀ over the eight coordinates from `at`.

    `scratch` holds d_j and e_j in turn. On the way, the errors take in `step`, by which the eight
    coordinates before have just moved.
    """
    slope = splat(0)
    tile = outer(slope, slope)
    for j in range(count):
        start = columns[j] * rank + at
        excess, error = scratch[2 * j], scratch[2 * j + 1]
        if at:
            error -= excess * total(step * load(other, start - LANES, LANES))
            scratch[2 * j + 1] = error
        y = load(other, start, rank - at)
        slope += y * error
        tile += outer(y * excess, y)
    return slope, tile


@inline
def block_step(
    slope: Vector, tile: Vector, ridge: Vector, prior: Vector, relaxation: float
) -> Vector:
    """Eight steps, for the Hessian `tile` + diag(`ridge`). `prior` is S_ff + λ."""
    floor = prior * _RELATIVE_FLOOR + _ABSOLUTE_FLOOR
    return substitute(tile, slope, splat(relaxation) / maximum(diagonal(tile) + ridge, floor))


@inline
def _cached_block(gram: Pointer, x: Pointer, rank: int, at: int) -> tuple[Vector, Vector]:
    """Eight coordinates of Sx from `at`, and their block of the symmetric S."""
    even = odd = splat(0)
    for g in range(0, rank - 1, 2):
        even += load(gram, g * rank + at, rank - at) * x[g]
        odd += load(gram, (g + 1) * rank + at, rank - at) * x[g + 1]
    if rank % 2:
        even += load(gram, (rank - 1) * rank + at, rank - at) * x[rank - 1]
    tile = outer(splat(0), splat(0))
    for f in range(min(LANES, rank - at)):
        tile += outer(unit(f), load(gram, (at + f) * rank + at, rank - at))
    return even + odd, tile


@kernel
def solve_row(
    row: F32,
    other: F32,
    columns: I32,
    weights: F32,
    missing: F32,
    gram: F64,
    gram_scale: float,
    reg: float,
    sweeps: int,
) -> None:
    """Improve `row` in place by element-wise sweeps, with S = `gram_scale` × `gram`.

    For a user, `missing` holds the items' c, and S is Sq. For an item, `missing` repeats its own
    c, and S is that c times Sp. Columns are distinct, and the arrays are C-contiguous.
    """
    rank, count = len(row), len(columns)
    x, ys, own = address(row, 0), address(other, 0), address(columns, 0)
    scratch = np.empty(2 * count, np.float32)
    for _ in range(sweeps):
        for j in range(count):
            excess, score = weights[j] - missing[j], dot(x, address(other, columns[j] * rank), rank)
            scratch[2 * j], scratch[2 * j + 1] = excess, weights[j] - excess * score
        step = splat(0)
        for at in range(0, rank, LANES):
            slope, tile = gather_block(ys, rank, own, count, address(scratch, 0), at, step)
            pull, cached = _cached_block(address(gram, 0), x, rank, at)
            old = load(x, at, rank - at)
            slope -= pull * gram_scale + old * reg
            cached = cached * gram_scale
            step = block_step(slope, tile + cached, splat(reg), diagonal(cached) + reg, 1.0)
            store(x, at, rank - at, flush(old + step))


@kernel
def move_gram(gram: F64, old: F32, new: F32, scale: float) -> None:
    """Follow a row that moved: gram += scale (new newᵀ − old oldᵀ), in float64."""
    for f in range(len(old)):
        gained, lost = scale * np.float64(new[f]), scale * np.float64(old[f])
        for g in range(len(old)):
            gram[f, g] += gained * np.float64(new[g]) - lost * np.float64(old[g])
