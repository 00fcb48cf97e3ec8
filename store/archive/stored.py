"""Blobs in a store. In place of each value Redis holds a pointer: its digest and an object's name.

So Redis alone says which blobs exist, and deleting one is fenced as it is without a store. Since no
name is used twice, a request that reaches the store late does no harm. A name is

    service/tenant/kind/round-random

A collection begins a new round, after which Redis takes no pointer to an object of an earlier one.
Those that nothing points to can then go.
"""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

from freshrank.store.archive.objects import StoreError
from freshrank.store.archive.place import join_store, name_in, objects_at, require_place
from freshrank.store.redis.blobs import RedisBlobs, batches

ROUND = "collected"
_THREADS, _LOOKED_AT_ONCE = 16, 1000


class StoredBlobs(RedisBlobs):
    """Values go into the store if there is one. They are read from wherever they are."""

    def _upload(self, service: str, values: list[tuple[bytes, bytes]], moved: bool) -> None:
        """A full Redis takes the pointers too, since they are what frees it."""
        database = self._database
        assert database.settings.store
        objects, keys = objects_at(database.settings.store), [ROUND, self._key]
        while True:
            number = int(database.call("GET", ROUND) or 0)
            start = f"{service}/{database.tenant}/{self._key}/{number}-"
            names = [start + secrets.token_hex(8) for _ in values]
            try:
                with ThreadPoolExecutor(_THREADS) as pool:
                    list(pool.map(objects.put, names, contents := [value for _, value in values]))
                    # A pointer is about to replace the only other copy.
                    if moved and list(pool.map(objects.get, names)) != contents:
                        raise StoreError(f"the store {objects.url} lost what it had just taken")
            except StoreError:
                objects.refuses_writes = True
                raise
            pointers = ((d, d + name.encode()) for (d, _), name in zip(values, names, strict=True))
            arguments = number, int(moved), *chain(*pointers)
            if database.script("point", *arguments, keys=keys, when_full=True):
                return

    def put(self, values: Iterable[tuple[bytes, bytes]]) -> None:
        if service := join_store(self._database):
            for some in batches(values):
                self._upload(service, some, moved=False)
        else:
            super().put(values)

    def _followed(self, digest: bytes, value: bytes | None) -> bytes | None:
        """An object counts as missing only from the right store."""
        while name := name_in(digest, value):
            url = self._database.settings.store
            if url and (found := objects_at(url).get(name)) is not None:
                return found
            require_place(self._database, name.partition("/")[0])
            if value == (value := next(super().get([digest]))):  # or it was stored again
                return None
        return value

    def get(self, digests: Iterable[bytes]) -> Iterator[bytes | None]:
        with ThreadPoolExecutor(_THREADS) as pool:
            for some in batches(digests):
                each = pool.map if self._database.settings.store and some[1:] else map
                yield from each(self._followed, some, super().get(some))

    def unfollowed(self, digests: Sequence[bytes]) -> dict[bytes, bytes | None]:
        """What Redis holds for each: a value or a pointer."""
        return dict(zip(digests, super().get(digests), strict=True))

    def pointers(self) -> dict[bytes, str | None]:
        """Each digest's object, or None if Redis holds the value itself."""
        found: dict[bytes, str | None] = {}
        for some in batches(self.list(), _LOOKED_AT_ONCE):
            values = self._database.script("read_pointers", *some, keys=[self._key])
            found |= {d: name_in(d, value) for d, value in zip(some, values, strict=True)}
        return found

    def move(self, service: str) -> int:
        """Take the values that Redis still holds into the store, and give their size."""
        size = 0
        for some in batches(digest for digest, name in self.pointers().items() if not name):
            values = zip(some, super().get(some), strict=True)
            held = [(d, value) for d, value in values if value and not name_in(d, value)]
            self._upload(service, held, moved=True)
            size += sum(len(value) for _, value in held)
        return size
