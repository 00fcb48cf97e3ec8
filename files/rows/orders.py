"""Order lines: what they inherit from their order, and which of them count."""

import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import shaping
from freshrank.files.cells.table import Broken, Chunk, Mask, present, truth, where
from freshrank.files.cells.values import TRUTH
from freshrank.files.columns.names import plain, word
from freshrank.files.platforms.platform import REMOVED, TEST, TEST_PAYMENT, TIPS, UNDONE, Platform
from freshrank.files.report import MAX_LISTED, Report, listing
from freshrank.models.arrays import F64

# The lines of an order need not follow each other, so long as they are about this near.
WINDOW_ROWS = 250_000
_OF_THE_ORDER = (
    "user",
    "visitor",
    "timestamp",
    "time of day",
    "status",
    "cancelled",
    "test",
    "payment",
)
_LONGEST_ORDER = 10_000
_CHANGED_BY = ("quantity kept", "quantity refunded", "quantity cancelled")
_ANY_ORDER_HAS = ("basket", "user", "visitor", "timestamp")


def whole_orders(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Chunks of lines in which each has what its order's first line says."""
    last = None  # the row above the chunk, whose order may go on in it
    for chunk in chunks:
        if "basket" not in chunk.cells or not len(chunk):
            yield chunk
            continue
        lines = shaping.joined([last, chunk]) if last else chunk
        if lines.cells["basket"].null_count:
            # Some exports leave even the order's number out of its later lines.
            heads = np.any([present(lines.get(role)) for role in _ANY_ORDER_HAS], axis=0)
            shaping.borrow(lines, "basket", shaping.row_above(~heads))
        shaping.inherit(lines, shaping.codes(lines.cells["basket"]), _OF_THE_ORDER)
        chunk.cells = {name: cells[-len(chunk) :] for name, cells in lines.cells.items()}
        last = Chunk(chunk.lines[-1:], {name: cells[-1:] for name, cells in chunk.cells.items()})
        yield chunk


def unsplit(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Moves each chunk's last order into the next one, where it may go on."""
    held: list[Chunk] = []
    for chunk in chunks:
        if "basket" not in chunk.cells or chunk.bad.any() or not len(chunk):
            yield from (*held, chunk)
            held = []
            continue
        lines = shaping.joined([*held, chunk])
        baskets = shaping.codes(lines.cells["basket"][-_LONGEST_ORDER:])
        start = len(lines) - int(np.argmax(np.r_[baskets[::-1] != baskets[-1], True]))
        held = [_part(lines, slice(start, None), Broken())]
        yield _part(lines, slice(start), lines.broken)
    yield from held


def _part(chunk: Chunk, rows: slice, broken: Broken) -> Chunk:
    part = Chunk(chunk.lines[rows], {name: c[rows] for name, c in chunk.cells.items()}, broken)
    part.misfits = {name: mask[rows] for name, mask in chunk.misfits.items()}
    return part


def tips(chunk: Chunk, columns: dict[str, str]) -> Mask:
    """The lines that have no SKU, and whose name is that of a tip."""
    found, wanting = np.zeros(len(chunk), bool), np.ones(len(chunk), bool)
    for role in shaping.chain(chunk, "item"):
        if wanting.any() and word(columns.get(role, "")).endswith(("name", "title", "description")):
            found |= wanting & _names_tip(chunk, role)
        wanting &= ~present(chunk.cells[role])
    if "line name" in chunk.cells:
        found |= _names_tip(chunk, "line name") & ~where(chunk.text("line sku"), bool)
    return found & ~where(chunk.text("shipped"), _truth) if found.any() else found


def _names_tip(chunk: Chunk, role: str) -> Mask:
    return truth(pc.is_in(pc.utf8_lower(chunk.text(role)), pa.array(TIPS)))


def _truth(cell: str) -> bool | None:
    return TRUTH.get(cell.lower())


def share_kept(chunk: Chunk, amount: Callable[[str], F64], quantity: F64) -> F64:
    """How much of each line was not refunded or removed since it was ordered."""
    if chunk.cells.keys().isdisjoint(_CHANGED_BY):
        return np.ones(len(chunk))
    kept, *gone = map(amount, _CHANGED_BY)
    kept = np.fmin(kept, quantity - np.nansum(gone, axis=0))
    share = np.ones(len(chunk))
    np.divide(kept.clip(0), quantity, out=share, where=quantity > 0)
    return share


class Statuses:
    """Tells the lines that do not count, and remembers the statuses of those that do."""

    def __init__(self, platform: Platform) -> None:
        self._reasons = UNDONE | platform.undone
        self._counted: dict[str, None] = {}

    def undone(self, chunk: Chunk, quantity: F64, kept: F64) -> dict[str, Mask]:
        """The rows that each reason applies to. A row may have several."""
        found: dict[str, Mask] = {}
        nothing = np.zeros(len(chunk), bool)
        if "status" in chunk.cells:
            statuses, by_reason = chunk.text("status"), dict[str, list[str]]()
            for status in pc.unique(statuses.drop_null()).to_pylist():
                if reason := self._reasons.get(plain(status).removeprefix("wc")):
                    by_reason.setdefault(reason, []).append(status)
                elif status and len(self._counted) <= MAX_LISTED:
                    self._counted[status] = None
            found = {why: truth(pc.is_in(statuses, pa.array(s))) for why, s in by_reason.items()}

        def add(reason: str, role: str, test: Callable[[str], object]) -> None:
            if role in chunk.cells:
                found[reason] = found.get(reason, nothing) | where(chunk.text(role), test)

        add("cancelled", "cancelled", bool)
        add(TEST, "test", _truth)
        add(TEST, "payment", re.compile(TEST_PAYMENT).search)
        add("removed", "line status", lambda cell: plain(cell) in (*REMOVED, *UNDONE))
        found["removed"] = found.get("removed", nothing) | (kept == 0)
        return found | {"with quantity 0": quantity == 0}

    def finish(self, report: Report) -> None:
        if self._counted:
            report.note(f"Orders of these statuses count: {listing(list(self._counted))}.")
