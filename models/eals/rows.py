"""Updating one factor row, and the cache that depends on it."""

import numpy as np

from models.arrays import F32, F64, I32
from models.jit import kernel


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
    """Improve `row` in place by element-wise sweeps (equations 12 and 13)."""
    rank, count = len(row), len(columns)
    errors = np.empty(count, np.float64)
    for j in range(count):
        score = 0.0
        for f in range(rank):
            score += row[f] * other[columns[j], f]
        errors[j] = weights[j] - (weights[j] - missing[j]) * score
    for _ in range(sweeps):
        for f in range(rank):
            slope, curve = -reg * row[f], gram_scale * gram[f, f] + reg
            for g in range(rank):
                slope -= gram_scale * gram[f, g] * row[g]
            for j in range(count):
                y = other[columns[j], f]
                slope += errors[j] * y
                curve += (weights[j] - missing[j]) * y * y
            step = slope / curve if curve > 1e-20 else 0.0
            row[f] += step
            for j in range(count):
                errors[j] -= (weights[j] - missing[j]) * step * other[columns[j], f]


@kernel
def move_gram(gram: F64, old: F32, new: F32, scale: float) -> None:
    """gram += scale (new newᵀ − old oldᵀ), in float64."""
    for f in range(len(old)):
        gained, lost = scale * np.float64(new[f]), scale * np.float64(old[f])
        for g in range(len(old)):
            gram[f, g] += gained * np.float64(new[g]) - lost * np.float64(old[g])
