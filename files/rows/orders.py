"""Order lines: what they inherit from their order, and which of them count."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import shaping
from freshrank.files.cells.table import Chunk, Mask, present, truth
from freshrank.files.columns.names import plain
from freshrank.files.platforms.platform import UNDONE, Platform
from freshrank.files.report import MAX_LISTED, Report, listing

# The lines of an order need not follow each other, so long as they are about this near.
WINDOW_ROWS = 250_000
_OF_THE_ORDER = ("user", "visitor", "timestamp", "time of day", "status", "cancelled")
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


class Statuses:
    """Tells the lines that do not count, and remembers the statuses of those that do."""

    def __init__(self, platform: Platform) -> None:
        self._reasons = UNDONE | dict.fromkeys(platform.unpaid, "unpaid")
        self._counted: dict[str, None] = {}

    def undone(self, chunk: Chunk, quantity: pa.Array) -> dict[str, Mask]:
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
        if "cancelled" in chunk.cells:
            dated = truth(pc.not_equal(chunk.text("cancelled"), ""))
            found["cancelled"] = found.get("cancelled", nothing) | dated
        return found | {"with quantity 0": truth(pc.equal(quantity, 0))}

    def finish(self, report: Report) -> None:
        if self._counted:
            report.note(f"Orders of these statuses count: {listing(list(self._counted))}.")
