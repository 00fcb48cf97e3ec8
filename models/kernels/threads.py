"""Running serial kernels on several cores.

Kernels release the GIL, so plain threads suffice. Unlike Numba's own pool they inherit the
caller's priority, may be started from any thread, and never spin while they wait.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from freshrank.models.arrays import Array

Result = TypeVar("Result")

_CGROUP = Path("/sys/fs/cgroup")
_thread_pools = functools.cache(ThreadpoolController)


def cpu_quota(cgroup: Path = _CGROUP) -> float:
    """The container's CPU limit in cores, or infinity."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((cgroup / name).read_text() for name in files).split()
            return int(quota) / int(period) if int(quota) > 0 else math.inf
        except (OSError, ValueError):
            continue
    return math.inf


@functools.cache
def cpu_limit() -> int:
    """How many threads this process can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, cpu_quota())))


def serial_blas() -> AbstractContextManager[object]:
    """Keep BLAS to one thread. Its threads spin, and their number changes its rounding."""
    return cast(AbstractContextManager[object], _thread_pools().limit(limits=1, user_api="blas"))


def split_rows(indptr: Array, parts: int, row_cost: float = 1.0) -> list[tuple[int, int]]:
    """Cut a CSR matrix's rows into at most `parts` spans of about equal work.

    A row costs its entries plus `row_cost`.
    """
    work = indptr + row_cost * np.arange(len(indptr))
    cuts = np.searchsorted(work, np.linspace(work[0], work[-1], parts + 1)[1:-1])
    return list(pairwise(sorted({0, *cuts.tolist(), len(indptr) - 1})))


def run_spans(
    task: Callable[..., Result], spans: Sequence[tuple[Any, ...]], threads: int | None = None
) -> list[Result]:
    """Call `task` with each span, such as (start, stop), and return the results in order."""
    threads = min(threads or cpu_limit(), len(spans))
    if threads <= 1:
        return [task(*span) for span in spans]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda span: task(*span), spans))
