"""The second stage: what kernel RankSVM makes of a table of features. `Reranker` has the formula.

Sixteen candidates share each instruction, and no candidate's value depends on another's.
"""

import numpy as np

from freshrank.models.arrays import F32, Array
from freshrank.models.kernels.jit import helper, kernel
from freshrank.models.kernels.vectors import (
    WIDE,
    Pointer,
    Vector,
    address,
    load_wide,
    maximum,
    splat_wide,
    store_wide,
)
from freshrank.models.online.tables import KNOTS, Rerankers


@helper
def _exp(power: Vector) -> Vector:
    """exp of a negative number to five digits, as (a Taylor series at a 32nd of it)³²."""
    x = maximum(power, splat_wide(-24.0)) * (1 / 32)
    value = splat_wide(1 / 720)
    for term in (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        value = value * x + term
    for _ in range(5):
        value *= value
    return value


@helper
def _level(given: Array, x: Vector) -> Vector:
    """A feature's level, from the last knot's down along each stretch that lies above it."""
    zero, knots, levels = splat_wide(0), given.knots, given.levels  # type: ignore[attr-defined]
    level = splat_wide(levels[KNOTS - 1])
    for k in range(KNOTS - 1):
        width = knots[k + 1] - knots[k]
        if width > 0:
            above = maximum(splat_wide(width) - maximum(x - knots[k], zero), zero)
            level -= above * ((levels[k + 1] - levels[k]) / width)
    return level


@helper
def _expand(centres: F32, count: int, features: int, levels: Pointer, squares: Vector) -> Vector:
    """Σⱼ coefficientⱼ exp(2z·centreⱼ − |centreⱼ|² − |z|²), four centres at a time."""
    total, width = splat_wide(0), centres.shape[1]
    for j in range(0, count, 4):
        first, second = address(centres, j * width), address(centres, min(j + 1, count - 1) * width)
        third = address(centres, min(j + 2, count - 1) * width)
        fourth = address(centres, min(j + 3, count - 1) * width)
        a, b = splat_wide(first[width - 2]), splat_wide(second[width - 2])
        c, d = splat_wide(third[width - 2]), splat_wide(fourth[width - 2])
        for f in range(features):
            z = load_wide(levels, f * WIDE)
            a, b, c, d = a + z * first[f], b + z * second[f], c + z * third[f], d + z * fourth[f]
        total += _exp(a - squares) * first[width - 1]
        total += _exp(b - squares) * (second[width - 1] * (j + 1 < count))
        total += _exp(c - squares) * (third[width - 1] * (j + 2 < count))
        total += _exp(d - squares) * (fourth[width - 1] * (j + 3 < count))
    return total


@kernel
def evaluate(rerankers: Rerankers, plan: int, table: F32) -> F32:
    """A value for each column of `table`, which has a multiple of sixteen."""
    features, centres = rerankers.plans[plan].features, rerankers.plans[plan].centres
    values, levels = np.empty(table.shape[1], np.float32), np.empty(features * WIDE, np.float32)
    for start in range(0, len(values), WIDE):
        total = squares = splat_wide(0)
        for f in range(features):
            given, x = rerankers.inputs[plan, f], load_wide(address(table, f * len(values)), start)
            total += x * given.weight
            if centres:
                level = _level(given, x)
                squares += level * level
                store_wide(address(levels, 0), f * WIDE, level)
        total += _expand(rerankers.centres[plan], centres, features, address(levels, 0), squares)
        store_wide(address(values, 0), start, total)
    return values
