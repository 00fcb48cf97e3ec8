"""Running work off the event loop."""

import asyncio
import gc
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from freshrank.store.redis.database import UnavailableError

Result = TypeVar("Result")

# A collection holds the GIL while it walks a batch's objects, which are about to be freed anyway.
_OBJECTS_BEFORE_GC = 1_000_000


class Pool:
    """A few threads. A task that has waited `patience_s` for one of them is refused."""

    def __init__(self, name: str, threads: int, patience_s: float) -> None:
        self._threads, self._patience_s = ThreadPoolExecutor(threads, name), patience_s

    async def __call__(self, task: Callable[[], Result]) -> Result:
        queued = time.monotonic()

        def run() -> Result:
            if time.monotonic() - queued > self._patience_s:
                raise UnavailableError("too many requests are waiting; retry shortly")
            return task()

        return await asyncio.get_running_loop().run_in_executor(self._threads, run)


class SlowLane:
    """A second event loop, in a thread, for requests whose checking alone would stall the others.

    They run there one step at a time, so however many come, reads share the GIL with one thread.
    """

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._running, self._thresholds = 0, gc.get_threshold()
        threading.Thread(target=self._run, name="slow lane", daemon=True).start()

    def _run(self) -> None:
        self._loop.run_forever()
        self._loop.close()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)

    async def __call__(self, work: Coroutine[Any, Any, Result]) -> Result:
        self._running += 1
        gc.set_threshold(_OBJECTS_BEFORE_GC)
        try:
            return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))
        finally:
            self._running -= 1
            if not self._running:
                gc.set_threshold(*self._thresholds)
