"""A few running sums for each of the keys that one request meets, in a small hash table."""

from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I32, U16
from freshrank.models.kernels.jit import as_int, helper, inner


class Tally(NamedTuple):
    """Keys get the rows from 1 on. Row 0 stays zero, and the last takes what does not fit."""

    slots: U16
    keys: I32  # the first is how many there are
    sums: F32


@inner
def new_tally(most: int, possible: int, width: int) -> Tally:
    """For at most `most` keys, which are below `possible`."""
    most, size = min(most, possible, 30_000), 2
    while size <= min(possible, 8 * most):
        size *= 2
    slots = np.zeros(size, np.uint16)
    return Tally(slots, np.zeros(most + 2, np.int32), np.zeros((most + 2, width), np.float32))


@helper
def _slot(tally: Tally, key: int) -> int:
    mask = len(tally.slots) - 1
    slot = (key + (key >> 16) * 40_503) & mask
    while (tally.slots[slot] != 0) & (tally.keys[tally.slots[slot]] != key):
        slot = (slot + 633) & mask
    return slot


@helper
def find(tally: Tally, key: int) -> int:
    """A key's row, or 0."""
    return as_int(tally.slots[_slot(tally, key)])


@helper
def enter(tally: Tally, key: int) -> int:
    """A key's row, which is new if it had none."""
    slot, count = _slot(tally, key), as_int(tally.keys[0])
    row = as_int(tally.slots[slot])
    if (row == 0) & (count == len(tally.keys) - 2):
        return count + 1
    # Whether a key is new is a toss-up, so arithmetic costs less here than a branch.
    is_new = as_int(row == 0)
    row += is_new * (count + 1)
    tally.slots[slot], tally.keys[row], tally.keys[0] = row, key, count + is_new
    return row
