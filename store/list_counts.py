"""How many lists were served with each id, hour by hour, over all processes and replicas."""

from collections.abc import Mapping, Sequence

from freshrank.store.redis.database import Database

HOUR_S = 3600
_REMEMBER_WRITER_S = 7 * 86400


def _keys(tags: Sequence[int]) -> list[str]:
    return [f"lists:{tag:x}" for tag in tags]


def add_lists(database: Database, writer: int, batch: int, counts: Mapping[int, int]) -> None:
    keys = [f"lists:writer:{writer:x}", *_keys(list(counts))]
    arguments = HOUR_S, _REMEMBER_WRITER_S, batch, *counts.values()
    database.script("count_lists", *arguments, keys=keys)


def read_lists(database: Database, tags: Sequence[int]) -> dict[int, dict[int, int]]:
    """For each tag, the count in each hour, which is given by its first second."""
    return {
        tag: {int(hour): int(count) for hour, count in database.call("HGETALL", key).items()}
        for tag, key in zip(tags, _keys(tags), strict=True)
    }


def forget_lists(database: Database, tags: Sequence[int]) -> None:
    for key in _keys(tags):
        database.call("UNLINK", key)
