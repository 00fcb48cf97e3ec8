"""Turns a path into plain bytes that can be read twice, and tells their format."""

import gzip
import os
import stat
import tempfile
import zipfile
import zlib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

from freshrank.files.report import BadFileError, FileTooLargeError

BLOCK_BYTES = 1 << 20

_GZIP = b"\x1f\x8b"
_UNREADABLE = {
    _GZIP: "is gzipped twice; unpack it once",
    b"\xfd7zXZ\x00": "is packed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "is packed with zstd; unpack it, or use gzip",
    b"\xd0\xcf\x11\xe0": "is an old or password-protected workbook; save it as xlsx or CSV",
    b"%PDF-": "is a PDF; export the table as CSV",
}


@dataclass(frozen=True)
class Source:
    """A file's unpacked content."""

    file: IO[bytes]
    size: int
    gzipped: bool
    packed: IO[bytes]  # as it came

    def head(self, size: int) -> bytes:
        self.file.seek(0)
        return self.file.read(size)

    def container(self) -> Literal["parquet", "xlsx", "zip", "tar", "text"]:
        head = self.head(512)
        for magic, cause in _UNREADABLE.items():
            if head.startswith(magic):
                raise BadFileError(cause)
        if head.startswith((b"PAR1\x15", b"PAR1\x00")):
            return "parquet"
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with self.zip() as archive:
                return "xlsx" if any(n.startswith("xl/") for n in archive.namelist()) else "zip"
        return "tar" if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:100] else "text"

    def zip(self) -> zipfile.ZipFile:
        try:
            return zipfile.ZipFile(self.file)
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
            raise BadFileError(
                "the workbook or zip is cut short or damaged; copy it again"
            ) from None


def check_size(size: int, max_bytes: int | None) -> None:
    if max_bytes is not None and size > max_bytes:
        raise FileTooLargeError(
            f"holds more than the limit of {max_bytes:,} bytes, unpacked; "
            "split it, or raise the limit"
        )


def open_source(path: Path, max_bytes: int | None, stack: ExitStack) -> Source:
    """Opens `path`. A pipe or gzip is copied to a temporary file, which `stack` closes."""
    try:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
    except FileNotFoundError:
        raise BadFileError("no such file; check the path") from None
    except IsADirectoryError:
        raise BadFileError("is a folder; name a file in it") from None
    except OSError as error:
        raise BadFileError(f"cannot be opened ({error.strerror}); check the path") from None
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        file = copy(file, max_bytes, stack)
    return unpacked(file, max_bytes, stack)


def unpacked(file: IO[bytes], max_bytes: int | None, stack: ExitStack) -> Source:
    original = file
    file.seek(0)
    if gzipped := file.read(2) == _GZIP:
        file.seek(0)
        try:
            with gzip.GzipFile(fileobj=file, mode="rb") as packed:
                file = copy(packed, max_bytes, stack)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise BadFileError("the gzip data is cut short or damaged; copy it again") from None
    size = file.seek(0, os.SEEK_END)
    check_size(size, max_bytes)
    return Source(file, size, gzipped, original)


def temporary_file(stack: ExitStack) -> IO[bytes]:
    return stack.enter_context(tempfile.TemporaryFile())


def copy(stream: IO[bytes] | gzip.GzipFile, max_bytes: int | None, stack: ExitStack) -> IO[bytes]:
    target = temporary_file(stack)
    while block := stream.read(BLOCK_BYTES):
        check_size(target.tell() + len(block), max_bytes)
        target.write(block)
    return target
