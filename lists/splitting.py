"""The kernels behind scenarios: reading them whole, and placing users among their variants."""

import numpy as np

from freshrank.models.arrays import F64, U8
from freshrank.models.kernels.jit import inline, kernel
from freshrank.models.online.atomics import begin_read, unchanged
from freshrank.store.live.ids import IdTable, hash_text
from freshrank.store.live.rules import LENGTH, VERSION, Scenarios


@kernel
def read_text(scenarios: Scenarios) -> tuple[int, U8]:
    while True:
        version = begin_read(scenarios.header, VERSION)
        text = scenarios.text[: scenarios.header[LENGTH]].copy()
        if unchanged(scenarios.header, VERSION, version):
            return version, text


@inline
def user_point(user: U8, seed: int) -> float:
    """From 0 up to 1. It must never change, or users would change their variants."""
    return float((hash_text(user, 0, len(user), seed) >> np.uint64(11)) / 2.0**53)


@kernel
def user_points(ids: IdTable, users: int, seed: int) -> F64:
    """The same for each of the first `users` rows."""
    points = np.empty(users)
    for row in range(users):
        points[row] = user_point(ids.text[ids.offsets[row] : ids.offsets[row + 1]], seed)
    return points
