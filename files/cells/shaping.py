"""What happens to a platform's cells before they are checked: inheriting, and falling back."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import ELSE, Broken, Chunk, Integers, Mask, present


def chain(chunk: Chunk, role: str) -> list[str]:
    """The roles of this one's columns, in the order in which they are tried."""
    return [name for name in chunk.cells if name.partition(ELSE)[0] == role]


def fall_back(chunk: Chunk) -> None:
    """Leaves each role with one column: in each row, the first that has a value."""
    for name in [name for name in chunk.cells if ELSE in name]:
        role, other = name.partition(ELSE)[0], chunk.cells.pop(name)
        if chunk.cells[role].null_count and other.null_count < len(other):
            chunk.cells[role] = pc.coalesce(chunk.text(role), other.cast(pa.string()))


def clear_blanks(chunk: Chunk, roles: Iterable[str], blanks: tuple[str, ...]) -> None:
    """Empties cells that hold no id, and drops the apostrophe that keeps digits text in Excel."""
    for name in (name for role in roles for name in chain(chunk, role)):
        cells = chunk.text(name)
        if pc.starts_with(cells, "'").true_count:
            cells = pc.replace_substring_regex(cells, r"^'([-+=@\d])", r"\1")
        empty = pc.is_in(cells, pa.array(["", *blanks]))
        chunk.cells[name] = pc.if_else(empty, None, cells) if empty.true_count else cells


def codes(cells: pa.Array) -> Integers:
    """A number for each cell, the same for equal cells, and -1 for an empty one."""
    return np.asarray(cells.dictionary_encode().indices.fill_null(-1)).astype(np.int64)


def first_given(cells: pa.Array, groups: Integers) -> Integers:
    """For each row, the first row of its group that has a value, or -1. Group -1 is no group."""
    given = np.flatnonzero(present(cells) & (groups >= 0))[::-1]
    first = np.full(groups.max() + 2, -1)
    first[groups[given]] = given
    return first[groups]


def inherit(chunk: Chunk, groups: Integers, roles: Iterable[str]) -> None:
    """An empty cell gets the first value that its group has."""
    for name in (name for role in roles for name in chain(chunk, role)):
        cells = chunk.cells[name]
        if 0 < cells.null_count < len(cells):
            borrow(chunk, name, np.where(present(cells), -1, first_given(cells, groups)))


def borrow(chunk: Chunk, name: str, sources: Integers) -> None:
    """An empty cell gets that of the row that `sources` names, unless that is -1."""
    if (sources >= 0).any():
        cells = chunk.cells[name]
        chunk.cells[name] = pc.coalesce(cells, cells.take(pa.array(sources, mask=sources < 0)))


def row_above(continues: Mask) -> Integers:
    """For each row that continues another, the nearest row above that does not; else -1."""
    heads = np.maximum.accumulate(np.where(continues, -1, np.arange(len(continues))))
    return np.where(continues, heads, -1)


def joined(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    cells = {name: pa.concat_arrays([c.text(name) for c in chunks]) for name in chunks[0].cells}
    broken = sum((chunk.broken for chunk in chunks), Broken())
    whole = Chunk(np.concatenate([chunk.lines for chunk in chunks]), cells, broken)
    for name in {name for chunk in chunks for name in chunk.misfits}:
        masks = [chunk.misfits.get(name, np.zeros(len(chunk), bool)) for chunk in chunks]
        whole.misfits[name] = np.concatenate(masks)
    return whole


def windows(chunks: Iterable[Chunk], rows: int) -> Iterator[Chunk]:
    """Joins chunks up to about this many rows, so that rows that belong together meet."""
    held: list[Chunk] = []
    size = 0
    for chunk in chunks:
        if held and (chunk.bad.any() or held[0].bad.any() or size >= rows):
            yield joined(held)
            held, size = [], 0
        held.append(chunk)
        size += len(chunk) + len(chunk.broken)
    if held:
        yield joined(held)
