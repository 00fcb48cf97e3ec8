"""Asking the store now and then whether it is there and ours. It may never answer."""

import contextlib
import threading
import time
from collections.abc import Iterator
from math import inf
from pathlib import Path

from freshrank.store.archive.objects import StoreError
from freshrank.store.archive.ownership import ANSWER_S, Ownership
from freshrank.store.archive.place import has_place, probe_store
from freshrank.store.redis.database import Database, UnavailableError

SLOW_S = 3.0
_MEANWHILE = "Meanwhile events wait in Redis, and snapshots, retrains and exports cannot be made"


class StoreWatch:
    """One for all the shops of a process. `places` has a file for each folder that it has used."""

    def __init__(self, database: Database, places: Path) -> None:
        self._database, self._began, self._stop = database, inf, threading.Event()
        self._places = places
        self._error: str | None = None
        self.abandoned: str | None = None  # a warning

    @property
    def trouble(self) -> str | None:
        """It asks nobody."""
        trouble, url = self._error, self._database.settings.store
        if url and time.monotonic() - self._began > SLOW_S:
            trouble = trouble or f"the store {url} takes over {SLOW_S:g} s to answer"
        return trouble and f"{trouble}. {_MEANWHILE}"

    def _ask(self) -> None:
        self._began = time.monotonic()
        try:
            if owned := Ownership.of(self._database):
                owned.is_ours()
                probe_store(self._database)
                self._look_back(owned.objects.url, owned.service)
            self._error = None
        except StoreError as error:
            self._error = str(error)
        except UnavailableError:
            pass  # the status tells of Redis
        self._began = inf

    def _look_back(self, url: str, service: str) -> None:
        """An emptied Redis starts a new folder. The old one stays, as its Redis may turn up."""
        with contextlib.suppress(OSError):
            self._places.mkdir(exist_ok=True)
            (self._places / service).touch()
            earlier = sorted(p.name for p in self._places.iterdir() if p.name != service)
            left = ", ".join(f"{url}/{name}" for name in earlier if has_place(url, name))
            self.abandoned = (
                f"no erasure reaches {left}, where an earlier Redis kept its history; "
                "delete that once you do not need it"
                if left
                else None
            )

    def _watch(self) -> None:
        self._ask()
        while not self._stop.wait(ANSWER_S):
            self._ask()
        if not self._database.settings.redis_url:  # the embedded server stops with us
            with contextlib.suppress(UnavailableError):
                if owned := Ownership.of(self._database):
                    owned.give_up()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        (thread := threading.Thread(target=self._watch, name="store", daemon=True)).start()
        try:
            yield
        finally:
            self._stop.set()
            thread.join(SLOW_S)
