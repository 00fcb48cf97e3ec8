"""Large values in Redis: cut into chunks, checksummed, and never changed once written.

A blob store is one hash, with a field for each chunk. A blob counts only once a record refers to
it. The script that writes the record makes sure that its blobs are all there, and only then sweeps
away those that nothing refers to.
"""

import contextlib
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, cast

import msgspec
import xxhash

from freshrank.models.errors import DamagedError
from freshrank.store.records.formats import TableFormat
from freshrank.store.redis.database import Database, UnavailableError

# Redis adds a header, and its allocator would round a whole MiB and that up by a quarter.
CHUNK_BYTES = (1 << 20) - 64

# Both take a JSON list of blobs. `whole` says whether they have all their chunks, and `sweep`
# deletes every other blob.
SWEEP = """
local function whole(store, blobs)
  for _, blob in ipairs(cjson.decode(blobs)) do
    for n = 0, blob.chunks - 1 do
      if redis.call('HEXISTS', store, blob.name .. '/' .. n) == 0 then return false end
    end
  end
  return true
end
local function sweep(store, blobs)
  local keep = {}
  for _, blob in ipairs(cjson.decode(blobs)) do keep[blob.name] = true end
  for _, field in ipairs(redis.call('HKEYS', store)) do
    if not keep[string.match(field, '^[^/]*')] then redis.call('HDEL', store, field) end
  end
end
"""
_PUT = "redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])"


class Blob(msgspec.Struct, frozen=True):
    name: str
    chunks: int
    checksum: str


def listed(blobs: Iterable[Blob]) -> bytes:
    """The argument of `whole` and `sweep`."""
    return msgspec.json.encode(list(blobs))


class BlobStore:
    """With `when_full`, it may write past Redis's `maxmemory`."""

    def __init__(self, database: Database, key: str, when_full: bool = False) -> None:
        self._database, self.key, self._when_full = database, key, when_full

    def write(self, label: str, *parts: Any) -> Blob:
        """Store buffers of bytes as one blob, and read it back. No chunk spans two of them."""
        name, digest, chunks = f"{label}-{uuid.uuid4().hex}", xxhash.xxh3_128(), 0
        try:
            for part in (memoryview(part) for part in parts):
                for start in range(0, len(part), CHUNK_BYTES):
                    chunk = part[start : start + CHUNK_BYTES]
                    self._put(f"{name}/{chunks}", chunk)
                    digest.update(chunk)
                    chunks += 1
            self.verify(blob := Blob(name, chunks, digest.hexdigest()))
        except (UnavailableError, DamagedError) as error:
            # Above all when Redis is full: what was half written must not keep it so.
            with contextlib.suppress(UnavailableError):
                self._database.call("HDEL", self.key, *(f"{name}/{n}" for n in range(chunks + 1)))
            if isinstance(error, DamagedError):
                raise UnavailableError(f"Redis lost what was just written: {error}") from None
            raise
        return blob

    def _put(self, field: str, chunk: memoryview) -> None:
        if self._when_full:
            self._database.script(_PUT, [self.key], field, chunk, when_full=True)
        else:
            self._database.call("HSET", self.key, field, chunk)

    def has(self, blobs: Iterable[Blob]) -> bool:
        """Whether no chunk of these is missing. It reads none."""
        script = f"{SWEEP} return whole(KEYS[1], ARGV[1])"
        return bool(self._database.script(script, [self.key], listed(blobs)))

    def verify(self, blob: Blob) -> None:
        for _ in self.chunks(blob):
            pass

    def chunk(self, blob: Blob, number: int) -> bytes | None:
        """One chunk, unchecked."""
        return cast(bytes | None, self._database.call("HGET", self.key, f"{blob.name}/{number}"))

    def chunks(self, blob: Blob) -> Iterator[bytes]:
        """A blob's chunks. They are known to be right only once the last has been read."""
        digest = xxhash.xxh3_128()
        for number in range(blob.chunks):
            if (chunk := self.chunk(blob, number)) is None:
                raise DamagedError(f"{blob.name} lacks chunk {number}")
            digest.update(chunk)
            yield chunk
        if digest.hexdigest() != blob.checksum:
            raise DamagedError(f"{blob.name} fails its checksum")

    def read(self, blob: Blob) -> bytes:
        return b"".join(self.chunks(blob))

    def write_table(
        self, label: str, table_format: TableFormat, table: Any
    ) -> tuple[Blob, Blob | None]:
        first, later = table_format.encode(table)
        return self.write(label, first), self.write(label, later) if later else None

    def read_table(self, table_format: TableFormat, first: Blob, later: Blob | None) -> Any:
        return table_format.decode(self.read(first), self.read(later) if later else b"")
