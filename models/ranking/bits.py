"""Sets of items as bitmaps, lowest bit first.

The updater adds items while a list is made, so any row may lie beyond a bitmap's end. It is then
not in the set, and cannot be added. Rows below zero count back from the end.
"""

import numpy as np

from freshrank.models.arrays import I64
from freshrank.models.kernels.jit import helper, inner

WORD = 64


@inner
def no_items(items: int) -> I64:
    return np.zeros(items // WORD + 1, np.int64)


@helper
def has(bitmap: I64, row: int) -> bool:
    return bool(row >> 6 < len(bitmap) and bitmap[row >> 6] >> (row & 63) & 1)


@helper
def add(bitmap: I64, row: int) -> None:
    if row >> 6 < len(bitmap):
        bitmap[row >> 6] |= 1 << (row & 63)


@helper
def drop(bitmap: I64, row: int) -> None:
    if row >> 6 < len(bitmap):
        bitmap[row >> 6] &= ~(1 << (row & 63))


@helper
def drop_all(bitmap: I64, others: I64) -> None:
    for word in range(min(len(bitmap), len(others))):
        bitmap[word] &= ~others[word]


@helper
def keep_only(bitmap: I64, others: I64) -> None:
    for word in range(min(len(bitmap), len(others))):
        bitmap[word] &= others[word]
    for word in range(len(others), len(bitmap)):
        bitmap[word] = 0
