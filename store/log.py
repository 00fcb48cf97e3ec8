"""The log: one Redis stream that holds everything that changes state.

Each entry names the one before it. So a reader notices a gap, a log that was replaced, and a
new primary that lacks what the reader has already applied, all by the same check.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec
import xxhash

from models.errors import FreshrankError, InvalidInputError, NewerFormatError
from store import entries
from store.database import Database
from store.entries import Edit, Entry, Unreadable
from store.events import KNOWN_TYPES, Event, FieldError

FORMAT_VERSION = 1
_SEQUENCE_BITS = 20
_POSITION = re.compile(r"([0-9]{1,13})-([0-9]{1,6})")
_ID_HASH_BYTES = 12
# Redis packs entries into nodes of 4 kB, and a trimmed entry's bytes stay until its whole node
# goes. A mark this large starts a new node, so trimming up to it really removes erased events.
_MARK_PADDING = bytes(4096)

# Scripts that write to the log start with this, and their first two keys are LOG_KEYS.
LOG_KEYS = ("log", "head")
APPEND = f"""
local function append(kind, data, units, repeats)
  local previous = redis.call('HGET', KEYS[2], 'position') or '0-0'
  local total = redis.call('HINCRBY', KEYS[2], 'units', units)
  local position = redis.call('XADD', KEYS[1], '*', 'kind', kind, 'previous', previous,
    'units', string.format('%d', total), 'repeats', repeats or '', 'data', data)
  redis.call('HSET', KEYS[2], 'position', position)
  if previous == '0-0' then
    redis.call('HSET', KEYS[2], 'born', position, 'format', {FORMAT_VERSION})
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
_APPEND_EVENTS = f"""{APPEND}{_ADMIT}
if tonumber(redis.call('HGET', KEYS[2], 'units') or 0) > tonumber(ARGV[3]) then return 'behind' end
if not admit(KEYS[3], ARGV[4], ARGV[5]) then return 'names' end
local repeats = {{}}
if ARGV[6] ~= '' then
  local now = tonumber(redis.call('TIME')[1])
  redis.call('HSETNX', KEYS[2], 'ids_since', now)
  if redis.call('SCARD', KEYS[4]) >= tonumber(ARGV[8])
      and now - redis.call('HGET', KEYS[2], 'ids_since') > tonumber(ARGV[7]) then
    redis.call('UNLINK', KEYS[5])
    redis.call('RENAME', KEYS[4], KEYS[5])
    redis.call('HSET', KEYS[2], 'ids_since', now)
  end
  for n, id in ipairs(cmsgpack.unpack(ARGV[6])) do
    if id ~= '' and (redis.call('SISMEMBER', KEYS[5], id) == 1
        or redis.call('SADD', KEYS[4], id) == 0) then
      repeats[#repeats + 1] = n - 1
    end
  end
end
redis.call('HINCRBY', KEYS[2], 'events', ARGV[2] - #repeats)
local listed = #repeats > 0 and '[' .. table.concat(repeats, ',') .. ']'
return append('{entries.EVENTS}', ARGV[1], ARGV[2] - #repeats, listed)
"""

_ADMIT_NAMES = f"{_ADMIT} return admit(KEYS[1], ARGV[1], ARGV[2])"
_APPEND_ENTRY = f"{APPEND} return append(ARGV[1], ARGV[2], ARGV[3])"
_APPEND_MARK = f"""{APPEND}
local position = append('{entries.MARK}', ARGV[1], 0)
redis.call('HSET', KEYS[2], 'mark', position)
return position
"""
_OPEN = f"""{APPEND}
if redis.call('EXISTS', KEYS[2]) == 0 then append('{entries.OPEN}', '', 0) end
"""


class BehindError(FreshrankError):
    """The updater is too far behind to take more events."""


class BrokenChainError(FreshrankError):
    """The log does not continue from where its reader stands."""


def parse_position(text: str | bytes) -> int:
    """A stream id as one integer that keeps its order."""
    found = _POSITION.fullmatch(text if isinstance(text, str) else text.decode(errors="replace"))
    if not found:
        raise InvalidInputError("not a position; pass one from an earlier answer")
    return int(found[1]) << _SEQUENCE_BITS | int(found[2])


def format_position(position: int) -> str:
    return f"{position >> _SEQUENCE_BITS}-{position & (1 << _SEQUENCE_BITS) - 1}"


def position_time_s(position: int) -> float:
    """When Redis stored an entry."""
    return (position >> _SEQUENCE_BITS) / 1000


class Head(NamedTuple):
    """Where the log stands. Positions are 0 where there is none."""

    born: int
    position: int
    units: int  # events and other changes, ever
    events: int  # ever accepted
    mark: int  # the latest request for a snapshot
    snapshot: int  # the latest snapshot that is complete
    model: int | None  # the active one
    held: bool  # whether a rollback holds it


