"""`--demo` must not mix its synthetic events with real ones."""

from freshrank.models.errors import InvalidInputError
from freshrank.store.log.stream import Log
from freshrank.store.redis.database import Database


def claim_for_demo(database: Database) -> None:
    """Mark an empty store as the demo's. Events that are sent to a demo later do not matter."""
    head = Log(database).head()
    if database.call("HEXISTS", "head", "demo"):
        return
    if head.changes:
        raise InvalidInputError(
            "--demo would add synthetic events to a store that holds other data; "
            "leave it out, or choose another --data-dir or --redis-prefix"
        )
    database.call("HSET", "head", "demo", 1)
