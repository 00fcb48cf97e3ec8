"""Keeping the number of categories within `max_categories`, counting only those in use."""

from collections.abc import Collection

import msgspec
import pyarrow.compute as pc

from freshrank.store.archive.history import current_catalogue
from freshrank.store.log.stream import Log
from freshrank.store.records.events import FieldError
from freshrank.store.redis.database import Database

_FORGET = """
for _, name in ipairs(cmsgpack.unpack(ARGV[1])) do redis.call('SREM', KEYS[1], name) end
"""


def _forget_retired(database: Database) -> None:
    admitted = {name.decode() for name in database.call("SMEMBERS", "categories")}
    in_use = pc.unique(pc.list_flatten(current_catalogue(database)["categories"])).to_pylist()
    retired = msgspec.msgpack.encode(list(admitted.difference(in_use)))
    database.script(_FORGET, ["categories"], retired)


def admit_categories(database: Database, categories: Collection[str]) -> None:
    """Only when there seems to be no room does it look for categories that no item has any more."""
    try:
        Log(database).admit_categories(categories)
    except FieldError:
        _forget_retired(database)
        Log(database).admit_categories(categories)
