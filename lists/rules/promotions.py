"""A steered page: the capped list, with the places that promotions claim given to their matches."""

import numpy as np

from freshrank.lists.rules.boosting import Boosted, Boosts, boosted_start, drop, has, next_among
from freshrank.lists.rules.caps import capped
from freshrank.models.arrays import F32, F64, I32, I64, U8
from freshrank.models.kernels.jit import as_int, inner, kernel
from freshrank.models.online.atomics import begin_read
from freshrank.models.online.pinning import unpin
from freshrank.models.online.tables import NONE, TREND_VERSION, LiveModel
from freshrank.models.ranking.pipeline import stands
from freshrank.models.ranking.request import Request
from freshrank.store.live.cells import FULL
from freshrank.store.live.read.attributes import Catalogue

# Under caps, a list's start is longer by one item in this many.
_SPARE_FOR_CAPS = 5
# The rows of the two tables of a page.
ITEM, PROMOTION = SCORE, OWN_SCORE = range(2)


@inner
def _promoted(
    live: LiveModel,
    request: Request,
    start: Boosted,
    usual: tuple[I32, F32],
    matches: I64,
    turns: I64,
) -> tuple[I32, F32, int]:
    """The list up to the end of the page, and its length.

    `turns` are places and the promotions that claim them, in order.
    """
    end, rules = request.offset + request.k, len(matches)
    listed, scores = np.empty((2, end), np.int32), np.empty((2, end), np.float32)
    unlisted, among = np.full(matches.shape[1], FULL), np.empty(matches.shape[1], np.int64)
    # A queue of items for each promotion, and last the usual ones.
    queues = [(usual[0][:0], usual[1][:0]) for _ in range(rules)]
    queues.append(usual)
    heads, batches = np.zeros(rules + 1, np.int64), np.zeros(rules, np.int64)
    for turn in range(len(turns)):
        batches[turns[turn, 1]] += 1
    count = turn = 0
    while count < end:
        while turn < len(turns) and turns[turn, 0] <= count:
            turn += 1
        rule = rules
        if turn < len(turns) and turns[turn, 0] == count + 1:
            rule, turn = turns[turn, 1], turn + 1
        items, own = queues[rule]
        while heads[rule] < len(items) and not has(unlisted, as_int(items[heads[rule]])):
            heads[rule] += 1
        if heads[rule] == len(items) and rule < rules and batches[rule]:
            for word in range(len(unlisted)):
                among[word] = matches[rule, word] & unlisted[word]
            items, own = queues[rule] = next_among(live, request, start, among, batches[rule])
            heads[rule], batches[rule] = 0, min(2 * batches[rule], end) if len(items) else 0
        if heads[rule] < len(items):
            listed[ITEM, count], scores[OWN_SCORE, count] = items[heads[rule]], own[heads[rule]]
            listed[PROMOTION, count] = rule if rule < rules else NONE
            # Each place keeps the score that it had in the plain list, so scores never rise.
            scores[SCORE, count] = start.plain_scores[min(count, len(start.items) - 1)]
            drop(unlisted, as_int(listed[ITEM, count]))
            count += 1
        elif rule == rules:
            break
    return listed, scores, count


@kernel
def steered_page(
    pinned: U8,
    request: Request,
    catalogue: Catalogue,
    bitmaps: I64,
    factors: F64,
    pairs: I64,
    caps: int,
    unknown: int,
) -> tuple[I32, F32, int]:
    """`bitmaps` are the boosts', then the promotions'. `pairs` are the caps, then the turns."""
    live, end, tries = unpin(pinned), request.offset + request.k, 0
    boosts, length = Boosts(bitmaps[: len(factors)], factors), end
    length += end // _SPARE_FOR_CAPS if caps else 0
    while True:
        version, tries = begin_read(live.ledger.counters, TREND_VERSION), tries + 1
        start = boosted_start(live, request, boosts, unknown, length)
        usual = capped(live, request, start, catalogue, pairs[:caps], end)
        page = _promoted(live, request, start, usual, bitmaps[len(factors) :], pairs[caps:])
        if stands(live, version, tries):
            return page
