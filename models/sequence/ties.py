"""Last items of which none is newer than another, as with the lines of one order.

Bit n of `ties` says that item n is tied with item n − 1. Whatever goes by an item's place is shared
out evenly among tied items, so each gets its mean over all the ways to arrange them.
"""

from typing import Any

import numpy as np

from freshrank.models.arrays import Array
from freshrank.models.kernels.jit import helper, inner


@helper
def with_tied(count: int, ties: int) -> int:
    """How many the first so many items are, with all that are tied to them."""
    while ties >> count & 1:
        count += 1
    return count


@helper
def level(values: Array, ties: int) -> None:
    """Give tied items the mean of their values. Whole numbers are rounded down."""
    start = 0
    while ties >> start and start < len(values):
        stop, total = min(with_tied(start + 1, ties), len(values)), 0.0
        for n in range(start, stop):
            total += values[n]
        for n in range(start, stop):
            values[n] = total / (stop - start)
        start = stop


@inner
def fading(first: Any, fade: Any, count: int, ties: int) -> Array:
    """first × fadeⁿ for each place n, levelled."""
    values = np.full(count, first)
    for n in range(1, count):
        values[n] = values[n - 1] * fade
    level(values, ties)
    return values
