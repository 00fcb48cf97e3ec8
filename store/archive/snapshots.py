"""Snapshots: a record in the manifest, a list of pages in the archive, and the pages."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec

from freshrank.models.errors import DamagedError
from freshrank.store.archive.blobs import Blob, open_blobs, read_blob, write_blob
from freshrank.store.records.capture import DIGEST_BYTES, Capture, Page
from freshrank.store.redis.database import Database


class Pages:
    """The pages of all snapshots. Each is stored compressed, under the digest of what it holds."""

    def __init__(self, database: Database) -> None:
        self.blobs = open_blobs(database, "pages")

    def write_ahead(self, changing: Iterable[Page]) -> None:
        """Store pages of tables that are still being written. A snapshot can use most of them."""
        stored = self.blobs.list()

        def new() -> Iterator[tuple[bytes, bytes]]:
            for view in changing:
                if view.digest() not in stored:
                    page = view._replace(data=view.data.copy())
                    stored.add(digest := page.digest())
                    yield digest, page.packed()

        self.blobs.put(new())

    def read(self, digests: Sequence[bytes]) -> Iterator[Page]:
        return map(Page.unpacked, self.blobs.get(digests), digests)

    def drop_damaged(self) -> None:
        """So that no later snapshot takes them for stored."""
        digests = list(self.blobs.list())
        for stored, digest in zip(self.blobs.get(digests), digests, strict=True):
            try:
                Page.unpacked(stored, digest)
            except DamagedError:
                self.blobs.delete([digest], None)


class Snapshot(msgspec.Struct, frozen=True):
    """A snapshot's record in the manifest. Its blob lists its pages."""

    position: int
    layout: str
    about: dict[str, Any]
    rows: dict[str, int]
    blob: Blob

    @classmethod
    def write(cls, database: Database, capture: Capture) -> "Snapshot":
        Pages(database).blobs.put((digest, page.packed()) for digest, page in capture.pages.items())
        blob = write_blob(open_blobs(database), b"".join(capture.digests))
        return cls(capture.position, capture.layout, capture.about, capture.rows, blob)

    def read(self, database: Database) -> Capture:
        """Without its pages."""
        data = read_blob(open_blobs(database), self.blob)
        digests = [data[at : at + DIGEST_BYTES] for at in range(0, len(data), DIGEST_BYTES)]
        return Capture(self.position, self.layout, self.about, self.rows, digests, {})

    def verify(self, database: Database) -> None:
        for _ in Pages(database).read(self.read(database).digests):
            pass
