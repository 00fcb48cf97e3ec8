"""Rebuilding the two keys without which nothing can be stored or loaded: the log and its head."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

from freshrank.store.archive.manifest import Manifest, find_manifest
from freshrank.store.log.cursor import Raw, changes_before, entries_back_from, entry_of, first_after
from freshrank.store.records import entries
from freshrank.store.records.formats import FORMAT, REVISION
from freshrank.store.records.positions import format_position, parse_position
from freshrank.store.redis.database import Database
from freshrank.store.repair import incidents

log = logging.getLogger(__name__)

# Who holds the lease under which version 1 snapshots, once that is barred.
LATER_FORMAT = "a later format"

_SET_HEAD = """
if redis.call('HEXISTS', KEYS[1], 'position') == 1 then return false end
redis.call('HSET', KEYS[1], unpack(ARGV))
return redis.call('HSET', KEYS[2], 'key:head', 1) + 1
"""
# ARGV: the end of the hole, then for each entry its id, its number of values, and those.
_FILL_LOG = """
local later = redis.call('XRANGE', KEYS[1], '-', '+')
if (later[1] and later[1][2][4] or redis.call('HGET', KEYS[2], 'position')) ~= ARGV[1] then
  return false
end
redis.call('DEL', KEYS[1])
local at = 2
while ARGV[at] do
  local last = at + 1 + ARGV[at + 1]
  redis.call('XADD', KEYS[1], ARGV[at], unpack(ARGV, at + 2, last))
  at = last + 1
end
for _, entry in ipairs(later) do redis.call('XADD', KEYS[1], entry[1], unpack(entry[2])) end
return redis.call('HSET', KEYS[3], 'key:log', 1) + 1
"""


def rebuild_head(database: Database) -> bool:
    """Work a missing head out from the other keys. False if the store is simply new."""
    if not (database.call("EXISTS", "log") or database.call("EXISTS", "manifest")):
        return False
    manifest = find_manifest(database).manifest or Manifest()
    position, changes, first, model = manifest.position, manifest.changes, manifest.position, 0
    for entry, _ in entries_back_from(database, None):
        position, changes = max(position, entry.position), max(changes, entry.changes)
        first = entry.position
        if entry.encoded.kind == entries.MODEL and not model:
            model = int(entry.encoded.data)
    newest = max(map(int, database.call("HKEYS", "models")), default=0)
    if not model and manifest.snapshots:
        about = manifest.snapshots[0].about
        model = about.get("state", about).get("model") or 0
    model = model or newest

    fields: dict[str, object] = {"position": format_position(position), "format": FORMAT}
    fields |= {"units": changes, "events": changes, "snapshot": format_position(manifest.position)}
    fields |= {"born": format_position(manifest.first or first)} if position else {}
    fields |= {"model": model} if model else {}
    fields |= {"held": 1} if model < newest else {}
    if database.call("HGET", "lease:archive", "holder") == LATER_FORMAT.encode():
        fields["revision"] = REVISION
    words = [word for pair in fields.items() for word in pair]
    if database.script(_SET_HEAD, ["head", incidents.KEY], *words, when_full=True):
        log.error("the key %s had vanished, and was rebuilt", database.key("head"))
    return True


class Hole(NamedTuple):
    """The log lacks what came after `start`, up to `end`. Each has its count of changes."""

    start: int
    start_changes: int
    end: int
    end_changes: int


def find_hole(database: Database) -> Hole | None:
    """What is missing between the archive and the log, as after the log's key was evicted."""
    # In this order, since the log is never trimmed past the manifest, which only advances.
    position, changes = database.call("HMGET", "head", "position", "units")
    oldest = first_after(database, 0)
    if not position or (manifest := find_manifest(database).manifest) is None:
        return None
    start = manifest.position, manifest.changes
    if oldest is None:
        return Hole(*start, end, int(changes)) if (end := parse_position(position)) else None
    if oldest.previous and oldest.previous > manifest.position:
        return Hole(*start, oldest.previous, changes_before(oldest))
    return None


def _stand_in(position: int, previous: int, changes: int) -> Raw:
    fields = {"kind": entries.OPEN, "previous": format_position(previous), "units": changes}
    fields |= {"repeats": "", "data": ""}
    encoded = {name.encode(): str(value).encode() for name, value in fields.items()}
    return format_position(position).encode(), encoded


def fill_hole(database: Database, hole: Hole, known: Iterable[Raw], accept_loss: bool) -> bool:
    """Put the `known` entries back where they were. Empty ones may stand in for the rest."""
    chain: list[Raw] = []
    position, changes, losses = hole.start, hole.start_changes, {}

    def reach(target: int, target_changes: int) -> None:
        if target > position:
            chain.append(_stand_in(target, position, target_changes))
            if target_changes > changes:
                losses[position] = target_changes - changes

    for raw in known:
        if hole.start < (entry := entry_of(raw)).position <= hole.end:
            if entry.previous and entry.previous > position:
                reach(entry.previous, changes_before(entry))
            chain.append(raw)
            position, changes = entry.position, entry.changes
    reach(hole.end, hole.end_changes)
    if losses and not accept_loss:
        return False
    words: list[object] = [format_position(hole.end)]
    for name, fields in chain or [_stand_in(hole.end, hole.end - 1, hole.end_changes)]:
        words += [name, 2 * len(fields), *(word for pair in fields.items() for word in pair)]
    if not database.script(_FILL_LOG, ["log", "head", incidents.KEY], *words, when_full=True):
        return False
    for after, lost in losses.items():
        incidents.note_loss(database, after, lost)
    log.error("the key %s had vanished, and was rebuilt", database.key("log"))
    return True
