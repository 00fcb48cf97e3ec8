"""Making a store ready for use. Until then, Redis itself refuses every write to it."""

from freshrank.store.archive.manifest import find_manifest
from freshrank.store.log.facts import make_secret
from freshrank.store.log.stream import Head, Log
from freshrank.store.migrate.migration import migrate
from freshrank.store.redis.database import Database
from freshrank.store.redis.errors import NotOpenError
from freshrank.store.repair.lost_keys import rebuild_head


def open_store(database: Database) -> Head:
    """The head of the log, after migrating the store, rebuilding its head or starting it.

    Data of a newer format is refused before anything is written. While another process migrates,
    this raises `NotOpenError`.
    """
    find_manifest(database)
    migrate(database)
    try:
        Log(database).head()
    except NotOpenError:
        if not Log(database).start():
            rebuild_head(database)
    head = Log(database).head()
    make_secret(database)
    return head
