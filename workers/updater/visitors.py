"""Letting go of browsers' visitors who never returned, or who are too many."""

import time

from freshrank.models.online.tables import USERS
from freshrank.store.live.read.visitors import all_visitors, expiries
from freshrank.store.live.state import State
from freshrank.store.log.stream import Log
from freshrank.workers.settings import WorkerSettings

_SWEEP_S, _AT_ONCE = 3600.0, 100


class Sweeper:
    """Any replica may sweep, since a second expiry of the same events stores nothing."""

    def __init__(self, settings: WorkerSettings, log: Log) -> None:
        self._days, self._most, self._log = settings.visitor_days, settings.max_visitors, log
        self._due: list[tuple[str, int]] = []
        self._next_sweep, self._users, self._new_visitors = 0.0, 0, 0

    def step(self, state: State) -> bool:
        """Expire a few. True if more are waiting."""
        now, users = time.time(), state.count(USERS)
        if now <= self._next_sweep and users > self._users:
            self._new_visitors += len(all_visitors(state, self._users))
        self._users = users
        if not self._due and (now > self._next_sweep or self._new_visitors > self._most / 10):
            self._next_sweep = now + min(_SWEEP_S, self._days * 86400 / 20)
            self._new_visitors = 0
            with state.memory.scanning():
                rows, times = expiries(state, int(now * 1e6), self._days, self._most)
            named = zip(map(state.user_ids.text, rows.tolist()), times.tolist(), strict=True)
            self._due = [(visitor, until) for visitor, until in named if visitor]
        if some := self._due[-_AT_ONCE:]:
            self._log.decide(lambda intake: intake.people.expire(some), when_full=True)
            del self._due[-_AT_ONCE:]
        return bool(self._due)
