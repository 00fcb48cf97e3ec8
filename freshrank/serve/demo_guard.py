"""`--demo` must not mix its synthetic events with real ones."""

from freshrank.models.errors import InvalidInputError
from freshrank.store.archive.history import events_of, open_log
from freshrank.store.redis.database import Database

# The first release did not mark a demo's store, so that is known by one of its viewers.
_A_VIEWER = "sci-fi-fan-1"


def claim_for_demo(database: Database) -> None:
    """Mark an empty store as the demo's. Events that are sent to a demo later do not matter."""
    head = open_log(database)
    if database.call("HEXISTS", "head", "demo"):
        return
    if head.changes and not len(events_of(database, _A_VIEWER)):
        raise InvalidInputError(
            "--demo would add synthetic events to a store that holds other data; "
            "leave it out, or choose another --data-dir or --redis-prefix"
        )
    database.call("HSET", "head", "demo", 1)
