"""Applying the log's entries to one state."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import assert_never

from freshrank.lists.requests.scenarios import MAX_SCENARIO_BYTES
from freshrank.models.online.tables import REMOVED, Rows
from freshrank.store.live.paging import NoSpaceError
from freshrank.store.live.state import State
from freshrank.store.live.write.catalogue import change_items
from freshrank.store.live.write.scenarios import apply_change
from freshrank.store.live.write.users import change_users, edit_user
from freshrank.store.live.write.waste import Waste
from freshrank.store.live.write.writer import Writer
from freshrank.store.log.cursor import Cursor
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.records.entries import Change, Unreadable
from freshrank.store.records.events import as_happened
from freshrank.store.records.positions import format_position
from freshrank.store.records.vocabulary import TypeTable
from freshrank.store.redis.database import Database

log = logging.getLogger(__name__)

ENTRIES_A_READ = 64
# Removing more events than this in place would hold up learning for too long.
_MOST_EXPIRED = 100_000


class Follower:
    """A state, and its place in the log.

    Some entries cannot be applied in place, such as a new model. They make it `outdated`, which
    asks for another state. It goes on learning until that is ready. If it is `worn`, that state
    must be built from history. It holds `lock` while it changes its own. Once it `skims`, it only
    reads the log, and leaves all changes to that state.
    """

    def __init__(self, database: Database, state: State, types: TypeTable) -> None:
        state.memory.serve(keep_items=False)
        self.before_learning: Callable[[State, Rows], None] | None = None
        self._log, self._writer = Log(database), Writer(state, types)
        self.state, self.worn, self.lock = state, self._writer.types_differ(), threading.Lock()
        self.activations = 0  # of other models, since this state's own
        self.skims = False
        self.cursor = Cursor(database, state.position)
        self.pending: deque[Change] = deque()
        self._unreadable: list[Unreadable] = []
        self._waste = Waste(state)

    @property
    def outdated(self) -> bool:
        return self.worn or self.activations > 0

    def fetch(self) -> None:
        """Read more entries, unless some are still waiting to be applied."""
        if not self.pending:
            found = self.cursor.read(ENTRIES_A_READ)
            changes, unreadable = entries.decode(found)
            self._unreadable += unreadable
            self.pending += changes
        while self._unreadable:
            entry, cause = self._unreadable[-1]
            self._log.set_aside(self._unreadable[-1])
            log.error("set aside log entry %s: %s", format_position(entry.position), cause)
            self._unreadable.pop()

    def skim(self) -> None:
        self.skims = self.worn = True
        self.pending.clear()

    def apply_next(self) -> Change:
        """Apply the first pending change. With no space for it, it stays pending."""
        change = self.pending[0]
        position = change.last.position
        with self.lock:
            try:
                self._apply(change)
            except (NoSpaceError, MemoryError):
                raise
            except Exception as error:
                log.exception("could not apply the log up to %s", format_position(position))
                self._unreadable.append(Unreadable(change.last, repr(error)))
                self.worn = True
            self._writer.advance(position, change.last.changes)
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
        writer = self._writer
        match content := change.content:
            case entries.Events(table):
                if len(table):
                    rows = writer.encode(as_happened(table))
                    if self.before_learning:
                        self.before_learning(self.state, rows)
                    writer.learn(rows)
                    writer.note_oldest(int(rows.times.min(initial=self.state.oldest)))
            case entries.Items(table):
                self.worn |= self._waste.is_great_after(change_items(writer, table), table.nbytes)
            case entries.Users(table):
                change_users(writer, table)
                self.worn |= self._waste.is_great_after(1, 4 * table.nbytes)
            case entries.UserEdit():
                edit_user(writer, content)
                writer.edit(content)
            case entries.Expire(before):
                if self.state.oldest < before:
                    with self.state.memory.scanning():
                        self.worn |= not writer.expire(before, _MOST_EXPIRED)
                self.worn |= self.state.count(REMOVED) > max(self.state.events, _MOST_EXPIRED)
            case entries.ScenarioChange():
                apply_change(writer, content, change.first)
                self.worn |= self._waste.is_great_after(1, MAX_SCENARIO_BYTES)
            case entries.ModelActivated():
                self.activations += 1
            case entries.Empty() | entries.SnapshotRequest():
                pass
            case _:
                assert_never(content)
