"""Removing what deleted tenants left: keys, tables, files, objects, and bytes in Redis's files.

Every updater does all of it, at its start and after each deletion, so a kill only puts it off.
"""

import logging
import time
from collections.abc import Collection
from concurrent.futures import Future
from functools import partial
from math import inf
from typing import Any

from freshrank.store.archive.purging import rewrite_files
from freshrank.store.archive.tidying import remove_tenants
from freshrank.store.shop import Shops
from freshrank.store.tenants import note_purged, unpurged
from freshrank.workers.background import in_background

log = logging.getLogger(__name__)

# Work that was under way elsewhere may still write a key. Each look waits twice as long.
_FIRST_PAUSE_S, _LAST_PAUSE_S = 4.0, 3600.0
_RETRY_S = 30.0


class Clearer:
    def __init__(self, shops: Shops[Any]) -> None:
        self._shops, self._known = shops, set[str]()
        self._work: Future[None] | None = None
        self._due_at, self._pause_s = inf, _FIRST_PAUSE_S

    def step(self, in_use: Collection[str]) -> None:
        """`in_use` are the namespaces that this process may still write to."""
        if self._work and not self._work.done():
            return
        if self._work and (error := self._work.exception()):
            log.warning("a deleted tenant's data is not all removed yet: %s", error)
            self._due_at = min(self._due_at, time.monotonic() + _RETRY_S)
        self._work = None
        if (deleted := self._shops.roster.deleted.difference(in_use)) != self._known:
            self._known, self._due_at, self._pause_s = deleted, 0.0, _FIRST_PAUSE_S
        if time.monotonic() >= self._due_at:
            self._due_at = time.monotonic() + self._pause_s
            self._pause_s = min(2 * self._pause_s, _LAST_PAUSE_S)
            self._work = in_background(partial(self._clear, deleted))

    def _clear(self, deleted: set[str]) -> None:
        database = self._shops.database
        self._shops.replica.remove_shops(deleted)
        self._shops.roster.sweep(deleted)
        if (waiting := list(deleted.intersection(unpurged(database)))) and rewrite_files(database):
            note_purged(database, waiting)
        remove_tenants(database, deleted)
