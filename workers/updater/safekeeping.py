"""A replica's own copies of the log's end and of the facts, and mending Redis from them."""

import contextlib
import sqlite3
import time
from math import inf
from pathlib import Path

from freshrank.store.live.paging import NoSpaceError
from freshrank.store.log.cursor import Raw
from freshrank.store.log.facts import PEOPLE
from freshrank.store.log.journal import Journal, Place
from freshrank.store.log.people import OF_ERASURES
from freshrank.store.log.stream import Head
from freshrank.store.records.entries import Entry
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.repair.kept_facts import KeptFacts
from freshrank.store.repair.lost_keys import fill_hole, find_hole
from freshrank.store.repair.rewind import restore_lost
from freshrank.store.replica.heartbeat import Heartbeat
from freshrank.store.replica.tables import LiveTables
from freshrank.workers.updater.alerts import Alerts

AUDIT_S = 2.0
# Before entries are given up, a replica whose journal has them gets this long to put them back.
_HOLE_GRACE_S = 3 * AUDIT_S


class Safekeeper:
    """`first` tells which log it follows. A last copy waits in the folder `rescued`."""

    def __init__(
        self,
        database: Database,
        tables: LiveTables,
        rescued: Path,
        alerts: Alerts,
        heartbeat: Heartbeat,
    ) -> None:
        self._database, self._tables, self._rescued = database, tables, rescued
        self._alerts, self._heartbeat = alerts, heartbeat
        self.journal = Journal(database.settings.journal_bytes, tables.folder / "bookmark.json")
        self._kept = KeptFacts(database, tables.folder / "facts.sqlite")
        if not tables.current.exists():
            self._kept.path.unlink(missing_ok=True)
        self.first, self._hole_since = 0, inf

    @property
    def is_busy(self) -> bool:
        return self._kept.is_busy or self._hole_since < inf

    def mend_redis(self, head: Head) -> None:
        """Before a load, put back whatever it has lost."""
        if head.replaced and head.replaced == self.journal.first:
            self._forget(head.first)
        self._rescue(head.first)
        self.first = head.first
        if not self._mend_log():
            raise UnavailableError("part of the log is missing; another replica may have it")
        if restore_lost(self._database, self.journal, self._heartbeat.beat):
            self._kept.put_back(PEOPLE, OF_ERASURES)  # also those that the journal lacks

    def _forget(self, first: int) -> None:
        """A backup has replaced the log on purpose, so nothing of that is to be put back."""
        self._kept.path.unlink(missing_ok=True)
        self._kept = KeptFacts(self._database, self._kept.path)
        self.journal.cut_back(Place(0, 0))
        self.journal.first = first

    def _rescue(self, first: int) -> None:
        """Put back what Redis held before it came back empty. A whole journal does that exactly."""
        journal, folder = self.journal, self._rescued
        emptied = journal.first not in (0, first) and self._tables.current.exists()
        if emptied:
            self._alerts.warn(
                "emptied",
                "REDIS CAME BACK EMPTY. Its events, items and scenarios are put back from this "
                "replica's memory, and a new model is trained. Find out why, then restart.",
            )
        if (emptied and not journal.is_whole) or folder.exists():
            from freshrank.workers.updater import rescue  # it brings the readers of files

            try:
                if not folder.exists():
                    stored = rescue.sent_again(self._database, journal)
                    rescue.save(self._tables.state, self._kept, stored, folder)
            except OSError as error:
                raise NoSpaceError(f"cannot save the last copy of the events: {error}") from None
            rescue.put_back(self._database, folder)

    def _mend_log(self) -> bool:
        """Whether the log is whole, now."""
        if hole := find_hole(self._database):
            self._hole_since = min(self._hole_since, time.monotonic())
            give_up = time.monotonic() - self._hole_since > _HOLE_GRACE_S
            known = self.journal.entries() if self.journal.first == self.first else ()
            if not fill_hole(self._database, hole, known, give_up):
                return False
        self._hole_since = inf
        return True

    def start(self, position: int) -> None:
        self._kept.start(self.first, position)

    def catch_up(self, position: int) -> None:
        """With a new follower. From there on it must be given each entry to `note`."""
        self.journal.catch_up(self._database, self.first, position)
        self._kept.catch_up(position)
        self._keep_facts()

    def note(self, entry: Entry, raw: Raw) -> None:
        self.journal.note(entry, raw)
        self._kept.note(entry, raw)

    def step(self, audit: bool) -> None:
        """Go on with what is under way. An `audit` also looks for what is not."""
        self.journal.save()
        if audit or self._kept.is_busy:
            self._keep_facts()
        if audit or self._hole_since < inf:
            self._mend_log()

    def _keep_facts(self) -> None:
        try:
            with self._heartbeat.long_steps(inf):
                self._kept.step()
            self._alerts.warn("facts", None)
        except sqlite3.Error as error:
            self._alerts.warn("facts", f"cannot write {self._kept.path} ({error}); free some space")

    def save(self) -> None:
        self.journal.save()
        with contextlib.suppress(sqlite3.Error):
            self._kept.save()
