"""The boosted list, without what its caps leave out."""

import numpy as np

from freshrank.models.arrays import F32, I32, I64
from freshrank.models.jit import as_int, inner
from freshrank.models.online.tables import LiveModel
from freshrank.models.ranking.request import Request
from freshrank.store.live.cells import FULL
from freshrank.store.live.read.boosting import Boosted, drop, next_among
from freshrank.store.live.read.matching import Catalogue, holding, spread
from freshrank.store.records.attributes import MAX_ELEMENTS

# The columns of a table of caps.
COLUMN, MOST = range(2)
Counts = dict[tuple[int, int], int]  # how often each cap has let each cell be listed


@inner
def _rule_out_full(catalogue: Catalogue, caps: I64, counts: Counts, items: int, among: I64) -> None:
    cells = np.empty(len(counts), np.int64)
    for cap in range(len(caps)):
        full = 0
        for (own, cell), count in counts.items():
            if own == cap and count == caps[cap, MOST]:
                cells[full], full = cell, full + 1
        if full:
            held = holding(catalogue, caps[cap, COLUMN], cells[:full], items)
            for word in range(min(len(held), len(among))):
                among[word] &= ~held[word]


@inner
def capped(
    live: LiveModel, request: Request, start: Boosted, catalogue: Catalogue, caps: I64, length: int
) -> tuple[I32, F32]:
    """The first `length` items, and their own scores."""
    items, scores, count = np.empty(length, np.int32), np.empty(length, np.float32), 0
    among = np.full(start.boosts.bitmaps.shape[1], FULL)
    cells, sizes = np.empty((len(caps), MAX_ELEMENTS), np.int64), np.empty(len(caps), np.int64)
    counts = {(as_int(-1), as_int(0)): as_int(0)}
    passed, wanted = 0, max(start.settled, 1)
    while count < length:
        if passed and not start.whole:
            _rule_out_full(catalogue, caps, counts, as_int(start.profile.items), among)
        rows, own = next_among(live, request, start, among, wanted)
        if len(rows) == 0:
            break
        for n in range(len(rows)):
            row, admitted = as_int(rows[n]), True
            drop(among, row)
            for cap in range(len(caps)):
                sizes[cap] = spread(catalogue, caps[cap, COLUMN], row, cells[cap])
                for cell in cells[cap, : sizes[cap]]:
                    admitted &= counts.get((cap, cell), 0) < caps[cap, MOST]
            if not admitted:
                continue
            items[count], scores[count], count = row, own[n], count + 1
            if count == length:
                break
            for cap in range(len(caps)):
                for place in range(sizes[cap]):
                    cell, repeated = cells[cap, place], False
                    for earlier in cells[cap, :place]:
                        repeated |= earlier == cell
                    counts[cap, cell] = counts.get((cap, cell), 0) + (not repeated)
        wanted = 2 * max(length - count, wanted * (passed > 0))
        passed += 1
    return items[:count], scores[:count]
