"""How fast an import may go."""

import time
from collections.abc import Callable

from freshrank.store.archive.manifest import find_manifest
from freshrank.store.log.imported import IMPORTING
from freshrank.store.log.stream import Log
from freshrank.store.redis.database import Database
from freshrank.store.replica.budget import Budget
from freshrank.store.replica.tables import LiveTables

MOST_UNARCHIVED, _ARCHIVE_PATIENCE_S = 3_000_000, 25.0
_STILL_IMPORTING_S = 10


class _Laggard:
    """Work to wait for. If it stalls, it is not waited for until it moves again."""

    def __init__(self, progress: Callable[[], int], patience_s: float, poll_s: float) -> None:
        self._progress, self._patience_s, self._poll_s = progress, patience_s, poll_s
        self._stalled_at = -1

    def wait_for(self, goal: int, needed: Callable[[], bool] = lambda: True) -> None:
        seen, deadline = -1, 0.0
        while self._stalled_at < (at := self._progress()) < goal and needed():
            if at != seen:
                seen, deadline = at, time.monotonic() + self._patience_s
            elif time.monotonic() > deadline:
                self._stalled_at = at
            time.sleep(self._poll_s)


class Pace:
    """Keeps an import just ahead of the updater, so that other events do not queue behind it.

    It does not wait for one that had better rebuild its tables than learn the rest of the file's
    `rows`. With a store it also keeps close to the archive, so that Redis holds little of the file.
    """

    def __init__(
        self, view: LiveTables, budget: Budget, database: Database, patience_s: float, rows: int
    ) -> None:
        self._view, self._budget, self._database, self._rows = view, budget, database, rows
        self._updater = _Laggard(lambda: view.state.position, patience_s, 0.002)
        self._archive = _Laggard(self._archived, _ARCHIVE_PATIENCE_S, 0.1)
        self._previous = 0

    def _archived(self) -> int:
        self._database.call("EXPIRE", IMPORTING, _STILL_IMPORTING_S)
        manifest = find_manifest(self._database).manifest
        return manifest.changes if manifest else 0

    def _is_to_be_learnt(self, share: float) -> bool:
        if not self._budget.binds():
            return True
        left, events = int((1 - share) * self._rows), self._view.state.events
        return not (self._view.awaits_rebuild[0] or self._budget.favours_rebuild(left, events))

    def __call__(self, share: float, position: int) -> None:
        self._updater.wait_for(self._previous, lambda: self._is_to_be_learnt(share))
        self._previous = position
        if self._database.settings.store:
            self._archive.wait_for(Log(self._database).head().changes - MOST_UNARCHIVED)
