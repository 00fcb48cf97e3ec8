"""Counts that one process keeps and any process of the replica can read, for status and metrics."""

import mmap
import os
from bisect import bisect_left
from pathlib import Path

import numpy as np

from freshrank.models.arrays import F64
from freshrank.store.replica.folder import Replica

# Upper bounds of a histogram's buckets. It has one more for the rest, and then the sum.
BUCKETS_S = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0)
HISTOGRAM = len(BUCKETS_S) + 2

# The updater's counts. The last three before VISIBLE fade, so that they describe recent events.
APPLIED, SAMPLED, HITS, TRENDING_HITS, VISIBLE = range(5)
UPDATER_SIZE = VISIBLE + HISTOGRAM


class SharedCounts:
    """An array of numbers in a file. It outlives a restart of its writer."""

    def __init__(self, replica: Replica, name: str, size: int) -> None:
        descriptor = os.open(replica.run / f"{name}.counts", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            if os.fstat(descriptor).st_size != 8 * size:
                os.ftruncate(descriptor, 0)
                os.write(descriptor, bytes(8 * size))
            self.values = memoryview(mmap.mmap(descriptor, 8 * size)).cast("d")
        finally:
            os.close(descriptor)

    def observe(self, histogram: int, seconds: float, times: int = 1) -> None:
        """Count a duration in the histogram that starts at this index."""
        self.values[histogram + bisect_left(BUCKETS_S, seconds)] += times
        self.values[histogram + HISTOGRAM - 1] += seconds * times


def _read(path: Path, size: int) -> F64:
    data = path.read_bytes()
    return np.frombuffer(data) if len(data) == 8 * size else np.zeros(size)


def total(replica: Replica, pattern: str, size: int) -> F64:
    """The sum of the counts whose names match a glob pattern."""
    paths = replica.run.glob(f"{pattern}.counts")
    return sum((_read(path, size) for path in paths), np.zeros(size))
