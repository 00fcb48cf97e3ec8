"""Products between a vector and chosen rows of a factor matrix: the only work that costs rank."""

import numpy as np

from models.arrays import F32, F64, I32
from models.jit import kernel


@kernel
def project(factors: F32, rows: I32, vector: F32, out: F64) -> None:
    """out[e] = factors[rows[e]]·vector"""
    for e in range(len(rows)):
        total = np.float32(0.0)
        for f in range(len(vector)):
            total += factors[rows[e], f] * vector[f]
        out[e] = total


@kernel
def combine(factors: F32, rows: I32, weights: F64, out: F32) -> None:
    """out = Σ_e weights[e] factors[rows[e]]"""
    for f in range(len(out)):
        out[f] = 0.0
    for e in range(len(rows)):
        weight = np.float32(weights[e])
        for f in range(len(out)):
            out[f] += weight * factors[rows[e], f]
