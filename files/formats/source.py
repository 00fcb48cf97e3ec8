"""Turns a path into plain bytes that can be read twice, and tells their format."""

import gzip
import os
import tempfile
import zipfile
import zlib
from contextlib import ExitStack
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


class Source:
    """A file's unpacked content, of at most `max_bytes`. `stack` closes its temporary files."""

    def __init__(
        self, stream: IO[bytes], max_bytes: int | None, stack: ExitStack, *, on_disk: bool
    ) -> None:
        self.max_bytes, self.stack = max_bytes, stack
        self.file = self.packed = stream if on_disk else self._copy(stream)
        self.gzipped = self.head(2) == _GZIP
        if self.gzipped:
            self.file.seek(0)
            try:
                with gzip.GzipFile(fileobj=self.file, mode="rb") as packed:
                    self.file = self._copy(packed)
            except (EOFError, zlib.error, gzip.BadGzipFile):
                raise BadFileError("the gzip data is cut short or damaged; copy it again") from None
        self.size = self.file.seek(0, os.SEEK_END)
        self.check_size(self.size)

    def check_size(self, size: int) -> None:
        if self.max_bytes is not None and size > self.max_bytes:
            raise FileTooLargeError(
                f"holds more than the limit of {self.max_bytes:,} bytes, unpacked; "
                "split it, or raise the limit"
            )

    def temporary_file(self) -> IO[bytes]:
        return self.stack.enter_context(tempfile.TemporaryFile())

    def _copy(self, stream: IO[bytes] | gzip.GzipFile) -> IO[bytes]:
        target = self.temporary_file()
        while block := stream.read(BLOCK_BYTES):
            self.check_size(target.tell() + len(block))
            target.write(block)
        return target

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


def open_source(path: Path | IO[bytes], max_bytes: int | None, stack: ExitStack) -> Source:
    if not isinstance(path, Path):
        return Source(path, max_bytes, stack, on_disk=True)
    try:
        file = stack.enter_context(path.open("rb"))
    except FileNotFoundError:
        raise BadFileError("no such file; check the path") from None
    except IsADirectoryError:
        raise BadFileError("is a folder; name a file in it") from None
    except OSError as error:
        raise BadFileError(f"cannot be opened ({error.strerror}); check the path") from None
    return Source(file, max_bytes, stack, on_disk=path.is_file())
