"""When Redis has gone back in time: find where, and put back what a journal still has.

Lost entries go to the end of the log, since new ones may already follow the fork. Every replica
does this at once, and some of the entries were never acknowledged and are being sent again. So each
is put back at most once, and goes through the same checks for repeats as when it first came.

An edit applies to all that is before it in the log. So one that is put back or repeated also takes
the matching events that truly came after it. Of the two errors, that one never revives erased data.
"""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from freshrank.models.arrays import U64
from freshrank.store.archive.row_keys import count_chunks, read_keys
from freshrank.store.log import imported
from freshrank.store.log.cursor import (
    Raw,
    changes_before,
    entries_after,
    entries_back_from,
    entry_of,
    first_after,
)
from freshrank.store.log.facts import unpacked
from freshrank.store.log.journal import Journal, Place
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.records.entries import Entry
from freshrank.store.records.events import EVENT_SCHEMA, event_list
from freshrank.store.records.positions import format_position, parse_position
from freshrank.store.redis.database import Database
from freshrank.store.repair import incidents

log = logging.getLogger(__name__)

# The position of each copy: under that of the lost entry, or after `_AGAIN`, of one in the log.
_COPIES, _AGAIN = "copies", "again:"


def find_fork(database: Database, journal: Journal) -> Place | None:
    """The last place that Redis and the journal share, if Redis lacks what came after it."""
    head, last = Log(database).head(), journal.last
    later = first_after(database, last.position)
    if head.first != journal.first:
        return Place(0, 0) if journal.is_whole else None
    if later and (later.previous or 0) >= last.position:
        return None  # it goes on, and may only have been trimmed
    places = {kept.place for kept in journal.kept} | {journal.base}
    for entry, _ in entries_back_from(database, last.position):
        place = Place(entry.position, entry.changes)
        if place in places or place < journal.base:
            return None if place == last else place
        later = entry
    if later is None:
        return None if head.position >= last.position else Place(head.position, head.changes)
    return Place(later.previous or 0, changes_before(later))


class _Restorer:
    def __init__(self, database: Database, fork: Place, lost: Iterable[Raw]) -> None:
        self._database, self._log, self._fork = database, Log(database), fork
        # The keys of the lost rows, and which of them the first `_chunks` hold.
        keys = b"".join(fields.get(b"keys", b"") for _, fields in lost)
        self._keys = np.unique(np.frombuffer(keys, "<u8"))
        self._stored, self._chunks = np.zeros(len(self._keys), bool), 0

    def _once(self, original: str, changes: int, script: str, *arguments: object) -> int:
        """The position of the copy, whoever made it. 0 if the script declined."""
        own = original, incidents.back_field(self._fork.position), changes
        result = self._database.script(f"once {script}", *own, *arguments, when_full=True)
        return parse_position(result) if result else 0

    def put_back(self, raw: Raw, changes: int) -> None:
        entry = entry_of(raw)
        once = partial(self._once, format_position(entry.position), changes)
        if facts := raw[1].get(b"facts"):
            self._log.restore_facts(dict(unpacked(facts)))
        for content, _, _ in entries.decode([entry])[0] if changes else ():
            if not isinstance(content, entries.Events):
                once("append_entry", *entry.encoded, changes)
                continue
            table = content.table.select(EVENT_SCHEMA.names)
            if entry.encoded.kind == entries.EVENTS:
                once("append_events", b"", b"", *self._log.events_arguments(event_list(table)))
            elif keys := raw[1][b"keys"]:  # without them, its rows might double
                while not once("append_rows", *self._new_rows(table, np.frombuffer(keys, "<u8"))):
                    pass
                self._log.remember_ids(table["id"].drop_null())

    def _new_rows(self, table: Any, keys: U64) -> tuple[object, ...]:
        """The arguments that store those of an import's rows that no import has stored since."""
        seen, self._chunks = self._chunks, count_chunks(self._database)
        for some in read_keys(self._database, seen, self._chunks):
            places = np.searchsorted(self._keys, some).clip(max=len(self._keys) - 1)
            self._stored[places[self._keys[places] == some]] = True
        new = ~self._stored[np.searchsorted(self._keys, keys)]
        return imported.rows_arguments(table.filter(new), keys[new], self._chunks)

    def _as_they_came(self) -> list[tuple[int, Entry | None]]:
        """What was put back by anyone, then the changes that it came behind, in their true order.

        Each has its position in the log, and its entry unless that holds events.
        """
        stored = self._database.call("HGETALL", _COPIES)
        originals = {parse_position(copy): name.decode() for name, copy in stored.items()}
        lost = {at: parse_position(n) for at, n in originals.items() if not n.startswith(_AGAIN)}
        end = max(lost, default=0)
        copies: list[tuple[int, Entry | None]] = []
        later = []
        for entry, _ in entries_after(self._database, self._fork.position):
            if (at := entry.position) > end:
                break
            has_events = entry.encoded.kind in (entries.EVENTS, entries.IMPORT)
            if at in lost:
                copies.append((at, None if has_events else entry))
            elif not has_events and at not in originals and changes_before(entry) < entry.changes:
                later.append((at, entry))
        return [*sorted(copies, key=lambda copy: lost[copy[0]]), *later]

    def repeat_later_changes(self) -> None:
        """An erasure or an item's change must stand behind all that came before it.

        This goes by what Redis holds alone, so it also completes the work of a replica that died.
        """
        latest, in_order = 0, self._as_they_came()
        for position, change in in_order:
            while change and position < latest:
                arguments = *change.encoded, change.changes - changes_before(change)
                again = _AGAIN + format_position(position)
                position = self._once(again, 0, "append_entry", *arguments)
            latest = max(latest, position)
        if edits := sum(bool(c and c.encoded.kind in entries.EDITS) for _, c in in_order):
            log.warning(
                "%d erasures, take-backs or merges were applied late, and so also to any events "
                "that their users had sent since",
                edits,
            )


def restore_lost(database: Database, journal: Journal, progress: Callable[[], None]) -> bool:
    """If Redis lacks what the journal has seen, put back what can be, and record the rest.

    It says whether Redis did.
    """
    if (fork := find_fork(database, journal)) is None:
        return False
    missed = (kept.raw() for kept in journal.kept if kept.place.position > fork.position)
    restorer, before = _Restorer(database, fork, missed), journal.base
    for kept in journal.kept:
        if kept.place.position > fork.position:
            restorer.put_back(kept.raw(), kept.place.changes - before.changes)
            progress()
        before = kept.place
    restorer.repeat_later_changes()
    if (missing := journal.last.changes - fork.changes) > 0:
        incidents.note_loss(database, fork.position, missing)
        database.barrier()
        lost = incidents.read_incidents(database).losses.get(fork.position, 0)
        log.log(
            logging.ERROR if lost else logging.WARNING,
            "Redis went back in time by %d events or other changes: %d were put back, %d are lost",
            missing,
            max(missing - lost, 0),
            lost,
        )
    journal.cut_back(fork)
    journal.save()
    return True
