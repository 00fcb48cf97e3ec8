"""Snapshots: a record in the manifest, a list of pages in the archive, and the pages."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import msgspec

from freshrank.models.errors import DamagedError
from freshrank.store.archive.blobs import Blob, BlobStore
from freshrank.store.records.capture import DIGEST_BYTES, Capture, Page
from freshrank.store.records.formats import FORMAT
from freshrank.store.redis.database import Database, UnavailableError

PAGES = "pages"
# Version 1 starts from any snapshot whose `about` names the active model, which this never is.
_NO_MODEL = -1
_PAGES_AT_ONCE = 32


class Pages:
    """One hash, with a field for each page of any snapshot."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def stored(self) -> set[bytes]:
        return set(self._database.call("HKEYS", PAGES))

    def write(self, pages: Iterable[tuple[bytes, Page]]) -> None:
        pending = iter(pages)
        while some := list(islice(pending, _PAGES_AT_ONCE)):
            fields = [part for digest, page in some for part in (digest, page.packed())]
            self._database.call("HSET", PAGES, *fields)

    def write_ahead(self, changing: Iterable[Page]) -> None:
        """Store pages of tables that are still being written. A snapshot can use most of them."""
        stored = self.stored()

        def new() -> Iterator[tuple[bytes, Page]]:
            for view in changing:
                if view.digest() not in stored:
                    page = view._replace(data=view.data.copy())
                    stored.add(digest := page.digest())
                    yield digest, page

        self.write(new())

    def _fetch(self, digests: Sequence[bytes]) -> Iterator[tuple[bytes | None, bytes]]:
        for start in range(0, len(digests), _PAGES_AT_ONCE):
            some = digests[start : start + _PAGES_AT_ONCE]
            yield from zip(self._database.call("HMGET", PAGES, *some), some, strict=True)

    def read(self, digests: Sequence[bytes]) -> Iterator[Page]:
        return (Page.unpacked(*found) for found in self._fetch(digests))

    def drop_damaged(self) -> None:
        """So that no later snapshot takes them for stored."""
        for stored, digest in self._fetch(list(self.stored())):
            try:
                Page.unpacked(stored, digest)
            except DamagedError:
                self._database.call("HDEL", PAGES, digest)


class Snapshot(msgspec.Struct, frozen=True):
    """A snapshot's record in the manifest. Unless it is `paged`, its blob is of no use to us."""

    format: int
    position: int
    about: dict[str, Any]
    rows: dict[str, int]
    blob: Blob
    paged: bool = False

    @classmethod
    def write(cls, store: BlobStore, pages: Pages, capture: Capture) -> "Snapshot":
        pages.write(capture.pages.items())
        if not pages.stored().issuperset(capture.digests):
            raise UnavailableError("Redis lost pages of a snapshot that was being stored")
        about = {"model": _NO_MODEL, "layout": capture.layout, "state": capture.about}
        blob = store.write("snapshot", b"".join(capture.digests))
        return cls(FORMAT, capture.position, about, capture.rows, blob, paged=True)

    def digests(self, store: BlobStore) -> list[bytes]:
        data = store.read(self.blob) if self.paged else b""
        return [data[at : at + DIGEST_BYTES] for at in range(0, len(data), DIGEST_BYTES)]

    def read(self, store: BlobStore) -> Capture:
        """Without its pages."""
        layout, state = self.about.get("layout", ""), self.about.get("state", {})
        return Capture(self.position, layout, state, self.rows, self.digests(store), {})

    def verify(self, store: BlobStore, pages: Pages) -> None:
        store.verify(self.blob)
        for _ in pages.read(self.digests(store)):
            pass
