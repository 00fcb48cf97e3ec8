"""The log: one Redis stream that holds everything that changes state.

Each entry names the one before it. So a reader notices a gap, a log that was replaced, and a
new primary that lacks what the reader has already applied, all by the same check.
"""

import contextlib
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec
import xxhash

from freshrank.models.errors import BehindError
from freshrank.store.log.facts import Guesser
from freshrank.store.log.intake import Intake
from freshrank.store.log.quotas import NO_LIMIT, Growth, store
from freshrank.store.records import entries
from freshrank.store.records.attributes import MAX_NAMES
from freshrank.store.records.batches import Batch, Erasure, Refund
from freshrank.store.records.entries import Content, Unreadable
from freshrank.store.records.events import Event, FieldError, event_table
from freshrank.store.records.formats import refuse_newer
from freshrank.store.records.positions import format_position, parse_position
from freshrank.store.records.scenarios import DOCUMENT
from freshrank.store.records.user_attributes import UserChange, user_table
from freshrank.store.records.vocabulary import KNOWN_TYPES, UNCOUNTED
from freshrank.store.redis.database import Database
from freshrank.store.redis.errors import NotOpenError

Result = TypeVar("Result")

_ID_HASH_BYTES = 12
_IDS_AT_ONCE = 10_000

# The keys of the sets of names that were admitted.
Names = Literal["types", "categories", "attributes", "user_attributes"]


class TooManyNamesError(FieldError):
    pass


class Head(NamedTuple):
    """Where the log stands. Positions are 0 where there is none."""

    first: int  # of the first entry ever, which tells one log from another
    position: int
    snapshot_request: int  # the latest request for a snapshot
    snapshot: int  # the latest snapshot that is complete
    changes: int  # events and other changes, ever
    events: int  # ever accepted
    dropped: int  # events that arrived too old to keep
    model: int | None  # the active one
    held: int  # since when a rollback holds it, in epoch seconds; 0 if none does
    origin: int  # `first`, or that of the log which a restored backup goes back to
    replaced: int  # the `first` of the empty log in whose place a backup was restored


def _digests(ids: Sequence[str | None]) -> bytes:
    """Redis's MessagePack reader knows strings only, and takes any bytes as one."""
    if not any(ids):
        return b""
    digests = (text and xxhash.xxh3_128_digest(text.encode()) for text in ids)
    packed = b"".join([b"\xac" + d[:_ID_HASH_BYTES] if d else b"\xa0" for d in digests])
    return b"\xdd" + len(ids).to_bytes(4, "big") + packed


def _names(names: Iterable[str]) -> bytes:
    return msgspec.msgpack.encode(list(names))


def _edits(intake: Intake) -> list[object]:
    return [part for edit in intake.people.edits for part in entries.encode(edit)]


class Taken(NamedTuple):
    position: int
    events: int  # that were stored, or were repeats by their id
    unplaced: list[Refund]  # for `place_refunds`
    followed: set[str]  # the visitors whose events went to a user


