"""Decodes a text file into blocks of UTF-8."""

import codecs
import math
import re
from collections.abc import Iterator

import numpy as np
from charset_normalizer import from_bytes

from freshrank.files.formats.source import BLOCK_BYTES, Source
from freshrank.files.options import CatalogueOptions, ReadOptions
from freshrank.files.report import BadFileError, Report

MAX_ROW_BYTES = 4 << 20
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1a]")
# What charset-normalizer may choose from, each with what is added to its measure of how messy the
# text reads. With every code page to choose from, it misread 154 of 202 short synthetic files in
# Windows-1252, and 37 of 662 in UTF-8.
_PRIOR = {"ascii": 0, "utf_8": 0, "utf_16": 0, "utf_32": 0, "utf_16_le": 2, "utf_16_be": 2}
# With "surrogateescape", a byte that is not UTF-8 decodes to U+DC00 plus that byte.
_STRAY = re.compile("[\udc80-\udcff]+")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Western words have an accent here and there. Other scripts give long runs of such bytes.
_FOREIGN_RUN = 4
_NOT_ASCII = re.compile("[^\0-\x7f]+")
# Unused or rare in Windows-1252, and among the commonest first bytes in Shift JIS.
_NOT_WESTERN = re.compile("[\udc81\udc83\udc88\udc8d\udc8f\udc90\udc9d]")


def count_lines(block: bytes) -> int:
    """The number of line ends: LF, CRLF or CR."""
    data = np.frombuffer(block, np.uint8)
    ends = data == ord("\n")
    if b"\r" in block:
        ends |= (data == ord("\r")) & ~np.append(ends[1:], False)
    return int(np.count_nonzero(ends))


class Text:
    """A text file in any encoding.

    Unless one is named, bytes that are not UTF-8 count as Windows-1252. A file that two programs
    have added rows to may hold both.
    """

    def __init__(self, source: Source, options: ReadOptions, report: Report) -> None:
        self._source, self._report = source, report
        named = options.encoding and _known(options.encoding)
        if named and not isinstance(options, CatalogueOptions):
            found: str | None = named
        else:
            found = _detect(_sample(source), named)
        self._encoding = report.encoding = found or "utf-8"
        self._lenient = found is None
        head = source.head(4096)
        if self._encoding == "utf-8" and len(_CONTROL.findall(head)) > len(head) / 25:
            raise BadFileError("holds binary data; use CSV, TSV, JSON, NDJSON, Parquet or xlsx")

    def fraction_read(self) -> float:
        return self._source.file.tell() / self._source.size

    def blocks(self) -> Iterator[bytes]:
        """The text from its start, without its byte-order mark."""
        errors = "surrogateescape" if self._lenient else "strict"
        decoder = codecs.getincrementaldecoder(self._encoding)(errors)
        file, line = self._source.file, 1
        file.seek(0)
        while True:
            first, raw = file.tell() == 0, file.read(BLOCK_BYTES)
            try:
                if self._encoding == "utf-8" and raw.isascii() and not decoder.getstate()[0]:
                    block = raw
                else:
                    text = decoder.decode(raw, final=not raw)
                    block = self._encode(text.lstrip("\ufeff") if first else text, line)
            except UnicodeError as error:
                if isinstance(error, UnicodeDecodeError):
                    line += error.object[: error.start].decode(self._encoding, "ignore").count("\n")
                raise BadFileError(
                    f"line {line} is not {self._encoding} text; name its encoding with --encoding"
                ) from None
            yield block
            if not raw:
                return
            line += count_lines(block)

    def line_blocks(self) -> Iterator[tuple[int, bytes]]:
        """Blocks of whole lines, each with the number of its first line."""
        line, rest = 1, b""
        for block in self.blocks():
            block = rest + block
            # A CR at the very end may be half of a CRLF.
            end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
            block, rest = block[:end], block[end:]
            if block:
                yield line, block
                line += count_lines(block)
            if len(rest) > MAX_ROW_BYTES:
                raise BadFileError(f"line {line} is over {MAX_ROW_BYTES:,} bytes long; shorten it")
        if rest:
            yield line, rest + b"\n"

    def _encode(self, text: str, line: int) -> bytes:
        try:
            return text.encode()
        except UnicodeEncodeError:
            if not self._lenient:
                raise
        runs = list(filter(_STRAY.search, _NOT_ASCII.findall(text)))
        foreign = list(filter(_is_foreign, runs))
        if sum(map(len, foreign)) * 4 > sum(map(len, runs)):
            line += text.count("\n", 0, text.index(foreign[0]))
            raise BadFileError(
                f"line {line} is neither UTF-8 nor Windows-1252 text; save the file as UTF-8, "
                "or name its encoding, such as --encoding cp1251 or --encoding shift_jis"
            )
        if self._report.encoding == "utf-8":
            self._report.encoding = "windows-1252"
            line += text.count("\n", 0, text.index(runs[0]))
            self._report.note(
                f"Bytes that are not UTF-8, first on line {line}, were read as Windows-1252; "
                "if letters look wrong, give --encoding."
            )
        for stray in set("".join(runs)):
            text = text.replace(stray, _WESTERN.get(ord(stray), stray))
        return text.encode()


def _sample(source: Source) -> bytes:
    """The first block that is more than ASCII, up to the end of a character."""
    source.file.seek(0)
    while block := source.file.read(BLOCK_BYTES):
        if b"\0" in block[:1000]:  # UTF-16 or UTF-32
            block += source.file.readline(MAX_ROW_BYTES)
            return block + source.file.read(-len(block) % 4)
        if not block.isascii():
            return block + source.file.readline(MAX_ROW_BYTES)
    return b""


def _detect(sample: bytes, offered: str | None) -> str | None:
    """UTF-16 or UTF-32, or else the offered encoding if the text needs it and fits it."""
    matches = from_bytes(
        sample, threshold=math.inf, cp_isolation=list(_PRIOR), preemptive_behaviour=False
    )
    best = min(matches, key=lambda match: match.chaos + _PRIOR[match.encoding], default=None)
    if best and best.encoding in ("ascii", "utf_8"):
        return None
    if best and b"\0" in sample[:1000]:
        return _known(best.encoding)
    return offered if offered and "\ufffd" not in sample.decode(offered, "replace") else None


def _is_foreign(run: str) -> bool:
    size = len(run.encode(errors="surrogateescape"))
    return size >= _FOREIGN_RUN or bool(_NOT_WESTERN.search(run))


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding)  # Also refuses codecs that are not text encodings, such as zlib.
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        name = None
    if name is None or name in ("idna", "punycode", "unicode-escape", "raw-unicode-escape"):
        raise BadFileError(f"--encoding {encoding!r} is not known; try utf-8, utf-16 or cp1252")
    return name
