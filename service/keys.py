"""The keys that an admin has made, as this process knows them."""

import asyncio
import hashlib
import re
import secrets
import time
from collections.abc import Iterator
from typing import Any, Literal

import msgspec

from freshrank.store.records.events import FieldError
from freshrank.store.redis.database import DEFAULT_TENANT
from freshrank.store.registry import REFRESH_S, ServiceRegistry
from freshrank.store.tenants import DELETED, KEY

KeyRole = Literal["public", "read", "write", "api", "admin", "metrics"]

MAX_KEYS = 100  # of one tenant
# A key shows its role, and the second in which it was made.
_MADE_HERE = re.compile(rb"fr_[a-z]+_([0-9a-f]{8})")
_NEW_S = 5


class Key(msgspec.Struct, frozen=True, kw_only=True):
    """Times are epoch seconds. Of the key itself, only its `hash` is kept."""

    id: str
    hash: str
    name: str
    role: KeyRole
    secret: str
    created: float
    tenant: str = DEFAULT_TENANT
    namespace: str = DEFAULT_TENANT  # so that it ends with its tenant, and opens no namesake
    by_owner: bool = False
    expires: float | None = None
    origins: tuple[str, ...] = ()
    scenarios: tuple[str, ...] = ()
    types: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Key({self.id})"

    def has_expired(self) -> bool:
        return self.expires is not None and self.expires <= time.time()


def looks_made(given: bytes) -> bool:
    return bool(_MADE_HERE.match(given))


def looks_new(given: bytes) -> bool:
    """Whether another process may have made it since this one last looked."""
    found = _MADE_HERE.match(given)
    return bool(found and abs(time.time() - int(found[1], 16)) < _NEW_S)


class Keys:
    """Finding a key never waits. Making, listing and revoking ask Redis, so run them in a pool."""

    def __init__(self, registry: ServiceRegistry) -> None:
        self._registry = registry
        for kind in (KEY, DELETED):
            registry.watch(kind, self._index)

    def _index(self, _: object) -> None:
        made, ended = (
            msgspec.convert(self._registry.records(KEY), dict[str, Key]),
            self._registry.records(DELETED),
        )
        keys = {name: key for name, key in made.items() if key.namespace not in ended}
        self._by_id, self._by_hash = keys, {key.hash: key for key in keys.values()}

    def __bool__(self) -> bool:
        return bool(self._by_id)

    @property
    def are_known(self) -> bool:
        """The replica's file may be old, so it counts only once Redis has been asked."""
        return self._registry.is_known and bool(self._registry.tried_at)

    def find(self, given: bytes) -> Key | None:
        """It may have expired."""
        return self._by_hash.get(hashlib.sha256(given).hexdigest())

    def by_id(self, key_id: str) -> Key | None:
        """One that is in force, for a webhook that is signed with its secret."""
        key = self._by_id.get(key_id)
        return key if key and self.are_known and not key.has_expired() else None

    def signing(self) -> Iterator[Key]:
        """The write keys that are in force."""
        return (key for key in self._by_id.values() if key.role == "write" and self.by_id(key.id))

    async def catch_up(self) -> None:
        """Give the registry a moment to learn of a key that was just made."""
        start = time.monotonic()
        self._registry.hurry()
        while self._registry.tried_at < start and time.monotonic() < start + REFRESH_S:
            await asyncio.sleep(0.005)

    def listed(self, tenant: str | None) -> list[Key]:
        """A tenant's, or everyone's, oldest first."""
        self._registry.refresh()
        keys = (key for key in self._by_id.values() if tenant in (None, key.tenant))
        return sorted(keys, key=lambda key: key.created)

    def make(self, role: KeyRole, secret: str | None = None, **fields: Any) -> tuple[Key, str]:
        """The record, and the key itself."""
        now = time.time()
        text = f"fr_{role}_{int(now):08x}{secrets.token_hex(20)}"
        fields |= {"id": secrets.token_hex(8), "hash": hashlib.sha256(text.encode()).hexdigest()}
        key = Key(role=role, secret=secret or secrets.token_hex(32), created=now, **fields)
        if len(self.listed(key.tenant)) >= MAX_KEYS:
            raise FieldError("name", f"there are {MAX_KEYS} keys already; revoke one first")
        self._registry.put(KEY, key.id, key)
        return key, text

    def revoke(self, key_id: str, tenant: str | None) -> bool:
        """False if the tenant has no such key."""
        if found := any(key.id == key_id for key in self.listed(tenant)):
            self._registry.drop(KEY, [key_id])
        return found
