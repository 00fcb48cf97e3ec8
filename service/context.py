"""What every route needs: settings, live state, Redis, and bounded ways to wait for them."""

import asyncio
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Request, Response

from service.answers import json
from service.settings import ApiSettings
from store.database import Database, UnavailableError
from store.log import Log, format_position, parse_position
from store.replica import NotReadyError, Replica
from store.state import State
from store.view import View

Result = TypeVar("Result")

_QUICK_THREADS, _SLOW_THREADS = 32, 4
# The event loop's timers count whole milliseconds, and most writes are applied in one or two.
_EAGER_S = 0.002


class Context:
    """`database` times out quickly; `patient_database` is for history and files."""

    def __init__(
        self, settings: ApiSettings, replica: Replica, database: Database, patient: Database
    ) -> None:
        self.settings, self.replica, self.view = settings, replica, View(replica)
        self.database, self.patient_database, self.log = database, patient, Log(database)
        self.draining = self._was_ready = False
        self._quick = ThreadPoolExecutor(_QUICK_THREADS, "redis")
        self._slow = ThreadPoolExecutor(_SLOW_THREADS, "bulk")
        self._reads = ThreadPoolExecutor(_SLOW_THREADS, "scan")

    def is_ready(self) -> bool:
        """Once ready, a process stays so through lag or an outage, until it drains."""
        try:
            self._was_ready |= bool(self.view.state) and not self.replica.loading.exists()
        except NotReadyError:
            return False
        return self._was_ready and not self.draining

    async def _run(
        self, pool: ThreadPoolExecutor, patience_s: float, task: Callable[[], Result]
    ) -> Result:
        queued = time.monotonic()

        def run() -> Result:
            if time.monotonic() - queued > patience_s:
                raise UnavailableError("too many requests are waiting; retry shortly")
            return task()

        return await asyncio.get_running_loop().run_in_executor(pool, run)

    async def redis(self, task: Callable[[], Result]) -> Result:
        """Run a few Redis commands off the event loop."""
        return await self._run(self._quick, self.database.settings.redis_timeout_s / 2, task)

    async def bulk(self, task: Callable[[], Result]) -> Result:
        """Run long work with history or files off the event loop."""
        return await self._run(self._slow, self.settings.admin_timeout_s, task)

    async def scan(self, task: Callable[[], Result]) -> Result:
        """Run a slow read of live state off the event loop, where Redis cannot hold it up."""
        return await self._run(self._reads, self.settings.wait_timeout_s, task)

    async def until(self, done: Callable[[State], bool], timeout_s: float | None = None) -> bool:
        """Wait for something to be true of live state. False if time ran out."""
        start = time.monotonic()
        while not done(self.view.state):
            waited = time.monotonic() - start
            if waited > (timeout_s or self.settings.wait_timeout_s):
                return False
            if waited < _EAGER_S:
                os.sched_yield()
            await asyncio.sleep(0 if waited < _EAGER_S else min(max(waited / 10, 0.001), 0.02))
        return True

    async def reached(self, position: int, timeout_s: float | None = None) -> bool:
        return await self.until(lambda state: state.position >= position, timeout_s)

    async def state(self, after: str | None = None) -> State:
        """Live state, once it has applied the position `after`."""
        if after is not None and not await self.reached(parse_position(after)):
            raise NotReadyError(f"after: this replica has not reached {after} yet; retry shortly")
        return self.view.state

    async def knows(self, found: Callable[[State], bool]) -> bool:
        """Whether something exists, counting writes that are stored but not yet applied.

        If the updater is too far behind to tell, it is taken to exist: an erasure must not be lost.
        """
        if found(self.view.state):
            return True
        head = await self.redis(self.log.head)
        return not await self.reached(head.position) or found(self.view.state)

    async def stored(self, position: int, wait: bool, **fields: Any) -> Response:
        """The answer to a write: 200 if it was waited for and applied, else 202."""
        applied = wait and await self.reached(position)
        return json(fields | {"position": format_position(position)}, 200 if applied else 202)


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


Ctx = Annotated[Context, Depends(_context)]
