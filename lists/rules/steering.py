"""Boosts, caps and promotions, applied exactly to a list that is too long to make in full."""

from collections.abc import Sequence

import numpy as np

from freshrank.lists.requests.filters import Filter, passes_unknown
from freshrank.lists.requests.rules import Rules
from freshrank.lists.rules.bitmaps import bitmap_of
from freshrank.lists.rules.boosting import has
from freshrank.lists.rules.promotions import ITEM, OWN_SCORE, SCORE, steered_page
from freshrank.models.arrays import F32, I32, I64
from freshrank.models.online.tables import ITEMS, NONE
from freshrank.models.ranking.request import Request
from freshrank.store.live.cells import LANES
from freshrank.store.live.read.attributes import catalogue_of, column_of
from freshrank.store.live.state import State


def _bitmaps(state: State, filters: Sequence[Filter], unknown: Sequence[str]) -> I64:
    """A row for each filter. The bits of unknown candidates count back from its end."""
    found = [bitmap_of(state, where) for where in filters]
    words = state.count(ITEMS) // LANES + 1 + -(-len(unknown) // LANES)
    table = np.zeros((len(found), words), np.int64)
    for n, bitmap in enumerate(found):
        table[n, : len(bitmap)] = bitmap
        if unknown:
            passes = [passes_unknown(filters[n].condition, item) for item in unknown]
            packed = np.packbits(passes)[::-1]
            table[n].view(np.uint8)[-len(packed) :] = packed
    return table


class Steering:
    """One list. `unknown` are candidates that nothing is known of: the nth has the row −1 − n."""

    def __init__(
        self, state: State, rules: Rules, request: Request, unknown: Sequence[str] = ()
    ) -> None:
        boosts, promotions = rules.boost or (), rules.promote or ()
        end = request.offset + request.k
        bitmaps = _bitmaps(state, [rule.where for rule in (*boosts, *promotions)], unknown)
        factors = np.array([rule.by for rule in boosts], np.float64)
        caps = [(column_of(state, name), most) for name, most in (rules.at_most or {}).items()]
        turns = {(p, n) for n, rule in enumerate(promotions) for p in rule.places if p <= end}
        pairs = np.array(caps + sorted(turns), np.int64).reshape(-1, 2)
        self._boosts = bitmaps[: len(boosts)]
        self._arguments = (state.pinned, request, catalogue_of(state), bitmaps, factors, pairs)
        self._counts, self._offset = (len(caps), len(unknown)), request.offset

    def page(self) -> tuple[I32, F32]:
        listed, scores, end = steered_page(*self._arguments, *self._counts)
        self._listed, self._scores = listed[:, self._offset : end], scores[:, self._offset : end]
        return self._listed[ITEM], self._scores[SCORE]

    def explain(self) -> tuple[list[float], list[list[str]]]:
        """For each item of the page: its own score, and the rules that moved it."""
        moves = [
            [f"boost[{n}]" for n, bitmap in enumerate(self._boosts) if has(bitmap, row)]
            + [f"promote[{promotion}]"] * (promotion != NONE)
            for row, promotion in self._listed.T.tolist()
        ]
        return self._scores[OWN_SCORE].tolist(), moves
