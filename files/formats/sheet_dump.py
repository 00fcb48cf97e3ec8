"""A program that turns the workbook on standard input into frames of text on standard output.

calamine holds a whole sheet, empty cells included, and aborts when memory runs out. So it runs
here, under a memory limit, where a stray cell at XFD1048576 cannot take the service down.
A frame is a four-byte length and the MessagePack of (sheet name, first row number, columns).
"""

import contextlib
import gc
import resource
import sys
from itertools import islice
from typing import Any

import msgspec
from python_calamine import CalamineWorkbook, SheetTypeEnum

FRAME_CELLS = 100_000
MIN_FRAME_ROWS = 256


def _text(cell: Any) -> str:
    if type(cell) is float and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return str(cell)


def main(max_memory_bytes: int) -> None:
    gc.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(ValueError, OSError):  # macOS has no such limit.
        resource.setrlimit(resource.RLIMIT_AS, (max_memory_bytes, max_memory_bytes))
    workbook = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    for about in workbook.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = workbook.get_sheet_by_name(about.name)
        if sheet.start is None:
            continue
        # Rows come from the sheet's first row, but columns from the first one that is used.
        rows, line = sheet.iter_rows(), 1
        while frame := list(islice(rows, max(MIN_FRAME_ROWS, FRAME_CELLS // sheet.width))):
            columns = [
                [cell if type(cell) is str else _text(cell) for cell in column]
                for column in zip(*frame, strict=True)
            ]
            packed = msgspec.msgpack.encode((about.name, line, columns))
            sys.stdout.buffer.write(len(packed).to_bytes(4) + packed)
            line += len(frame)


if __name__ == "__main__":
    main(int(sys.argv[1]))
