"""A service's place in its store: a folder with a random name, which Redis remembers.

It holds a marker. So a store that lacks it is another one, and not one that has lost everything.
"""

import functools
import secrets

from freshrank.store.archive.objects import Folder, Objects, WrongStoreError
from freshrank.store.redis.database import Database

SERVICE, _LAST_URL = "/store", "/store_url"
_MARKER, _PROBE, _PROBE_BYTES = "README", "probe", 1 << 20
_ABOUT = (
    b"This folder holds a Freshrank service's history. Its Redis says which objects are in use.\n"
)


@functools.cache
def objects_at(url: str) -> Objects:
    if url.startswith("s3://"):
        from freshrank.store.archive.bucket import Bucket  # others do without its library

        return Bucket(url)
    return Folder(url)


def name_in(digest: bytes, value: bytes | None) -> str | None:
    """The object that a blob's value in Redis points to. No content starts with its own digest."""
    return value[len(digest) :].decode() if value and value.startswith(digest) else None


def has_place(url: str, service: str) -> bool:
    return objects_at(url).get(f"{service}/{_MARKER}") is not None


def require_place(database: Database, service: str) -> None:
    if (url := database.settings.store) and has_place(url, service):
        return
    last = (database.call("GET", _LAST_URL) or b"").decode()
    hint = f", which was last at {last}" if last and last != url else ""
    if not url:
        raise WrongStoreError(
            f"this service keeps its history in a store{hint}; give it with --store"
        )
    raise WrongStoreError(
        f"{url} is not this service's store, since it lacks {service}/{_MARKER}; "
        f"give --store the one that has its history{hint}"
    )


def note_url(database: Database, url: str) -> None:
    """For the advice to whoever later gives another store, or none."""
    database.call("SET", _LAST_URL, url, when_full=True)


def require_store(database: Database) -> str | None:
    """The service's folder, if it has one. That must be in the store that we were given."""
    if found := database.call("GET", SERVICE):
        require_place(database, service := str(found.decode()))
        return service
    return None


def _made_place(database: Database, url: str) -> str:
    """If Redis has lost only the folder's name, a pointer still has it."""
    for key in sorted(database.names("/tenant:", "*:archive")):
        pair = database.call("HRANDFIELD", f"/tenant:{key}", 1, "WITHVALUES")
        if pair and (name := name_in(*pair)):
            return name.partition("/")[0]
    objects_at(url).put(f"{(service := secrets.token_hex(6))}/{_MARKER}", _ABOUT)
    return service


def join_store(database: Database) -> str | None:
    """As `require_store`, but the first process to be given a store makes the folder."""
    while not (service := require_store(database)) and (url := database.settings.store):
        database.call("SET", SERVICE, _made_place(database, url), "NX", when_full=True)
        database.barrier()
    return service


def probe_store(database: Database, writing: bool = False) -> None:
    """Raise `StoreError` unless it can be read, and written to if a write has failed."""
    if (service := join_store(database)) and (url := database.settings.store):
        objects, name = objects_at(url), f"{service}/{_PROBE}"
        if writing or objects.refuses_writes:
            objects.put(name, secrets.token_bytes(_PROBE_BYTES))
            objects.delete([name])
            objects.refuses_writes = False
