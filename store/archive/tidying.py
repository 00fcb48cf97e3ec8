"""Moving a tenant's blobs from Redis to the store, and ridding that of those that were deleted."""

import logging
import re
import time
from collections.abc import Collection
from typing import get_args

from freshrank.models.errors import DamagedError
from freshrank.store.archive.blobs import Kind
from freshrank.store.archive.ownership import Ownership
from freshrank.store.archive.stored import ROUND, StoredBlobs
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.lease import Lease
from freshrank.store.redis.server import sync_lag_s

log = logging.getLogger(__name__)

_OURS = re.compile(r".*/(\d+)-[0-9a-f]{16}")


def must_move(database: Database) -> bool:
    """Whether there is a store, and blobs that it has not been tidied for yet."""
    return bool(
        database.settings.store
        and not database.call("EXISTS", ROUND)
        and database.call("EXISTS", "archive", database.key("model_blobs"))
    )


def tidy_store(database: Database, lease: Lease, history: Collection[bytes]) -> None:
    """Nothing is deleted if the store lacks a chunk of `history`."""
    if not (database.settings.store and (owned := Ownership.of(database))):
        return
    owned.require()
    kinds = {name: StoredBlobs(database, name, when_full=True) for name in get_args(Kind)}
    if moved := sum(blobs.move(owned.service) for blobs in kinds.values()):
        log.info("the move is done: %.1f MB went from Redis to the store", moved / 1e6)
    number = database.script("next_round", database.now_ms(), keys=[ROUND], when_full=True)
    pointers = {name: blobs.pointers() for name, blobs in kinds.items()}
    folder, objects = f"{owned.service}/{database.tenant}", owned.objects
    names = objects.names(folder)

    def lost(kind: Kind) -> set[bytes]:
        ours = ((d, name) for d, name in pointers[kind].items() if name and name.startswith(folder))
        return {digest for digest, name in ours if name not in names}

    if not lost("archive").isdisjoint(history):
        raise DamagedError("the store has lost part of history; run 'freshrank check'")
    kinds["pages"].delete(lost("pages"), lease)  # so that no snapshot takes them for stored
    unnamed = names.difference(*(found.values() for found in pointers.values()))
    if unused := {n for n in unnamed if (ours := _OURS.fullmatch(n)) and int(ours[1]) < number}:
        # Neither a failover nor a power cut may bring back a pointer to what is deleted.
        database.barrier()
        time.sleep(sync_lag_s(database))
        unused.difference_update(*(blobs.pointers().values() for blobs in kinds.values()))
        if int(database.call("GET", ROUND) or 0) < number:
            raise UnavailableError("Redis changed while the store was tidied, as in a failover")
        objects.delete(sorted(unused))


def remove_tenants(database: Database, namespaces: Collection[str]) -> None:
    """Delete all objects of tenants that were deleted."""
    if namespaces and (owned := Ownership.of(database)):
        for namespace in owned.objects.folders(owned.service).intersection(namespaces):
            if names := owned.objects.names(f"{owned.service}/{namespace}"):
                owned.require()
                owned.objects.delete(sorted(names))