def _entry(position: bytes, fields: dict[bytes, bytes]) -> Entry:
    try:
        return Entry(
            parse_position(position),
            parse_position(fields[b"previous"]),
            int(fields[b"units"]),
            fields[b"kind"].decode(),
            fields[b"data"],
            fields[b"repeats"],
        )
    except (KeyError, ValueError):
        return Entry(parse_position(position), None, 0, "", msgspec.msgpack.encode(fields), b"")


def _names(names: Iterable[str]) -> bytes:
    return msgspec.msgpack.encode(list(names))


class Log:
    def __init__(self, database: Database) -> None:
        self.database = database

    def open(self) -> Head:
        """The head of the log, which is started if there is none."""
        if not (head := self.head()).born:
            self.database.script(_OPEN, LOG_KEYS)
        return head if head.born else self.head()

    def head(self) -> Head:
        fields = self.database.call("HGETALL", "head")
        if int(fields.get(b"format", 0)) > FORMAT_VERSION:
            raise NewerFormatError("the log in Redis", int(fields[b"format"]))
        born, position, mark, snapshot = (
            parse_position(fields.get(name, b"0-0"))
            for name in (b"born", b"position", b"mark", b"snapshot")
        )
        units, events, model = (
            int(fields.get(name, 0)) for name in (b"units", b"events", b"model")
        )
        return Head(born, position, units, events, mark, snapshot, model or None, b"held" in fields)

    def append_events(self, events: Sequence[Event], most_units: int = 2**53) -> int:
        """Store one request's events, unless the log already holds more than `most_units`."""
        settings = self.database.settings
        ids = b""
        if any(event.id for event in events):
            digests = (e.id and xxhash.xxh3_128_digest(e.id.encode()) for e in events)
            # Redis's MessagePack reader knows strings only, and takes any bytes as one.
            ids = b"\xdd" + len(events).to_bytes(4, "big")
            ids += b"".join(b"\xac" + d[:_ID_HASH_BYTES] if d else b"\xa0" for d in digests)
        result = self.database.script(
            _APPEND_EVENTS,
            (*LOG_KEYS, "types", "ids", "ids:older"),
            msgspec.msgpack.encode(events),
            len(events),
            most_units,
            _names({event.type for event in events} - KNOWN_TYPES.keys()),
            settings.max_types,
            ids,
            settings.dedupe_window_s,
            settings.dedupe_ids,
            replicated=True,
        )
        if result == b"behind":
            raise BehindError("the updater is too far behind; nothing was stored, so retry shortly")
        if result == b"names":
            raise self._too_many("type", "types")
        return parse_position(result)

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

    def _append(self, kind: str, data: bytes) -> int:
        position = self.database.script(_APPEND_ENTRY, LOG_KEYS, kind, data, 1, replicated=True)
        return parse_position(position)

    def append_items(self, changes: Any) -> int:
        """Store catalogue changes, whose categories `admit_categories` has let in."""
        return self._append(entries.ITEMS, entries.to_parquet(changes))

    def append_edit(self, edit: Edit) -> int:
        return self._append(entries.EDIT, msgspec.msgpack.encode(edit))

    def request_snapshot(self) -> int:
        return parse_position(self.database.script(_APPEND_MARK, LOG_KEYS, _MARK_PADDING))

    def set_aside(self, unreadable: Unreadable) -> None:
        """Keep an entry that cannot be applied where trimming the log will not reach it."""
        entry, cause = unreadable
        record = msgspec.msgpack.encode({"cause": cause, "kind": entry.kind, "data": entry.data})
        self.database.call("HSETNX", "set_aside", format_position(entry.position), record)


class Cursor:
    """Reads the log in order, from just after `position`."""

    def __init__(self, database: Database, position: int) -> None:
        self._database = database
        self.position = self._read_to = position

    def read(self, count: int, block_ms: int | None = None) -> list[Entry]:
        """The next entries, after waiting at most `block_ms` for one."""
        stream = {self._database.key("log"): format_position(self._read_to)}
        with self._database.client() as client:
            reply = client.xread(stream, count, block_ms)
        found = [_entry(*raw) for raw in reply[0][1]] if reply else []
        position = self.position
        for entry in found:
            if entry.previous is not None:
                if entry.previous != position:
                    raise BrokenChainError(f"the log has a gap after {format_position(position)}")
                position = entry.position
        if found:
            self.position, self._read_to = position, found[-1].position
        return found

    def require(self, position: int) -> None:
        """Having read nothing of ours, make sure that an entry at `position` can still come."""
        later = self._database.call(
            "XRANGE", "log", f"({format_position(self._read_to)}", "+", "COUNT", 1
        )
        if self.position < position and not later:
            raise BrokenChainError(f"the log ends before {format_position(position)}")

    def read_until(self, end: int, count: int = 50) -> Iterable[list[Entry]]:
        """Batches of entries up to `end`, which is in the log. The cursor may go past it."""
        while self.position < end:
            if not (found := self.read(count)):
                self.require(end)
            yield [entry for entry in found if entry.position <= end]
