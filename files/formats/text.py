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
# The encodings that a file may have unasked, each with what is added to the library's measure of
# how messy it reads. With every code page and no prior, charset-normalizer misread 154 of 202
# short synthetic files in Windows-1252, and 37 of 662 in UTF-8.
_PRIOR = {
    "ascii": 0,
    "utf_8": 0,
    "cp1252": 1,
    "utf_16": 0,
    "utf_32": 0,
    "utf_16_le": 2,
    "utf_16_be": 2,
}
_WESTERN = "windows-1252"
_HIGH_BYTES = re.compile(rb"[\x80-\xff]+")
# Western words have an accent here and there, where other scripts give long runs of such bytes.
# Then come the commonest first bytes of Shift JIS, and what is left of UTF-8 in a damaged file.
_NOT_WESTERN = re.compile(rb"....|[\x83\x88]|\xc3[\x80-\xbf]|\xe2\x80")


def count_lines(block: bytes) -> int:
    """The number of line ends: LF, CRLF or CR."""
    data = np.frombuffer(block, np.uint8)
    ends = data == ord("\n")
    if b"\r" in block:
        ends |= (data == ord("\r")) & ~np.append(ends[1:], False)
    return int(np.count_nonzero(ends))


class Text:
    """A text file in any encoding."""

    def __init__(self, source: Source, options: ReadOptions, report: Report) -> None:
        self._source, named = source, options.encoding and _known(options.encoding)
        if named and not isinstance(options, CatalogueOptions):
            self._encoding = named
        else:
            self._encoding = _detect(_sample(source), named)
        report.encoding = self._encoding
        if self._encoding == _WESTERN:
            report.note("It was read as Windows-1252; if letters look wrong, give --encoding.")
        head = source.head(4096)
        if self._encoding in ("utf-8", _WESTERN) and len(_CONTROL.findall(head)) > len(head) / 25:
            raise BadFileError("holds binary data; use CSV, TSV, JSON, NDJSON, Parquet or xlsx")

    def fraction_read(self) -> float:
        return self._source.file.tell() / self._source.size

    def blocks(self) -> Iterator[bytes]:
        """The text from its start, without its byte-order mark."""
        decoder = codecs.getincrementaldecoder(self._encoding)()
        file, line = self._source.file, 1
        file.seek(0)
        while True:
            first, raw = file.tell() == 0, file.read(BLOCK_BYTES)
            try:
                if self._encoding == "utf-8" and raw.isascii() and not decoder.getstate()[0]:
                    block = raw
                else:
                    text = decoder.decode(raw, final=not raw)
                    block = (text.lstrip("\ufeff") if first else text).encode()
            except UnicodeError as error:
                if isinstance(error, UnicodeDecodeError):
                    line += error.object[: error.start].decode(self._encoding, "ignore").count("\n")
                raise BadFileError(
                    f"line {line} is not {self._encoding} text; save the file as UTF-8, or name "
                    "its encoding, such as --encoding cp1251 or --encoding shift_jis"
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


def _detect(sample: bytes, offered: str | None) -> str:
    """Unicode, or else the encoding that is offered, or else Windows-1252, where each fits."""
    matches = from_bytes(
        sample, threshold=math.inf, cp_isolation=list(_PRIOR), preemptive_behaviour=False
    )
    best = min(matches, key=lambda match: match.chaos + _PRIOR[match.encoding], default=None)
    if best and (best.encoding in ("ascii", "utf_8") or b"\0" in sample[:1000]):
        return "utf-8" if best.encoding == "ascii" else _known(best.encoding)
    if offered and "\ufffd" not in sample.decode(offered, "replace"):
        return offered
    runs = _HIGH_BYTES.findall(sample)
    foreign = sum(map(len, filter(_NOT_WESTERN.search, runs))) * 4 > sum(map(len, runs))
    return "utf-8" if foreign else _WESTERN  # as UTF-8 it is refused, at its first wrong line


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding)  # Also refuses codecs that are not text encodings, such as zlib.
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        name = None
    if name is None or name in ("idna", "punycode", "unicode-escape", "raw-unicode-escape"):
        raise BadFileError(f"--encoding {encoding!r} is not known; try utf-8, utf-16 or cp1252")
    return name
