"""The log: one Redis stream that holds everything that changes state.

Each entry names the one before it. So a reader notices a gap, a log that was replaced, and a
new primary that lacks what the reader has already applied, all by the same check.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec
import xxhash

from freshrank.models.errors import BehindError
from freshrank.store.log.cursor import BrokenChainError, Cursor
from freshrank.store.records import entries
from freshrank.store.records.attributes import MAX_NAMES
from freshrank.store.records.entries import Content, Unreadable
from freshrank.store.records.events import Event, FieldError
from freshrank.store.records.formats import FORMAT, REVISION, migrated
from freshrank.store.records.positions import format_position, parse_position
from freshrank.store.records.vocabulary import KNOWN_TYPES
from freshrank.store.redis.database import Database
from freshrank.store.repair.lost_keys import LATER_FORMAT, rebuild_head

__all__ = [
    "APPEND",
    "APPEND_ENTRY",
    "ID_KEYS",
    "LOG_KEYS",
    "BrokenChainError",
    "Cursor",
    "Head",
    "Log",
    "Script",
]

_ID_HASH_BYTES = 12
# Redis packs entries into nodes of 4 kB, and a trimmed entry's bytes stay until its whole node
# goes. A request this large starts a new node, so trimming up to it really removes erased events.
_REQUEST_PADDING = bytes(4096)

# Scripts that write to the log start with this, and their first three keys are LOG_KEYS.
#
# A snapshot by version 1 would leave out every `extension`, and then trim it from the log. So an
# entry that has one also takes the lease under which version 1 snapshots, for good and in the same
# step. From then on snapshots are taken under another lease: see `Head.archive_lease`.
LOG_KEYS = ("log", "head", "lease:archive")
ID_KEYS = ("ids", "ids:older")
APPEND = f"""
if redis.call('HEXISTS', KEYS[2], 'position') == 0
    and redis.call('EXISTS', KEYS[1], string.sub(KEYS[1], 1, -4) .. 'manifest') > 0 then
  return redis.error_reply('ERR the key ' .. KEYS[2] .. ' is missing, and is being rebuilt')
end
local function parts(id)
  local ms, sequence = string.match(id, '(%d+)-(%d+)')
  return tonumber(ms), tonumber(sequence)
end
local function append(kind, data, extension, changes, repeats, row_keys)
  local previous = redis.call('HGET', KEYS[2], 'position') or '0-0'
  local total = redis.call('HINCRBY', KEYS[2], 'units', changes)
  local fields = {{'kind', kind, 'previous', previous, 'units', string.format('%d', total),
    'repeats', repeats or '', 'data', data, 'extension', extension, 'keys', row_keys or ''}}
  local position = redis.call('XADD', KEYS[1], '*', unpack(fields))
  -- Behind a clock that was set back, ids share a millisecond until their sequence is too long.
  local ms, sequence = parts(position)
  local last_ms, last_sequence = parts(previous)
  if sequence > 999999 or ms < last_ms or (ms == last_ms and sequence <= last_sequence) then
    redis.call('XDEL', KEYS[1], position)
    position = string.format('%d-0', math.max(ms, last_ms) + 1)
    redis.call('XADD', KEYS[1], position, unpack(fields))
  end
  redis.call('HSET', KEYS[2], 'position', position)
  if previous == '0-0' then
    redis.call('HSET', KEYS[2], 'born', position, 'format', {FORMAT})
  end
  if extension ~= '' then
    redis.call('HSETNX', KEYS[2], 'revision', {REVISION})
    redis.call('HSET', KEYS[3], 'holder', '{LATER_FORMAT}', 'until', '9000000000000000')
  end
  return position
