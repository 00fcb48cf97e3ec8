"""Checks of single columns: ids, numbers, and anything that has few distinct values."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import Chunk, Mask, present, truth
from freshrank.files.report import Report

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([,. '])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# A minus before or after the number, or an accountant's brackets.
NEGATIVE = r"^\s*'?[-−–(]\s*[0.,]*[1-9]|[1-9][0-9.,]*-\s*$"
TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), False
)
LIST = re.compile(r"""\[\s*(["'0-9\[{\]]|null|true|false).*(?<=\])""", re.DOTALL)
_QUOTED = r"""'([^'\\]*)'|"([^"\\]*)\""""
# A list as Python prints it, which is what pandas writes into a CSV file.
_PRINTED_LIST = re.compile(rf"\[(?:(?:{_QUOTED}),?\s*)+\]")

# Gives the numbers in these texts of a chunk's field, and refuses the rows that have other things.
Parse = Callable[[Chunk, str, pa.Array], pa.Array]

_decode_list = msgspec.json.Decoder(list[str | int]).decode


class CellError(ValueError):
    """Why a cell cannot be used, worded to follow its value."""


def text(chunk: Chunk, field: str, max_bytes: int, *, keep_empty: bool = False) -> pa.Array:
    """A column as text of at most `max_bytes`. Empty text becomes null."""
    cells = chunk.text(field)
    if cells.null_count == len(cells):
        return cells
    lengths = pc.binary_length(cells)
    chunk.refuse(truth(pc.greater(lengths, max_bytes)), field, f"is over {max_bytes:,} bytes long")
    empty = pc.equal(lengths, 0)
    return pc.if_else(empty, None, cells) if empty.true_count and not keep_empty else cells


def note_rewritten_ids(ids: pa.Array, field: str, report: Report) -> None:
    if pc.match_substring_regex(ids[:100], r"^\d+\.0$|^\d\.\d+[eE]\+\d+$").true_count:
        report.note(
            f"Some {field} ids look like numbers that a spreadsheet rewrote (12.0, "
            "1.2E+12). Ids are text, so 12.0 is not 12."
        )


def convert(
    chunk: Chunk, field: str, cells: pa.Array, parse: Callable[[str], Any], kind: pa.DataType
) -> pa.Array:
    """Parses each distinct text once. Rows for which `parse` raises `CellError` are refused."""
    encoded = cells.dictionary_encode()
    values, causes = [], {}
    for index, cell in enumerate(encoded.dictionary.to_pylist()):
        try:
            values.append(parse(cell))
        except CellError as error:
            values.append(None)
            causes[index] = str(error)
    if causes:
        why = pa.array(map(causes.get, range(len(values))), pa.string()).take(encoded.indices)
        chunk.refuse(present(why), field, why)
    return pa.array(values, kind).take(encoded.indices)


def parse_list(cell: str) -> list[str] | None:
    """A list of texts in brackets, or None if the cell is no such list."""
    if not cell.startswith("["):
        return None
    try:
        return list(map(str, _decode_list(cell)))
    except msgspec.MsgspecError:
        if _PRINTED_LIST.fullmatch(cell):
            return [single or double for single, double in re.findall(_QUOTED, cell)]
        return None


def parse_number(cell: str) -> float | None:
    """A number with a decimal point or comma, and perhaps marks between thousands."""
    if _NUMBER.fullmatch(cell):
        return float(cell)
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    if not cell:
        return None
    if _EITHER.fullmatch(cell):
        raise CellError("may have a decimal comma or a thousands comma; write it with a point")
    if grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        raise CellError("is not a number")
    return float(cell)


def parse_numbers(chunk: Chunk, field: str, cells: pa.Array) -> pa.Array:
    return convert(chunk, field, cells, parse_number, pa.float64())


def _parsed(chunk: Chunk, field: str, parse: Parse) -> pa.Array:
    cells = chunk.get(field)
    try:
        return cells.cast(pa.float64(), safe=False)
    except pa.ArrowInvalid:
        return parse(chunk, field, cells)


def numbers(
    chunk: Chunk, field: str, least: float, most: float, parse: Parse = parse_numbers
) -> pa.Array:
    if field not in chunk.cells:
        return pa.nulls(len(chunk), pa.float64())
    found = _parsed(chunk, field, parse)
    usable = truth(pc.and_(pc.greater_equal(found, least), pc.less_equal(found, most)))
    bounds = f"within ±{most:,.0f}" if least else f"from 0 to {most:,.0f}"
    chunk.refuse(present(found) & ~usable, field, f"is not a number {bounds}")
    return found


def quantities(chunk: Chunk) -> tuple[pa.Array, Mask]:
    """The quantities that are numbers, and which rows have a negative one, however it is spelt."""
    if "quantity" not in chunk.cells:
        return pa.nulls(len(chunk), pa.float64()), np.zeros(len(chunk), bool)
    found = _parsed(Chunk(chunk.lines, chunk.cells), "quantity", parse_numbers)
    negative = truth(pc.less(found, 0))
    if found.null_count > chunk.cells["quantity"].null_count:
        negative = negative | truth(pc.match_substring_regex(chunk.text("quantity"), NEGATIVE))
    return found, negative
