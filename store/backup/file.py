"""A backup's file: a heading with its version, frames of MessagePack, and a seal.

The seal is the SHA-256 of all that comes before it, and then that digest signed by the service.
"""

import hashlib
import hmac
import os
import secrets
import struct
from collections.abc import Iterator
from typing import IO, Any, Literal

import msgspec

from freshrank.models.errors import InvalidInputError
from freshrank.store.archive.blobs import Kind
from freshrank.store.archive.manifest import Manifest
from freshrank.store.records.formats import FORMAT
from freshrank.store.redis.database import Database

VERSION = 1
_MAGIC, _SIGNING_KEY = b"Freshrank backup\n", "/backups:secret"
_HEADING, _LENGTH = struct.Struct(f">{len(_MAGIC)}sHH"), struct.Struct(">I")
_DIGEST_BYTES, _BLOCK_BYTES = 32, 1 << 20


class Part(msgspec.Struct, tag=True, array_like=True):
    """Some of a key, as the arguments of the command that adds them."""

    key: str
    command: Literal["HSET", "SADD", "RPUSH", "ZADD", "APPEND"]
    words: list[Any]


class Chunks(msgspec.Struct, tag=True, array_like=True):
    store: Kind
    values: list[tuple[bytes, bytes]]


class Entries(msgspec.Struct, tag=True, array_like=True):
    """Some of the log that follows the manifest."""

    raws: list[tuple[bytes, dict[bytes, bytes]]]


class Cut(msgspec.Struct, tag=True, array_like=True):
    """The state that the backup is of. It comes before all chunks and entries."""

    head: dict[bytes, bytes]
    manifest: Manifest
    # Facts and ids were read while the log went on from here. Later entries complete them.
    scanned_from: int
    counts: dict[str, int]  # as quotas count


Frame = Part | Chunks | Entries | Cut
_decode = msgspec.msgpack.Decoder(Frame).decode


def _signed(database: Database, digest: bytes) -> bytes:
    if not database.call("EXISTS", _SIGNING_KEY):
        database.call("SETNX", _SIGNING_KEY, secrets.token_bytes(32), when_full=True)
    return hmac.digest(database.call("GET", _SIGNING_KEY), digest, "sha256")


class Writer:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._digest = file, hashlib.sha256()
        file.truncate(file.seek(0))
        self._write(_HEADING.pack(_MAGIC, VERSION, FORMAT))

    def _write(self, data: bytes) -> None:
        self._digest.update(data)
        self._file.write(data)

    def add(self, frame: Frame) -> None:
        data = msgspec.msgpack.encode(frame)
        self._write(_LENGTH.pack(len(data)))
        self._write(data)

    def seal(self, database: Database) -> None:
        self._file.write((digest := self._digest.digest()) + _signed(database, digest))
        self._file.flush()


def _refusal(cause: str) -> InvalidInputError:
    return InvalidInputError(f"the file {cause}. Nothing was restored")


class Backup:
    """A file that has been read to its end, and is whole."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._end = file, file.seek(0, os.SEEK_END) - 2 * _DIGEST_BYTES
        file.seek(0)
        heading = file.read(_HEADING.size)
        if not heading.startswith(_MAGIC):
            raise _refusal("is no backup; 'freshrank backup' makes one, and an export is imported")
        _, version, format = _HEADING.unpack(heading.ljust(_HEADING.size, b"\0"))
        if version > VERSION or format > FORMAT:
            raise _refusal("is from a newer release; upgrade Freshrank")
        digest = hashlib.sha256(heading)
        while (left := self._end - file.tell()) > 0:
            digest.update(file.read(min(left, _BLOCK_BYTES)))
        self._digest, self._signature = file.read(_DIGEST_BYTES), file.read()
        if self._digest != digest.digest() or len(self._signature) != _DIGEST_BYTES:
            raise _refusal("is cut short or damaged; copy it again")

    def was_made_by(self, database: Database) -> bool:
        """Whether the service of this tenant wrote it."""
        return hmac.compare_digest(self._signature, _signed(database, self._digest))

    def frames(self) -> Iterator[Frame]:
        self._file.seek(_HEADING.size)
        while self._file.tell() < self._end:
            (length,) = _LENGTH.unpack(self._file.read(_LENGTH.size))
            try:
                yield _decode(self._file.read(length))
            except msgspec.MsgspecError as error:
                raise _refusal(f"holds what this release does not know ({error})") from None
