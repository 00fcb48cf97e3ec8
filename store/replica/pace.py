"""How fast an import may go."""

import time

from freshrank.store.replica.budget import Budget
from freshrank.store.replica.tables import LiveTables


class Pace:
    """Keeps an import just ahead of the updater, so that other events do not queue behind it.

    It does not wait for an updater that has stalled, until that moves again. Nor does it for one
    that had better rebuild its tables than learn the rest of the file's `rows`.
    """

    def __init__(self, view: LiveTables, budget: Budget, patience_s: float, rows: int) -> None:
        self._view, self._budget, self._patience_s, self._rows = view, budget, patience_s, rows
        self._previous, self._stalled_at = 0, -1

    def _goes_to_a_rebuild(self, share: float) -> bool:
        if not self._budget.binds():
            return False
        left, events = int((1 - share) * self._rows), self._view.state.events
        return bool(self._view.awaits_rebuild[0]) or self._budget.favours_rebuild(left, events)

    def __call__(self, share: float, position: int) -> None:
        seen, deadline = -1, 0.0
        while self._stalled_at < (at := self._view.state.position) < self._previous:
            if self._goes_to_a_rebuild(share):
                break
            if at != seen:
                seen, deadline = at, time.monotonic() + self._patience_s
            elif time.monotonic() > deadline:
                self._stalled_at = at
            time.sleep(0.002)
        self._previous = position
