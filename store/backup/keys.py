"""What becomes of each of a tenant's keys. A test fails for one that is not named here."""

from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from itertools import chain
from typing import get_args

from freshrank.store.archive.blobs import Kind
from freshrank.store.archive.stored import ROUND
from freshrank.store.backup.file import Part
from freshrank.store.log.facts import ORDERS, PEOPLE
from freshrank.store.log.imported import CATALOGUES, IMPORTING, ROWS
from freshrank.store.redis.database import Database

STAGED = "restoring:"
BLOBS: tuple[Kind, ...] = get_args(Kind)
# These are too large to read in one step, and change only with an entry of the log. The newer ids
# come first, since they may become the older ones meanwhile.
FOLLOWING = PEOPLE, ORDERS, "ids", "ids:older"
# These are read as they are at the cut. Of the jobs it holds the last, which times the next.
AT_THE_CUT = (
    *("head", "log", "manifest", "manifest:copy", "models", "jobs", "jobs:ended"),
    *(ROWS, CATALOGUES, *BLOBS),
)
# These are read just after it, as any key is that this file does not name.
AFTERWARDS = (
    "types",
    "categories",
    "attributes",
    "user_attributes",
    "scenarios",
    "lists:*",
    "public_events",
)
# These are about the processes and the Redis that serve a tenant, and not about the shop.
LEFT_OUT = (
    *("queue", "lease:*", IMPORTING, "heartbeats", "rollout"),
    *("incidents", "copies", "set_aside", "lists:writer:*", "delivered:*", "voices:*"),
    *("barrier", "nothing", ROUND, "migration:*", f"{STAGED}*"),
)
_AT_ONCE, _CHUNKS_AT_ONCE = 5000, 25


def is_among(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def parts_of(database: Database, name: str, length: int | None = None) -> Iterator[Part]:
    """A key of any type, a little at a time. Of a list, only the first `length` elements."""
    call, cursor = database.call, None
    match kind := call("TYPE", name):
        case b"hash" | b"set" | b"zset":
            while cursor != 0:
                cursor, some = call(
                    f"{kind[:1].decode().upper()}SCAN", name, cursor or 0, "COUNT", _AT_ONCE
                )
                if kind == b"hash":
                    yield Part(name, "HSET", [*chain(*some.items())])
                elif kind == b"set":
                    yield Part(name, "SADD", some)
                else:
                    yield Part(name, "ZADD", [word for pair in some for word in pair[::-1]])
        case b"list":
            length = call("LLEN", name) if length is None else length
            for at in range(0, length, _CHUNKS_AT_ONCE):
                last = min(at + _CHUNKS_AT_ONCE, length) - 1
                yield Part(name, "RPUSH", call("LRANGE", name, at, last))
        case b"string":
            yield Part(name, "APPEND", [call("GET", name) or b""])
        case _:
            assert kind == b"none", f"a backup cannot hold the {kind} {name}"
