"""A shop: all that belongs to one tenant. A process serves any number of them."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from freshrank.store.redis.database import Database
from freshrank.store.replica.tables import LiveTables

Settings = TypeVar("Settings", covariant=True)


@dataclass(frozen=True)
class Shop(Generic[Settings]):
    """Its namespace in Redis, its settings and its live tables. It owns no thread or connection.

    An `Updater` follows its log, a `Trainer` runs its jobs, and a `Context` answers its requests.
    """

    name: str
    settings: Settings
    database: Database
    hurried: Database  # the same with a short timeout, for what a request waits on
    tables: LiveTables
