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

from freshrank.models.arrays import F32, F64, I32
from freshrank.models.kernels.jit import helper, inner, kernel
from freshrank.models.kernels.vectors import (
    LANES,
    Pointer,
    Vector,
    address,
    diagonal,
    flush,
    load,
    maximum,
    outer,
    outer_of_stored,
    prefetch,
    splat,
    store,
    substitute,
    times,
    total,
    unit,
)

# A denominator is raised to these floors, which only shortens the step. The first is a share of
# S_ff + λ, and covers the rounding left when the observed columns cancel nearly all of S_ff.
_RELATIVE_FLOOR = 1e-5
_ABSOLUTE_FLOOR = 1e-12
_PREFETCH_AHEAD = 24  # in entries
_CACHE_LINE = 16  # in float32 numbers


@helper
def _padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inner
def new_scratch(rank: int, count: int) -> F32:
    """Scratch for rows of up to `count` entries. What its padding holds reaches no result."""
    return np.empty((2 + _padded(rank)) * _padded(count), np.float32)


@helper
def look_ahead(other: Pointer, rank: int, columns: Pointer, entry: int, entries: int) -> None:
    """Start fetching the factors that an entry a little further on will need."""
    start = columns[min(entry + _PREFETCH_AHEAD, entries - 1)] * rank
    for line in range(0, rank, _CACHE_LINE):
        prefetch(other, start + line)
    prefetch(other, start + rank - 1)  # A row need not start where a cache line does.


@helper
def pack_entry(
    scratch: Pointer, count: int, j: int, x: Pointer, y: Pointer, rank: int, w: float, c: float
) -> None:
    """Put the j-th of a row's `count` entries into its scratch."""
    room, products = _padded(count), splat(0)
    at = 0
    while at < rank:
        part = load(y, at, rank - at)
        store(scratch, (2 + at) * room + j * LANES, LANES, part)
        products += part * load(x, at, rank - at)
        at += LANES
    scratch[j], scratch[room + j] = w - c, w - (w - c) * total(products)


@helper
def gather_block(scratch: Pointer, count: int, at: int) -> tuple[Vector, Vector]:
    """Σ e_j y_j and Σ d_j y_j y_jᵀ over the eight coordinates from `at`."""
    room, slope = _padded(count), splat(0)
    tile = outer(slope, slope)
    for j in range(count):
        place = (2 + at) * room + j * LANES
        y = load(scratch, place, LANES)
        slope += y * scratch[room + j]
        tile += outer_of_stored(scratch, place, y * scratch[j])
    return slope, tile


@helper
def follow_step(scratch: Pointer, count: int, at: int, step: Vector) -> None:
    """e_j −= d_j step·y_j, after the eight coordinates from `at` have moved by `step`."""
    room = _padded(count)
    for j in range(0, count, LANES):
        change = load(scratch, j, LANES) * times(scratch, (2 + at) * room + j * LANES, step)
        store(scratch, room + j, LANES, load(scratch, room + j, LANES) - change)


@helper
def block_step(
    slope: Vector, tile: Vector, ridge: Vector, prior: Vector, relaxation: float
) -> Vector:
    """Eight steps, for the Hessian `tile` + diag(`ridge`). `prior` is S_ff + λ."""
    floor = prior * _RELATIVE_FLOOR + _ABSOLUTE_FLOOR
    return substitute(tile, slope, splat(relaxation) / maximum(diagonal(tile) + ridge, floor))


@helper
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
    x, scratch = address(row, 0), new_scratch(rank, count)
    for j in range(count):
        look_ahead(address(other, 0), rank, address(columns, 0), j, count)
        y = address(other, columns[j] * rank)
        pack_entry(address(scratch, 0), count, j, x, y, rank, weights[j], missing[j])
    for sweep in range(sweeps):
        for at in range(0, rank, LANES):
            slope, tile = gather_block(address(scratch, 0), count, at)
            pull, cached = _cached_block(address(gram, 0), x, rank, at)
            old = load(x, at, rank - at)
            slope -= pull * gram_scale + old * reg
            cached = cached * gram_scale
            step = block_step(slope, tile + cached, splat(reg), diagonal(cached) + reg, 1.0)
            store(x, at, rank - at, flush(old + step))
            if at + LANES < rank or sweep + 1 < sweeps:
                follow_step(address(scratch, 0), count, at, step)


@kernel
def move_gram(gram: F64, old: F32, new: F32, scale: float) -> None:
    """Follow a row that moved: gram += scale (new newᵀ − old oldᵀ), in float64."""
    rank, cells = len(old), address(gram, 0)
    both = np.empty(2 * rank)
    for f in range(rank):
        both[f], both[rank + f] = new[f], old[f]
    wide = address(both, 0)
    for f in range(rank):
        gained, lost = scale * both[f], scale * both[rank + f]
        for g in range(rank):
            cells[f * rank + g] += gained * wide[g] - lost * wide[rank + g]
