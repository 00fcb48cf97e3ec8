"""How many lists were served with each id, hour by hour, over all processes and replicas."""

from collections.abc import Mapping, Sequence

from freshrank.store.redis.database import Database

HOUR_S = 3600
_REMEMBER_WRITER_S = 7 * 86400

# A writer numbers its batches, and sends one again until it is confirmed. It counts once.
_ADD = f"""
if tonumber(redis.call('GET', KEYS[1]) or 0) >= tonumber(ARGV[1]) then return end
local now = tonumber(redis.call('TIME')[1])
for n = 2, #KEYS do redis.call('HINCRBY', KEYS[n], now - now % {HOUR_S}, ARGV[n]) end
redis.call('SET', KEYS[1], ARGV[1], 'EX', {_REMEMBER_WRITER_S})
"""
_READ = """
local found = {}
for n, key in ipairs(KEYS) do found[n] = redis.call('HGETALL', key) end
return found
"""
_FORGET = "redis.call('UNLINK', unpack(KEYS))"


def _keys(tags: Sequence[int]) -> list[str]:
    return [f"lists:{tag:x}" for tag in tags]


def add_lists(database: Database, writer: int, batch: int, counts: Mapping[int, int]) -> None:
    keys = [f"lists:writer:{writer:x}", *_keys(list(counts))]
    database.script(_ADD, keys, batch, *counts.values())


def read_lists(database: Database, tags: Sequence[int]) -> dict[int, dict[int, int]]:
    """For each tag, the count in each hour, which is given by its first second."""
    found = zip(tags, database.script(_READ, _keys(tags)), strict=True)
    return {
        tag: dict(zip(map(int, pairs[::2]), map(int, pairs[1::2]), strict=True))
        for tag, pairs in found
    }


def forget_lists(database: Database, tags: Sequence[int]) -> None:
    database.script(_FORGET, _keys(tags))
