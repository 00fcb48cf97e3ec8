"""Which Redis server may delete objects from a service's folder in the store.

A copy of a Redis names the same objects as its original, and each would delete what the other
needs. Nothing in it tells a copy from a restart or a failover, except that the original still runs.
So a server that is new to the folder leaves a claim there, which the owner's updaters delete. If
nobody does so in time, the folder is the claimant's.
"""

import time
from typing import Literal

from freshrank.store.archive.objects import StoreError
from freshrank.store.archive.place import join_store, objects_at
from freshrank.store.redis.database import Database
from freshrank.store.redis.server import identity

ANSWER_S = 4.0  # how often an updater looks for claims
# How long a claim must stand: at first, and once one was denied, since an owner may be restarted.
_FIRST_WAIT_S, _LATER_WAIT_S = 3 * ANSWER_S, 3600.0
_LOOK_S = 0.25
_CLAIM = "/store_claim"

Standing = Literal["owner", "claimant", "denied"]


class Ownership:
    def __init__(self, database: Database, url: str, service: str) -> None:
        self._database, self.objects, self.service = database, objects_at(url), service
        self._owner, self._claims = f"{service}/owner", f"{service}/claims"

    @classmethod
    def of(cls, database: Database) -> "Ownership | None":
        """None without a store."""
        service, url = join_store(database), database.settings.store
        return cls(database, url, service) if service and url else None

    def _standing(self) -> Standing:
        """As the owner, deny all claims. Otherwise make one, or see what has become of it."""
        database, objects, ours = self._database, self.objects, identity(self._database)
        if (owner := objects.get(self._owner)) != ours:
            claimant, due_ms, denied = database.call("HMGET", _CLAIM, "server", "due", "denied")
            claim = f"{self._claims}/{ours.decode()}"
            if claimant == ours and objects.get(claim) is not None:
                if database.now_ms() < int(due_ms):
                    return "denied" if denied else "claimant"
            elif (denied := denied or claimant == ours) or owner is not None:
                objects.put(claim, ours)
                wait_s = _LATER_WAIT_S if denied else _FIRST_WAIT_S
                due_ms = database.now_ms() + int(1000 * wait_s)
                fields = "server", ours, "due", due_ms, "denied", "yes" if denied else ""
                database.call("HSET", _CLAIM, *fields, when_full=True)
                return "denied" if denied else "claimant"
            objects.put(self._owner, ours)
        database.call("DEL", _CLAIM)
        if claims := objects.names(self._claims):
            database.barrier()  # a primary that was replaced denies nothing
            objects.delete(sorted(claims))
        return "owner"

    def is_ours(self) -> bool:
        """False until a claim is decided. One that was denied is an error."""
        if (standing := self._standing()) == "denied":
            raise self._denial()
        return standing == "owner"

    def _denial(self) -> StoreError:
        return StoreError(
            f"another Redis uses the folder {self.service} of the store {self.objects.url}, "
            "so one is a copy of the other. Stop the copy, and make it from a backup instead"
        )

    def refuse_if_denied(self) -> None:
        """What a copy misses is no damage, since the owner has replaced it. It claims nothing."""
        if self._database.call("HGET", _CLAIM, "denied"):
            raise self._denial()

    def require(self) -> None:
        while not self.is_ours():
            time.sleep(_LOOK_S)

    def give_up(self) -> None:
        """For a Redis that is about to stop, so that it need not wait when it starts again."""
        if self.objects.get(self._owner) == identity(self._database):
            self.objects.delete([self._owner])