class Log:
    def __init__(self, database: Database) -> None:
        self.database, self._guesser = database, Guesser()

    def head(self) -> Head:
        fields = {name.decode(): v for name, v in self.database.call("HGETALL", "head").items()}
        if "format" not in fields:
            raise NotOpenError(
                f"the key {self.database.key('head')} is missing, until an updater has migrated "
                "or repaired the store; retry shortly"
            )
        refuse_newer("the log", int(fields["format"]))
        return Head(
            first=parse_position(fields["first"]),
            position=parse_position(fields["position"]),
            snapshot_request=parse_position(fields.get("snapshot_request", "0-0")),
            snapshot=parse_position(fields.get("snapshot", "0-0")),
            changes=int(fields["changes"]),
            events=int(fields.get("events", 0)),
            dropped=int(fields.get("dropped", 0)),
            model=int(fields.get("model", 0)) or None,
            held=int(fields.get("held", 0)),
            origin=parse_position(fields.get("origin", fields["first"])),
            replaced=parse_position(fields.get("replaced", "0-0")),
        )

    def start(self) -> bool:
        """Begin the log, if the store is new."""
        return bool(self.database.script("start_log", *entries.encode(entries.Empty())))

    def take(self, batch: Batch, most_changes: int = NO_LIMIT) -> Taken:
        """Store what one request brings, unless the log holds more than `most_changes`."""
        settings, taken = self.database.settings, Taken(0, 0, [], set())
        oldest = settings.oldest_kept()

        def attempt(intake: Intake) -> Any:
            nonlocal taken
            events = intake.admit_batch(batch)
            if oldest:
                events = [event for event in events if event.timestamp >= oldest]
            taken = Taken(0, len(events), intake.orders.unplaced, intake.people.followed)
            own = self.events_arguments(events, most_changes, settings.max_types)
            arguments = *intake.arguments(), *own, *_edits(intake)
            growth = partial(self._growth, events, public=batch.public)
            return store(self.database, "append_events", arguments, growth, settled=True)

        if (result := self.settle(attempt)) == b"behind":
            raise BehindError
        if result == b"names":
            raise self._too_many("types")
        if batch.public and self.database.quotas:
            self.database.quotas.note_customers(sum(not event.visitor for event in batch.events))
        if oldest:
            self.count_dropped(sum(event.timestamp < oldest for event in batch.events))
        return taken._replace(position=parse_position(result))

    def require_room(self, events: Sequence[Event], users: Sequence[UserChange]) -> None:
        growth = self._growth(events, True).plus(Growth.of_users(user_table(users)))
        self.database.quotas.require(self.database, growth)

    def _growth(
        self, events: Sequence[Event], without_repeats: bool, public: bool = False
    ) -> Growth:
        if without_repeats and (ids := _digests([event.id for event in events])):
            known, seen = set(self.database.script("known_ids", ids)), set[str | int]()
            for n, event in enumerate(events):
                known |= {n} if (event.id or n) in seen else set()
                seen.add(event.id or n)
            events = [event for n, event in enumerate(events) if n not in known]
        return Growth.of_events(event_table(events))._replace(public=public) if events else Growth()

    def settle(self, attempt: Callable[[Intake], Any]) -> Any:
        """Run a script on a decision, and again for as long as it finds that a guess was wrong."""
        return self._guesser.settle(lambda facts: attempt(Intake(facts, time.time_ns() // 1000)))

    def decide(
        self, change: Callable[[Intake], object], id: str | None = None, when_full: bool = False
    ) -> int:
        """Store a change that brings no events, unless its `id` is a repeat."""

        def attempt(intake: Intake) -> Any:
            change(intake)
            arguments = *intake.arguments(), *self._ids_arguments([id]), *_edits(intake)
            run = partial(self.database.script, replicated=True, when_full=when_full)
            return run("append_edits", *arguments)

        return parse_position(self.settle(attempt))

    def look(self, read: Callable[[Intake], Result]) -> Result:
        """What `read` makes of the facts as they are. It stores nothing."""
        found = []

        def attempt(intake: Intake) -> Any:
            found.append(read(intake))
            return self.database.script("check_facts", intake.facts.arguments()[0], when_full=True)

        self.settle(attempt)
        return found[-1]

    def erase(self, erasure: Erasure) -> int:
        """Take a user's events, and from now on keep out all that is dated before now."""
        user, repeat = erasure.user, erasure.id and f"erase\0{erasure.user}\0{erasure.id}"
        return self.decide(lambda intake: intake.people.erase(user, erasure.time), repeat, True)

    def change_users(self, changes: Sequence[UserChange]) -> tuple[int, int]:
        """Gives the position, and how many no erasure kept out. Their names must be admitted."""
        kept: list[UserChange] = []

        def attempt(intake: Intake) -> Any:
            kept[:] = intake.admit_users(changes)
            users = entries.Users(table := user_table(kept))
            arguments = *intake.arguments(), *entries.encode(users), len(kept)
            return store(
                self.database,
                "append_users",
                arguments,
                lambda _: Growth.of_users(table),
                settled=True,
            )

        return parse_position(self.settle(attempt)), len(kept)

    def merge(self, user: str, into: str) -> int:
        return self.decide(lambda intake: intake.people.merge(user, into))

    def restore_facts(self, written: Mapping[bytes, bytes]) -> set[bytes]:
        """Gives the names of those that Redis lacked."""
        changed = set[bytes]()

        def restore(intake: Intake) -> None:
            nonlocal changed
            intake.facts.restore(written)
            changed = set(intake.facts.written)

        self.decide(restore, when_full=True)
        return changed

    def events_arguments(
        self, events: Sequence[Event], most_changes: int = NO_LIMIT, most_types: int = NO_LIMIT
    ) -> tuple[object, ...]:
        """Those of `append_events.lua` that come after the facts and before the edits."""
        words = {word.removesuffix(UNCOUNTED) for word in {event.type for event in events}}
        types = _names(words - KNOWN_TYPES.keys())
        ids, entry = self._ids_arguments([e.id for e in events]), entries.encode_events(events)
        return *entry, len(events), most_changes, types, most_types, *ids

    def _ids_arguments(self, ids: Sequence[str | None]) -> tuple[bytes, int, int]:
        settings = self.database.settings
        return _digests(ids), settings.dedupe_window_s, settings.dedupe_ids

    def remember_ids(self, ids: Any) -> None:
        """From now on, events with an id of this Arrow column are repeats. It stores no entry."""
        for start in range(0, len(ids), _IDS_AT_ONCE):
            some = ids[start : start + _IDS_AT_ONCE].to_pylist()
            self.database.script("remember_ids", *self._ids_arguments(some))

    def count_dropped(self, events: int) -> None:
        """Count events that were already past `retention_days` when they arrived."""
        if events:
            self.database.call("HINCRBY", "head", "dropped", events)

    def _too_many(self, key: Names) -> TooManyNamesError:
        if key.endswith("attributes"):
            return TooManyNamesError(
                "attributes", f"would make over {MAX_NAMES:,} distinct names in all"
            )
        cause = f"would make over {self._most(key)} distinct {key}; raise max_{key}"
        return TooManyNamesError("type" if key == "types" else key, cause)

    def _most(self, key: Names) -> int:
        settings = self.database.settings
        return MAX_NAMES if key.endswith("attributes") else getattr(settings, f"max_{key}")

    def admit(self, key: Names, names: Iterable[str]) -> None:
        names = set(names).difference(KNOWN_TYPES if key == "types" else ())
        if names and not self.database.script(
            "admit_names", _names(names), self._most(key), keys=[key]
        ):
            raise self._too_many(key)

    def append_scenario(
        self,
        change: entries.ScenarioChange,
        most: int,
        known: Iterable[str],
        seen: int,
        conditional: bool = False,
    ) -> int | None:
        """`known` are the names of the scenarios that there were at the position `seen`.

        If any has changed since then, a `conditional` change is not stored, and gives None.
        """
        limit = most, _names(known), format_position(seen), int(conditional)
        uncounted = change.body is None or change.name.startswith(DOCUMENT)
        arguments = *entries.encode(change), change.name, int(uncounted), *limit
        position = self.database.script("append_scenario", *arguments, replicated=True)
        if position is None:
            raise FieldError("name", f"would make over {most} scenarios; delete one")
        return parse_position(position) if position else None

    def admitted_types(self, types: Iterable[str]) -> set[str]:
        """Those of these types that may be stored, after admitting as many as there is room for."""
        names = dict.fromkeys(types)
        with contextlib.suppress(TooManyNamesError):
            held = {name.decode() for name in self.database.call("SMEMBERS", "types")}
            for name in names:
                self.admit("types", {name} - held)
        admitted = {name.decode() for name in self.database.call("SMEMBERS", "types")}
        return names.keys() & (admitted | KNOWN_TYPES.keys())

    def append(self, content: Content) -> int:
        """Store any other entry. New categories and attributes must have been admitted."""
        changes = max(len(content.table), 1) if isinstance(content, entries.Items) else 1
        deletes = isinstance(content, entries.Erase | entries.TakeBack | entries.Expire)
        arguments = *entries.encode(content), changes
        if isinstance(items := content, entries.Items):
            return parse_position(
                store(
                    self.database, "append_entry", arguments, lambda _: Growth.of_items(items.table)
                )
            )
        return parse_position(
            self.database.script("append_entry", *arguments, replicated=True, when_full=deletes)
        )

    def request_snapshot(self) -> int:
        request = entries.encode(entries.SnapshotRequest())
        return parse_position(self.database.script("request_snapshot", *request, when_full=True))

    def set_aside(self, unreadable: Unreadable) -> None:
        """Keep an entry that cannot be applied where trimming the log will not reach it."""
        entry, cause = unreadable
        record = msgspec.msgpack.encode({"cause": cause} | entry.encoded._asdict())
        position = format_position(entry.position)
        self.database.call("HSETNX", "set_aside", position, record, when_full=True)
