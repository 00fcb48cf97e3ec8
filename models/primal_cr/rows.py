"""Products between a vector and chosen rows of a factor matrix: the only work that costs rank.

Columns go 32 at a time, so that the vector stays in registers, and what is left goes 8 at a time.
"""

from freshrank.models.arrays import F32, F64, I32
from freshrank.models.kernels.jit import inner, kernel
from freshrank.models.kernels.vectors import address, load, splat, store, total


@kernel
def project(factors: F32, rows: I32, vector: F32, out: F64) -> None:
    """out[e] = factors[rows[e]]·vector"""
    rank, matrix, given = len(vector), address(factors, 0), address(vector, 0)
    for e in range(len(rows)):
        out[e] = 0.0
    for f in range(0, rank - 31, 32):
        v0, v1 = load(given, f, 8), load(given, f + 8, 8)
        v2, v3 = load(given, f + 16, 8), load(given, f + 24, 8)
        for e in range(len(rows)):
            at = rows[e] * rank + f
            low = load(matrix, at, 8) * v0 + load(matrix, at + 8, 8) * v1
            out[e] += total(low + load(matrix, at + 16, 8) * v2 + load(matrix, at + 24, 8) * v3)
    for f in range(rank - rank % 32, rank, 8):
        v0 = load(given, f, rank - f)
        for e in range(len(rows)):
            out[e] += total(load(matrix, rows[e] * rank + f, rank - f) * v0)


@inner
def combine(factors: F32, rows: I32, weights: F64, out: F32) -> None:
    """out = Σ_e weights[e] factors[rows[e]]"""
    rank, matrix, sums = len(out), address(factors, 0), address(out, 0)
    for f in range(0, rank - 31, 32):
        s0 = s1 = s2 = s3 = splat(0.0)
        for e in range(len(rows)):
            at, weight = rows[e] * rank + f, splat(weights[e])
            s0 += load(matrix, at, 8) * weight
            s1 += load(matrix, at + 8, 8) * weight
            s2 += load(matrix, at + 16, 8) * weight
            s3 += load(matrix, at + 24, 8) * weight
        store(sums, f, 8, s0)
        store(sums, f + 8, 8, s1)
        store(sums, f + 16, 8, s2)
        store(sums, f + 24, 8, s3)
    for f in range(rank - rank % 32, rank, 8):
        s0 = splat(0.0)
        for e in range(len(rows)):
            s0 += load(matrix, rows[e] * rank + f, rank - f) * splat(weights[e])
        store(sums, f, rank - f, s0)
