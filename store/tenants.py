"""Which tenants there are, and removing what a deleted one left in Redis.

A tenant's keys are under a *namespace*, which is its name and a number that never comes again. So
a late write or job of a deleted tenant cannot reach a new one of that name.
"""

import contextlib
import time
from collections.abc import Callable, Collection, Sequence
from itertools import count
from typing import Any, NamedTuple

import msgspec

from freshrank.store.log.erasures import bequeath
from freshrank.store.records.events import FieldError
from freshrank.store.redis.database import DEFAULT_TENANT, Database, UnavailableError
from freshrank.store.registry import ServiceRegistry

MAX_TENANTS = 2000
# A stream that gets an entry at each change and each new job, so that the workers can wait for one.
CHANGES = "/tenants:changes"
_UNPURGED = "/tenants:unpurged"
# The kinds of the registry's records, which go by namespace. A deletion is never undone.
TENANT, DELETED = "tenant", "deleted"
KEY = "key"  # these go by their id, and name their namespace
_GLANCED_AT_ONCE = 200


class Tenant(msgspec.Struct, frozen=True):
    quotas: dict[str, int] = {}
    settings: dict[str, Any] = {}
    created: float = 0.0


def name_of(namespace: str) -> str:
    return namespace.partition("@")[0]


class Roster:
    """The tenants, as the registry has them. Only `put` and `delete` ask Redis."""

    def __init__(self, database: Database, registry: ServiceRegistry) -> None:
        self._database, self._registry = database, registry
        self.deleted: set[str] = set()
        self.tenants: dict[str, Tenant] = {}  # by namespace, the default first

    def watch(self, changed: Callable[[], None]) -> None:
        def read(_: object) -> None:
            self.deleted = set(self._registry.records(DELETED))
            known = msgspec.convert(self._registry.records(TENANT), dict[str, Tenant])
            living = {n: tenant for n, tenant in known.items() if n not in self.deleted}
            self.tenants = {DEFAULT_TENANT: Tenant()} | living
            changed()

        for kind in (TENANT, DELETED):
            self._registry.watch(kind, read)

    def namespace(self, name: str) -> str:
        """That which a tenant has or would get. Replicas that make it at once thus agree."""
        candidates = (f"{name}@{n}" for n in count(1))
        return (
            name if name == DEFAULT_TENANT else next(n for n in candidates if n not in self.deleted)
        )

    def put(self, name: str, quotas: dict[str, int], settings: dict[str, Any]) -> None:
        """Make a tenant, or replace its quotas and settings."""
        self._registry.refresh()
        known = self.tenants.get(namespace := self.namespace(name))
        if not known and len(self.tenants) > MAX_TENANTS:
            raise FieldError("name", f"would make over {MAX_TENANTS:,} tenants; delete one")
        tenant = Tenant(quotas, settings, known.created if known else time.time())
        self._registry.put(TENANT, namespace, tenant)
        self._announce()

    def delete(self, namespace: str) -> None:
        """This one write ends a tenant and its keys. Anyone can then `sweep` up."""
        self._registry.put(DELETED, namespace, True, when_full=True)
        self._announce()

    def _announce(self) -> None:
        with contextlib.suppress(UnavailableError):  # updaters also look by themselves
            self._database.call("XADD", CHANGES, "MAXLEN", 1, "*", "changed", 1, when_full=True)

    def sweep(self, deleted: Collection[str]) -> None:
        """Remove deleted tenants' records and keys, also those that were written since."""
        database, registry = self._database, self._registry
        if names := [namespace for namespace in registry.records(TENANT) if namespace in deleted]:
            registry.drop(TENANT, names)
        if ids := [
            n for n, key in registry.records(KEY).items() if key.get("namespace") in deleted
        ]:
            registry.drop(KEY, ids)
        doomed: dict[str, list[str]] = {}
        for name in database.names("/tenant:", "*@*") if deleted else ():
            if (owner := name.partition(":")[0]) in deleted:
                doomed.setdefault(owner, []).append(database.key(f"/tenant:{name}"))
        for owner, keys in doomed.items():
            bequeath(database.of_tenant(owner))
            database.call("SADD", _UNPURGED, owner, when_full=True)
            with database.client() as client:
                client.unlink(*keys)  # with no head and no leases, little more can be written


def unpurged(database: Database) -> list[str]:
    """The deleted tenants whose data may linger in Redis's own files."""
    return [namespace.decode() for namespace in database.call("SMEMBERS", _UNPURGED)]


def note_purged(database: Database, namespaces: Sequence[str]) -> None:
    database.call("SREM", _UNPURGED, *namespaces)


class Glance(NamedTuple):
    """Enough of a tenant's keys to tell whether it needs a closer look."""

    first: bytes
    position: bytes
    keys: bytes  # how many of those that can be lost are there
    queued: bytes  # its waiting job


def glance(database: Database, namespaces: Sequence[str]) -> list[Glance]:
    """A few microseconds for each, so that an idle tenant needs no calls of its own."""
    found = []
    for at in range(0, len(namespaces), _GLANCED_AT_ONCE):
        some = namespaces[at : at + _GLANCED_AT_ONCE]
        found += database.script("glance", database.key("/tenant:"), " ".join(some)).split(b"\n")
    return [Glance(*line.split(b" ")) for line in found]
