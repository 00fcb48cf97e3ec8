"""Data that stays on Dask workers while tasks come to it, and is sent again if a worker dies.

Dask rebuilds what it computed, but not what it was sent, and it assumes that tasks change nothing.
So each shard is pinned to one worker, and after any failure all are made afresh from the
trainer's own copy. The interrupted round then runs again, with the same result.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from itertools import cycle
from typing import Any, Generic, TypeVar

from distributed import get_worker, wait

from freshrank.models.errors import FreshrankError
from freshrank.models.kernels.threads import serial_blas

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Part = TypeVar("Part")

RELEASE = version("freshrank")
PATIENCE_S = 10.0
_ATTEMPTS = 4
_POLL_S = 0.5


class ClusterError(FreshrankError):
    """The cluster cannot do the work."""


def usable_workers(client: Any) -> list[str]:
    """The addresses of the workers that run our release. It waits a little for the first."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        if client.status != "running":
            raise ClusterError("its scheduler is gone")
        try:
            releases = client.run(version, "freshrank", on_error="return")
        except (Exception, asyncio.CancelledError) as error:
            raise ClusterError(f"its scheduler does not answer ({error!r})") from None
        if found := sorted(address for address in releases if releases[address] == RELEASE):
            return found
        if time.monotonic() > deadline:
            raise ClusterError(f"it has no worker with Freshrank {RELEASE} installed")
        time.sleep(_POLL_S)


def worker_threads() -> int:
    """Within a task: how many threads its worker was given."""
    return int(get_worker().state.nthreads)


def _run(task: Callable[..., Result], shard: Any, own: tuple[Any, ...], shared: Any) -> Result:
    with serial_blas():
        return task(shard, *own, *shared)


class Shards(Generic[Part]):
    """One shard for each of `parts`, dealt out to the workers.

    `source(part)` runs here and gives what is sent; `build` turns that into the shard, over there.
    """

    def __init__(
        self,
        client: Any,
        parts: Sequence[Part],
        source: Callable[[Part], Any],
        build: Callable[[Any], Any] | None = None,
    ) -> None:
        self._client, self._parts, self._source, self._build = client, parts, source, build
        self._placed: list[tuple[str, Any]] = []

    def each(
        self,
        task: Callable[..., Result],
        *shared: Any,
        own: Callable[[Part], tuple[Any, ...]] = lambda _: (),
    ) -> list[Result]:
        """`task(shard, *own(part), *shared)` for every shard at once, answered in order."""
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                self._placed = self._placed or self._place()
                return self._round(task, shared, own)
            except ClusterError:
                raise
            # A lost worker shows as any of several errors, according to the moment that it went.
            except (Exception, asyncio.CancelledError) as error:
                self._placed, cause = [], repr(error)[:300]
                log.warning("a step on Dask failed (try %d of %d): %s", attempt, _ATTEMPTS, cause)
        raise ClusterError(f"a step failed {_ATTEMPTS} times, last with {cause}")

    def _send(self, value: Any, worker: str) -> Any:
        return self._client.scatter([value], [worker], hash=False, timeout=_POLL_S)[0]

    def _submit(self, worker: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(function, *arguments, workers=[worker], pure=False)

    def _place(self) -> list[tuple[str, Any]]:
        placed = []
        for part, worker in zip(self._parts, cycle(usable_workers(self._client))):
            shard = self._send(self._source(part), worker)
            if self._build:
                shard = self._submit(worker, self._build, shard)
            placed.append((worker, shard))
        return placed

    def _round(
        self, task: Callable[..., Result], shared: Any, own: Callable[[Part], tuple[Any, ...]]
    ) -> list[Result]:
        # One worker gets what is shared, and the others fetch it from there.
        common = shared and self._send(shared, self._placed[0][0])
        answers = []
        for part, (worker, shard) in zip(self._parts, self._placed, strict=True):
            given = (mine := own(part)) and self._send(mine, worker)
            answers.append(self._submit(worker, _run, task, shard, given, common))
        while not self._finished(answers):
            # A task that is pinned to a worker that has left would wait for ever.
            if gone := {worker for worker, _ in self._placed} - self._client.nthreads().keys():
                raise ConnectionError(f"{', '.join(sorted(gone))} left")
        return list(self._client.gather(answers))

    def _finished(self, answers: list[Any]) -> bool:
        with self._client.as_current():
            try:
                wait(answers, _POLL_S)  # type: ignore[no-untyped-call]
            except TimeoutError:
                return False
        return True
