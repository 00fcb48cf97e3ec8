"""A lease in Redis: the right to do a job that only one process may do at a time.

A lease that ran out stays with its holder until someone else takes it, so a slow holder loses
nothing when there is no rival. Whatever the lease guards is written through `fenced`, so a holder
that was replaced cannot write.
"""

import contextlib
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from freshrank.models.errors import FreshrankError
from freshrank.store.redis.database import Database, UnavailableError

LEASE_MS = 5000


class LeaseLostError(FreshrankError):
    """Another process has taken over."""


class Lease:
    def __init__(self, database: Database, name: str) -> None:
        self._database, self._name = database, name
        self.key = f"lease:{name}"
        self.token = uuid.uuid4().hex
        self.lost = False

    @classmethod
    def take(cls, database: Database, name: str) -> "Lease | None":
        """The lease, unless someone holds it."""
        lease, now_ms = cls(database, name), database.now_ms()
        arguments = lease.token, now_ms, now_ms + LEASE_MS
        taken = database.script("take_lease", *arguments, keys=[lease.key], when_full=True)
        return lease if taken else None

    @staticmethod
    def is_free(database: Database, name: str) -> bool:
        return int(database.call("HGET", f"lease:{name}", "until") or 0) <= database.now_ms()

    def fenced(
        self, name: str, *arguments: object, keys: Sequence[str] = (), when_full: bool = False
    ) -> Any:
        """Run a script only if this is still the holder."""
        result = self._database.script(
            f"fence {name}", *arguments, self.token, keys=[*keys, self.key], when_full=when_full
        )
        if result == b"lost":
            self.lost = True
            raise LeaseLostError("another process has taken over")
        return result

    def call(self, command: str, key: str, *arguments: object) -> None:
        """Run a command only if this is still the holder, even on a full Redis."""
        self.fenced("command", command, *arguments, keys=[key], when_full=True)

    def checkpoint(self) -> "Lease":
        """A stand-in for this lease, which only a Redis that has all our writes so far honours.

        What is read after this can therefore be acted on, even if a failover comes between.
        """
        later = Lease(self._database, self._name)
        self.call("HSET", self.key, "checkpoint", later.token)
        return later

    def _extend(self, duration_ms: int) -> None:
        with contextlib.suppress(UnavailableError, LeaseLostError):
            self.call("HSET", self.key, "until", self._database.now_ms() + duration_ms)

    @contextlib.contextmanager
    def kept(self, deserved: Callable[[], bool] = lambda: True) -> Iterator[None]:
        """Renew the lease in the background while it is `deserved`, and give it up at the end."""
        done = threading.Event()

        def renew() -> None:
            while not done.wait(LEASE_MS / 5000) and not self.lost:
                self._extend(LEASE_MS if deserved() else 0)
            self._extend(0)

        thread = threading.Thread(target=renew, name=self.key, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join(2.0)
