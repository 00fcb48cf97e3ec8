"""Work that must give way to serving."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from freshrank.models.kernels.threads import cpu_limit
from freshrank.store.live.memory import release_memory

Result = TypeVar("Result")

NICENESS = 10


def give_way() -> None:
    """Lower the CPU priority of this thread and of those that it starts. Linux only."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), NICENESS)


def spare_threads(serving: bool) -> int:
    """All cores, but one while a model is served here: priority alone lets requests wait a tick."""
    return max(cpu_limit() - serving, 1)


def in_background(task: Callable[[], Result]) -> Future[Result]:
    """Run a task in a thread of low priority, which does not hold up the process's exit."""
    future: Future[Result] = Future()

    def run() -> None:
        give_way()
        try:
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)
        release_memory()

    threading.Thread(target=run, daemon=True).start()
    return future
