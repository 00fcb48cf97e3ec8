"""Keeping the number of categories within `max_categories`, counting only those in use."""

from collections.abc import Collection

import pyarrow.compute as pc

from freshrank.store.archive.history import current_catalogue
from freshrank.store.log.stream import Log
from freshrank.store.records.events import FieldError
from freshrank.store.redis.database import Database


def _forget_retired(database: Database) -> None:
    admitted = {name.decode() for name in database.call("SMEMBERS", "categories")}
    in_use = pc.unique(pc.list_flatten(current_catalogue(database)["categories"])).to_pylist()
    if retired := admitted.difference(in_use):
        database.call("SREM", "categories", *retired)


def admit_categories(database: Database, categories: Collection[str]) -> None:
    """Only when there seems to be no room does it look for categories that no item has any more."""
    try:
        Log(database).admit_categories(categories)
    except FieldError:
        _forget_retired(database)
        Log(database).admit_categories(categories)
