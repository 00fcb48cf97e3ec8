"""The keys that say what was imported. The log's head marks each, so that its loss is noticed."""

from freshrank.store.log.stream import APPEND
from freshrank.store.redis.database import Database

ROWS, CATALOGUES = "imported", "imported:items"
# While this key exists, retrains and snapshots wait for the rest of a file.
IMPORTING = "importing"

# This comes before adding to a key, which would hide its loss.
_WATCH = """
local function watch(head, key, name)
  if redis.call('HSETNX', head, name, 'kept') == 0 and redis.call('EXISTS', key) == 0 then
    redis.call('HSET', head, name, 'lost')
  end
end
"""
# Stores rows, with their keys in the list KEYS[4], unless another import has stored some meanwhile.
APPEND_ROWS = f"""{APPEND}{_WATCH}
if redis.call('LLEN', KEYS[4]) ~= tonumber(ARGV[6]) then return false end
watch(KEYS[2], KEYS[4], '{ROWS}')
redis.call('RPUSH', KEYS[4], ARGV[5])
redis.call('HINCRBY', KEYS[2], 'events', ARGV[4])
return append(ARGV[1], ARGV[2], ARGV[3], ARGV[4], '', ARGV[5])
"""
_ADD = f"{_WATCH} watch(KEYS[1], KEYS[2], ARGV[1]) redis.call(ARGV[2], KEYS[2], ARGV[3])"
_IS_LOST = """
local mark = redis.call('HGET', KEYS[1], ARGV[1])
return mark == 'lost' or (mark and redis.call('EXISTS', KEYS[2]) == 0)
"""
_MARK_ANEW = """
redis.call('HDEL', KEYS[1], ARGV[1])
if ARGV[2] then redis.call('DEL', KEYS[2]) end
if redis.call('EXISTS', KEYS[2]) == 1 then redis.call('HSET', KEYS[1], ARGV[1], 'kept') end
"""


def add(database: Database, name: str, value: bytes) -> None:
    database.script(_ADD, ["head", name], name, "RPUSH" if name == ROWS else "SADD", value)


def is_lost(database: Database, name: str) -> bool:
    return bool(database.script(_IS_LOST, ["head", name], name))


def accept_loss(database: Database, name: str) -> None:
    database.script(_MARK_ANEW, ["head", name], name, when_full=True)


def forget(database: Database, name: str) -> None:
    """Delete the key on purpose, so that the files can be imported again."""
    database.script(_MARK_ANEW, ["head", name], name, "delete", when_full=True)


def inherited_imports(database: Database) -> bool:
    """Whether the migration found rows or catalogues whose keys today's reader may not match."""
    return bool(database.call("HEXISTS", "head", "inherited_imports"))
