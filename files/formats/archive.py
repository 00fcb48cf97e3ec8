"""Finds the table in a zip or tar archive."""

import errno
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from itertools import islice
from lzma import LZMAError
from typing import IO, Any, NamedTuple

from freshrank.files.formats.json_records import is_record
from freshrank.files.formats.source import BLOCK_BYTES, Source
from freshrank.files.report import BadFileError, FileTooLargeError, Report, listing, printable

MAX_MEMBERS = 1000
MAX_BYTES = 4 << 30
# Only this many are looked into: those with likely names, and then the largest.
MAX_CANDIDATES = 30
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.[^/.]|readme|licen[cs]e)", re.IGNORECASE)
_EVENTS = re.compile(r"rating|inter|order|event|transaction|purchase|\.data$", re.IGNORECASE)
_ITEMS = re.compile(r"item|product|movie|catalog|feed|article|book", re.IGNORECASE)
_DAMAGE = zipfile.BadZipFile, tarfile.TarError, zlib.error, LZMAError, EOFError, NotImplementedError

# How well a file fits: whether it has a header, and how much it tells. Raises `BadFileError`.
Fit = Callable[[Source], tuple[bool, int]]


class Member(NamedTuple):
    name: str
    size: int
    open: Callable[[], Any]


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, OSError, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise  # the disk is at fault, not the archive
        raise BadFileError(
            f"the archive is damaged, or packed in a rare way ({printable(str(error))}); unpack it"
        ) from None


def _members(source: Source) -> list[Member]:
    if source.container() == "zip":
        zipped = source.stack.enter_context(source.zip())
        if any(info.flag_bits & 1 for info in zipped.infolist()):
            raise BadFileError("the archive needs a password; unpack it")
        found = [
            Member(i.filename, i.file_size, partial(zipped.open, i)) for i in zipped.infolist()
        ]
    else:
        source.file.seek(0)
        tar = source.stack.enter_context(tarfile.TarFile(fileobj=source.file))
        found = [
            Member(i.name if i.isfile() else "/", i.size, partial(tar.extractfile, i))
            for i in islice(tar, MAX_MEMBERS + 1)
        ]
    if len(found) > MAX_MEMBERS:
        raise FileTooLargeError(f"holds over {MAX_MEMBERS:,} files; unpack it, and give one")
    return [member for member in found if not member.name.endswith("/")]


class Archive:
    """Everything that is taken out of it, gzipped files' content too, counts towards one limit."""

    def __init__(self, source: Source) -> None:
        self._source, source.max_bytes = source, source.max_bytes or MAX_BYTES
        with _refusing_damage():
            self._members = _members(source)
        self._size = sum(member.size for member in self._members)
        self._source.check_size(self._size)
        self._whole: dict[Member, Source] = {}

    def _inner(self, stream: IO[bytes], *, on_disk: bool = False) -> Source:
        return Source(stream, self._source.max_bytes, self._source.stack, on_disk=on_disk)

    def _extract(self, member: Member) -> Source:
        if member not in self._whole:
            with _refusing_damage(), member.open() as stream:
                source = self._inner(stream)
            self._size += source.size - member.size
            self._source.check_size(self._size)
            if source.container() in ("zip", "tar"):
                raise BadFileError("is an archive inside an archive; unpack the outer one")
            self._whole[member] = source
        return self._whole[member]

    def _start(self, member: Member) -> Source:
        """Enough of a file to tell what it holds."""
        with _refusing_damage(), member.open() as stream:
            head = stream.read(2 * BLOCK_BYTES)
        if len(head) == member.size or b"\0" in head[:1000]:
            return self._extract(member)
        return self._inner(BytesIO(head[: head.rfind(b"\n") + 1] or head))

    def pick(self, asked: str | None, fit: Fit, catalogue: bool, report: Report) -> Source:
        """The file that was asked for, or else the one that fits best, with its other parts."""
        names = [member.name for member in self._members]
        if asked:
            named = [m for m in self._members if asked in (m.name, m.name.rpartition("/")[2])]
            if not named:
                raise BadFileError(
                    f"--member {asked!r} matches no file; choose from {listing(names)}"
                )
            parts = named[:1]
        else:
            parts = self._parts(self._best(fit, catalogue))
        others = (
            f", of {listing(names)}; --member chooses another" if len(names) > len(parts) else ""
        )
        report.note(f"Read {listing([part.name for part in parts])} from the archive{others}.")
        if len(parts) == 1:
            return self._extract(parts[0])
        report.note("Line numbers run on from one part to the next, without their headers.")
        return self._inner(self._joined(parts), on_disk=True)

    def _best(self, fit: Fit, catalogue: bool) -> Member:
        def hint(member: Member) -> int:
            name = member.name.rpartition("/")[2]
            kind = 1 if _EVENTS.search(name) else -1 if _ITEMS.search(name) else 0
            return -kind if catalogue else kind

        members = [member for member in self._members if not _NOT_DATA.search(member.name)]
        members.sort(key=lambda member: (-hint(member), -member.size))
        if not members:
            raise BadFileError("the archive holds no table; check the export that made it")
        ranks, causes = {}, []
        for member in members[:MAX_CANDIDATES]:
            try:
                named, told = fit(self._start(member))
                ranks[member] = named, hint(member), told, member.size
            except BadFileError as error:
                causes.append(f"{printable(member.name)} {error}")
        if not ranks:
            raise BadFileError(f"no file in the archive fits: {causes[0]}")
        return max(ranks, key=lambda member: ranks[member])

    def _parts(self, best: Member) -> list[Member]:
        """A long export is cut into files that differ only in a number, and start alike."""
        stem = re.sub("[0-9]+", "0", best.name)
        alike = [m for m in self._members if re.sub("[0-9]+", "0", m.name) == stem]
        if len(alike) == 1 or not (start := self._opening(best)):
            return [best]
        alike.sort(key=lambda member: (len(member.name), member.name))
        return [member for member in alike if self._opening(member) == start]

    def _opening(self, member: Member) -> bytes:
        """The header of a text file, or `{` for NDJSON. Empty if files like it cannot be joined."""
        source = self._extract(member)
        line = source.head(BLOCK_BYTES).partition(b"\n")[0]
        if source.container() != "text" or b"\0" in line or line.startswith(b"["):
            return b""
        if line.startswith(b"{"):
            return b"{" if is_record(line) else b""
        return line + b"\n"

    def _joined(self, parts: list[Member]) -> IO[bytes]:
        whole = self._source.temporary_file()
        for number, part in enumerate(parts):
            opening, file, block = self._opening(part), self._extract(part).file, b"\n"
            file.seek(len(opening) if number and opening != b"{" else 0)
            while more := file.read(BLOCK_BYTES):
                whole.write(block := more)
            whole.write(b"" if block.endswith(b"\n") else b"\n")
        return whole
