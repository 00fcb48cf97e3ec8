"""Rebuilding the two keys without which nothing can be stored or loaded: the log and its head."""

import logging
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import msgspec

from freshrank.store.archive.manifest import Manifest, find_manifest
from freshrank.store.log import cursor
from freshrank.store.log.cursor import Raw, changes_before, entries_back_from, entry_of, first_after
from freshrank.store.records import entries
from freshrank.store.records.positions import format_position, parse_position
from freshrank.store.redis.database import Database
from freshrank.store.repair import incidents

log = logging.getLogger(__name__)


def rebuild_head(database: Database) -> None:
    """Work a missing head out from the other keys."""
    manifest = find_manifest(database).manifest or Manifest()
    position, changes, first, model = manifest.position, manifest.changes, manifest.position, 0
    trimmed = 0
    for entry, _ in entries_back_from(database, None):
        position, changes = max(position, entry.position), max(changes, entry.changes)
        first, trimmed = entry.position, entry.previous or 0
        if entry.encoded.kind == entries.ModelActivated.__struct_config__.tag and not model:
            model = msgspec.msgpack.decode(entry.encoded.data, type=entries.ModelActivated).version
    newest = max(map(int, database.call("HKEYS", "models")), default=0)
    model = model or (manifest.snapshots and manifest.snapshots[0].about.get("model")) or newest

    # A log that was trimmed had a manifest, even if that is lost too.
    archived = manifest.position or trimmed
    places = {"first": manifest.first or first, "position": position}
    places |= {"snapshot": archived, "archived": archived}
    fields: dict[str, object] = {name: format_position(place) for name, place in places.items()}
    fields |= {"changes": changes, "events": changes, "model": model}
    fields |= {"held": database.now_ms() // 1000} if model < newest else {}
    if position and database.script("set_head", *chain(*fields.items()), when_full=True):
        log.error("the key %s had vanished, and was rebuilt", database.key("head"))


class Hole(NamedTuple):
    """The log lacks what came after `start`, up to `end`. Each has its count of changes."""

    start: int
    start_changes: int
    end: int
    end_changes: int


def find_hole(database: Database) -> Hole | None:
    """What is missing between the archive and the log, as after the log's key was evicted."""
    # In this order, since the log is never trimmed past the manifest, which only advances.
    position, changes = database.call("HMGET", "head", "position", "changes")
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
    empty = entries.encode(entries.Empty())
    return cursor.raw_of(entries.Entry(position, previous, changes, b"", empty))


def fill_hole(database: Database, hole: Hole, known: Iterable[Raw], accept_loss: bool) -> bool:
    """Put the `known` entries back where they were. Empty ones may stand in for the rest."""
    found: list[Raw] = []
    position, changes, losses = hole.start, hole.start_changes, {}

    def reach(target: int, target_changes: int) -> None:
        if target > position:
            found.append(_stand_in(target, position, target_changes))
            if target_changes > changes:
                losses[position] = target_changes - changes

    for raw in known:
        if hole.start < (entry := entry_of(raw)).position <= hole.end:
            if entry.previous and entry.previous > position:
                reach(entry.previous, changes_before(entry))
            found.append(raw)
            position, changes = entry.position, entry.changes
    reach(hole.end, hole.end_changes)
    if losses and not accept_loss:
        return False
    words = cursor.packed(found or [_stand_in(hole.end, hole.end - 1, hole.end_changes)])
    if not database.script("fill_log", format_position(hole.end), *words, when_full=True):
        return False
    for after, lost in losses.items():
        incidents.note_loss(database, after, lost)
    log.error("the key %s had vanished, and was rebuilt", database.key("log"))
    return True
