"""Factors in half the memory: the upper 16 bits of each float32, kept in a uint16 array.

That is the bfloat16 format, whose numbers are off by at most 1 part in 256. All arithmetic stays
in float32. Both functions also take float32 factors, so callers need not know which they have.
"""

import numpy as np

from freshrank.models.arrays import F32, Array

STORAGE = np.uint16


def widened(factors: Array) -> F32:
    """As float32. Only bfloat16 factors are copied."""
    if factors.dtype != STORAGE:
        return factors
    return np.left_shift(factors, 16, dtype=np.uint32).view(np.float32)


def put(factors: Array, values: F32) -> None:
    """Overwrite the factors with the nearest numbers that they can hold."""
    factors[:] = (values.view(np.uint32) + 0x8000) >> 16 if factors.dtype == STORAGE else values