end
"""
# Remember new names in the set `key`, or return false if there would be too many.
_ADMIT = """
local function admit(key, names, most)
  local new = {}
  for _, name in ipairs(cmsgpack.unpack(names)) do
    if redis.call('SISMEMBER', key, name) == 0 then new[#new + 1] = name end
  end
  if #new > 0 and redis.call('SCARD', key) + #new > tonumber(most) then return false end
  for _, name in ipairs(new) do redis.call('SADD', key, name) end
  return true
end
"""

# Ids live in two sets. The newer replaces the older once it is both old enough and full.
# `remember` gives the numbers of those that were known.
_REMEMBER = """
local function remember(head, newer, older, ids, window, least)
  local repeats, now = {}, tonumber(redis.call('TIME')[1])
  if redis.call('HSETNX', head, 'ids_since', now) == 0
      and redis.call('EXISTS', newer, older) == 0 then
    redis.call('HSET', head, 'ids_lost', 1)
  end
  if redis.call('SCARD', newer) >= tonumber(least)
      and now - redis.call('HGET', head, 'ids_since') > tonumber(window) then
    redis.call('UNLINK', older)
    redis.call('RENAME', newer, older)
    redis.call('HSET', head, 'ids_since', now)
  end
  for n, id in ipairs(cmsgpack.unpack(ids)) do
    if id ~= '' and (redis.call('SISMEMBER', older, id) == 1
        or redis.call('SADD', newer, id) == 0) then
      repeats[#repeats + 1] = n - 1
    end
  end
  return repeats
end
"""
_REMEMBER_IDS = f"{_REMEMBER} remember(KEYS[1], KEYS[2], KEYS[3], ARGV[1], ARGV[2], ARGV[3])"
_APPEND_EVENTS = f"""{APPEND}{_ADMIT}{_REMEMBER}
if tonumber(redis.call('HGET', KEYS[2], 'units') or 0) > tonumber(ARGV[3]) then return 'behind' end
if not admit(KEYS[4], ARGV[4], ARGV[5]) then return 'names' end
local repeats = {{}}
if ARGV[6] ~= '' then repeats = remember(KEYS[2], KEYS[5], KEYS[6], ARGV[6], ARGV[7], ARGV[8]) end
redis.call('HINCRBY', KEYS[2], 'events', ARGV[2] - #repeats)
local listed = #repeats > 0 and '[' .. table.concat(repeats, ',') .. ']'
return append('{entries.EVENTS}', ARGV[1], ARGV[9], ARGV[2] - #repeats, listed)
"""

_ADMIT_NAMES = f"{_ADMIT} return admit(KEYS[1], ARGV[1], ARGV[2])"
APPEND_ENTRY = f"{APPEND} return append(ARGV[1], ARGV[2], ARGV[3], ARGV[4])"
_REQUEST_SNAPSHOT = f"""{APPEND}
local position = append('{entries.SNAPSHOT_REQUEST}', ARGV[1], '', 0)
redis.call('HSET', KEYS[2], 'mark', position)
return position
"""
_OPEN = f"""{APPEND}
if redis.call('HEXISTS', KEYS[2], 'born') == 0 then append('{entries.OPEN}', '', '', 0) end
"""


class Script(NamedTuple):
    source: str
    keys: Sequence[str]
    arguments: Sequence[object]


class Head(NamedTuple):
    """Where the log stands. Positions are 0 where there is none."""

    first: int  # of the first entry ever, which tells one log from another
    position: int
    changes: int  # events and other changes, ever
    events: int  # ever accepted
    snapshot_request: int  # the latest request for a snapshot
    snapshot: int  # the latest snapshot that is complete
    model: int | None  # the active one
    held: bool  # whether a rollback holds it
    dropped: int  # events that arrived too old to keep
    revision: int  # the newest format that an entry has needed

    @property
    def archive_lease(self) -> str:
        """The name of the lease under which snapshots are taken."""
        return "archive" if self.revision == 1 else "archive:2"


def _digests(ids: Sequence[str | None]) -> bytes:
    """Redis's MessagePack reader knows strings only, and takes any bytes as one."""
    if not any(ids):
        return b""
    digests = (text and xxhash.xxh3_128_digest(text.encode()) for text in ids)
    packed = b"".join([b"\xac" + d[:_ID_HASH_BYTES] if d else b"\xa0" for d in digests])
    return b"\xdd" + len(ids).to_bytes(4, "big") + packed


def _names(names: Iterable[str]) -> bytes:
    return msgspec.msgpack.encode(list(names))


class Log:
    def __init__(self, database: Database) -> None:
        self.database = database

    def open(self) -> Head:
        """The head of the log, which is started if there is none."""
        if not (head := self.head()).first:
            self.database.script(_OPEN, LOG_KEYS)
        return head if head.first else self.head()

    def head(self) -> Head:
        stored = self.database.call("HGETALL", "head")
        if b"position" not in stored and rebuild_head(self.database):
            stored = self.database.call("HGETALL", "head")
        fields = migrated("the log", {name.decode(): value for name, value in stored.items()})
        return Head(
            first=parse_position(fields.get("born", "0-0")),
            position=parse_position(fields.get("position", "0-0")),
            changes=int(fields.get("units", 0)),
            events=int(fields.get("events", 0)),
            snapshot_request=parse_position(fields.get("mark", "0-0")),
            snapshot=parse_position(fields.get("snapshot", "0-0")),
            model=int(fields.get("model", 0)) or None,
            held="held" in fields,
            dropped=int(fields.get("dropped", 0)),
            revision=int(fields.get("revision", 1)),
        )

    def append_events(self, events: Sequence[Event], most_changes: int = 2**53) -> int:
        """Store one request's events, unless the log already holds more than `most_changes`."""
        settings = self.database.settings
        if oldest := settings.oldest_kept():
            sent, events = len(events), [event for event in events if event.timestamp >= oldest]
            self.count_dropped(sent - len(events))
        source, keys, arguments = self.events_script(events, most_changes, settings.max_types)
        result = self.database.script(source, keys, *arguments, replicated=True)
        if result == b"behind":
            raise BehindError
        if result == b"names":
            raise self._too_many("type", "types")
        return parse_position(result)

    def events_script(self, events: Sequence[Event], most_changes: int, most_types: int) -> Script:
        settings, encoded = self.database.settings, entries.encode_events(events)
        arguments = (
            encoded.data,
            len(events),
            most_changes,
            _names({event.type for event in events} - KNOWN_TYPES.keys()),
            most_types,
            _digests([event.id for event in events]),
            settings.dedupe_window_s,
            settings.dedupe_ids,
            encoded.extension,
        )
        return Script(_APPEND_EVENTS, (*LOG_KEYS, "types", *ID_KEYS), arguments)

    def remember_ids(self, ids: Sequence[str]) -> None:
        """From now on, events with these ids are repeats. It stores no entry."""
        if digests := _digests(ids):
            limits = self.database.settings.dedupe_window_s, self.database.settings.dedupe_ids
            self.database.script(_REMEMBER_IDS, ("head", *ID_KEYS), digests, *limits)

    def count_dropped(self, events: int) -> None:
        """Count events that were already past `retention_days` when they arrived."""
        if events:
            self.database.call("HINCRBY", "head", "dropped", events)

    def _too_many(self, field: str, key: str) -> FieldError:
        most = getattr(self.database.settings, f"max_{key}")
        return FieldError(field, f"would make over {most} distinct {key}; raise max_{key}")

    def admit_types(self, types: Iterable[str]) -> None:
        names, most = _names(set(types) - KNOWN_TYPES.keys()), self.database.settings.max_types
        if not self.database.script(_ADMIT_NAMES, ["types"], names, most):
            raise self._too_many("type", "types")

    def admit_categories(self, categories: Iterable[str]) -> None:
        names, most = _names(set(categories)), self.database.settings.max_categories
        if not self.database.script(_ADMIT_NAMES, ["categories"], names, most):
            raise self._too_many("categories", "categories")

    def admit_attributes(self, names: Iterable[str]) -> None:
        distinct = set(names)
        if distinct and not self.database.script(
            _ADMIT_NAMES, ["attributes"], _names(distinct), MAX_NAMES
        ):
            raise FieldError("attributes", f"would make over {MAX_NAMES:,} distinct names in all")

    def append(self, content: Content) -> int:
        """Store any other entry. New categories and attributes must have been admitted."""
        encoded = entries.encode(content)
        changes = max(len(content.table), 1) if isinstance(content, entries.Items) else 1
        deletes = isinstance(content, entries.Erase | entries.TakeBack | entries.Expire)
        return parse_position(
            self.database.script(
                APPEND_ENTRY, LOG_KEYS, *encoded, changes, replicated=True, when_full=deletes
            )
        )

    def request_snapshot(self) -> int:
        return parse_position(
            self.database.script(_REQUEST_SNAPSHOT, LOG_KEYS, _REQUEST_PADDING, when_full=True)
        )

    def set_aside(self, unreadable: Unreadable) -> None:
        """Keep an entry that cannot be applied where trimming the log will not reach it."""
        entry, cause = unreadable
        record = msgspec.msgpack.encode({"cause": cause} | entry.encoded._asdict())
        self.database.script(
            "redis.call('HSETNX', KEYS[1], ARGV[1], ARGV[2])",
            ["set_aside"],
            format_position(entry.position),
            record,
            when_full=True,
        )
