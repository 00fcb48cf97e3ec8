"""Applying the log's entries to one state."""

import logging
from collections import deque
from collections.abc import Callable

import pyarrow.compute as pc

from models.live.atomics import publish
from store import entries
from store.catalogue import change_items
from store.database import Database
from store.entries import Change, Erase, Expire, Merge, TakeBack, Unreadable
from store.events import TypeTable
from store.log import Cursor, Log, format_position
from store.memory import NoSpaceError
from store.state import OLDEST, POSITION, UNITS, State
from store.writer import Rows, Writer

log = logging.getLogger(__name__)

ENTRIES_A_READ = 64


class Follower:
    """A state, and its place in the log.

    Some entries cannot be applied in place: a new model, and expiry. They make it `outdated`,
    which asks for a state built anew from history. It goes on learning until that is ready.
    """

    def __init__(self, database: Database, state: State, types: TypeTable) -> None:
        self.state, self.outdated = state, False
        self.before_learning: Callable[[State, Rows], None] | None = None
        self._log, self._writer = Log(database), Writer(state, types)
        self.cursor = Cursor(database, state.position)
        self.pending: deque[Change] = deque()
        self._unreadable: list[Unreadable] = []

    def fetch(self, block_ms: int | None = None) -> None:
        """Read more entries, unless some are still waiting to be applied."""
        if not self.pending:
            found = self.cursor.read(ENTRIES_A_READ, block_ms)
            changes, unreadable = entries.decode(found)
            self._unreadable += unreadable
            self.pending += changes
        while self._unreadable:
            entry, cause = self._unreadable[-1]
            self._log.set_aside(self._unreadable[-1])
            log.error("set aside log entry %s: %s", format_position(entry.position), cause)
            self._unreadable.pop()

    def apply_next(self) -> Change:
        """Apply the first pending change. With no space for it, it stays pending."""
        change = self.pending[0]
        try:
            self._apply(change)
        except (NoSpaceError, MemoryError):
            raise
        except Exception as error:
            log.exception("could not apply the log up to %s", format_position(change.last.position))
            self._unreadable.append(Unreadable(change.last, repr(error)))
            self.outdated = True
        self.state.progress[UNITS] = change.last.units
        publish(self.state.progress, POSITION, change.last.position)
        return self.pending.popleft()

    def catch_up(self, position: int) -> None:
        """Apply at least everything up to a position that the log has."""
        while self.state.position < position:
            self.fetch()
            if not self.pending:
                self.cursor.require(position)
            while self.pending:
                self.apply_next()

    def _apply(self, change: Change) -> None:
        writer, progress = self._writer, self.state.progress
        match change.kind, change.content:
            case entries.EVENTS, events if len(events):
                rows = writer.encode(events)
                if self.before_learning:
                    self.before_learning(self.state, rows)
                writer.learn(rows)
                progress[OLDEST] = min(progress[OLDEST], pc.min(events["timestamp"]).as_py())
            case entries.ITEMS, changes:
                change_items(writer, changes)
            case _, Erase(user):
                writer.erase(user)
            case _, TakeBack(user, item, kind):
                writer.take_back(user, item, kind)
            case _, Merge(user, into):
                writer.merge(user, into)
            case _, Expire(before):
                self.outdated |= bool(progress[OLDEST] < before)
            case entries.MODEL, _:
                self.outdated = True
