"""The pairwise squared hinge of one list of scores: a user's items, or a query's rows.

    loss(s) = Σ over pairs (w, l) of max(0, 1 − s_w + s_l)²

A pair is active while its term is above zero. If entry j has `up` active partners that should
beat it and `down` that it should beat, then

    (Hv)_j = 2 ((up_j + down_j) v_j − Σ over j's active partners k of v_k)
    ∇_j    = (Hs)_j + 2 (up_j − down_j)
    loss   = Σ_j up_j + s_j (up_j − down_j + ∇_j / 2)

So all three come from sums over active partners. Explicit pairs are walked one by one
(Primal-CR, Algorithms 3 and 4). Pairs that levels imply are never listed: in order of score, the
partners above j lie in a prefix and those below it in a suffix (Primal-CR++, equation 15).
"""

from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F64, I32, I64
from freshrank.models.kernels.jit import borrowing, helper, inner, kernel

# Beyond either limit, a Fenwick tree replaces the table of prefix sums.
_TABLE_WIDTH = 32
_TABLE_CELLS = 1 << 16
_SORTED_RUN = 8
# _STEP[_TABLE_WIDTH + l − own] is 1 if own < l. Looking it up spares a branch.
_STEP = (np.arange(2 * _TABLE_WIDTH) > _TABLE_WIDTH).astype(np.float64)
# Unsigned indices spare Numba's test for negative ones.
_1, _2, _3 = np.arange(1, 4, dtype=np.uint64)

# Columns of `Pairs.sweep`. Row p describes a group's p-th lowest score: whose it is, its level,
# how many scores lie under it + 1, and how many at or under it − 1.
ENTRY, LEVEL, CEILING, FLOOR = range(4)


class Pairs(NamedTuple):
    """Many lists' pairs, and which of them were active when each list was last evaluated.

    A list is a run of groups, and a group is a run of entries in rising order of level. Levels
    count from 0 without gaps. Entries of one group with different levels form a pair.
    """

    groups: I64  # list → its first group
    starts: I64  # group → its first entry
    levels: I32
    pair_indptr: I64  # list → its first explicit pair
    explicit: I32  # winner and loser, counted from their list's first entry
    sweep: I32
    degrees: I32  # entry → its number of active partners
    active: I32  # explicit pair → 1 or 0


class Scratch(NamedTuple):
    """One thread's working memory."""

    sums: F64
    up: F64
    down: F64
    values: F64
    order: I32
    spare: I32


@kernel
def make_pairs(groups: I64, starts: I64, levels: I32, pair_indptr: I64, explicit: I32) -> Pairs:
    """Pairs that are ready for `evaluate`."""
    sweep = np.empty((len(levels), 4), np.int32)
    for group in range(len(starts) - 1):
        for entry in range(starts[group], starts[group + 1]):
            sweep[entry, ENTRY] = entry - starts[group]
    degrees, active = np.empty(len(levels), np.int32), np.empty(len(explicit), np.int32)
    return Pairs(groups, starts, levels, pair_indptr, explicit, sweep, degrees, active)


@helper
def longest_list(pairs: Pairs, start: int, stop: int) -> int:
    longest = 0
    for n in range(start, stop):
        longest = max(longest, pairs.starts[pairs.groups[n + 1]] - pairs.starts[pairs.groups[n]])
    return longest


@kernel
def make_scratch(longest: int) -> Scratch:
    """Working memory for lists of up to `longest` entries."""
    sums = np.empty(max(longest + 1, min(_TABLE_CELLS, (longest + 1) * _TABLE_WIDTH)))
    order, spare = np.empty(longest, np.int32), np.empty(longest, np.int32)
    return Scratch(sums, np.empty(longest), np.empty(longest), np.empty(longest), order, spare)


@kernel
def sort_by(keys: F64, order: I32, spare: I32, count: int) -> None:
    """Sort order[:count] by `keys`, stably. A merge sort that is quick on what is in order."""
    for p in range(count):
        moving, q = order[p], p
        while q % _SORTED_RUN and keys[order[q - 1]] > keys[moving]:
            order[q] = order[q - 1]
            q -= 1
        order[q] = moving
    width = _SORTED_RUN
    while width < count:
        for middle in range(width, count, 2 * width):
            if keys[order[middle - 1]] <= keys[order[middle]]:
                continue
            for p in range(middle - width, middle):
                spare[p] = order[p]
            left, right, stop = middle - width, middle, min(middle + width, count)
            while left < middle and right < stop:
                first, second = spare[left], order[right]
                swap = keys[second] < keys[first]
                order[left + right - middle] = second if swap else first
                left, right = left + 1 - swap, right + swap
            for p in range(left, middle):
                order[p + right - middle] = spare[p]
        width *= 2


@helper
def _table_width(depth: int) -> int:
    return depth // 4 * 4 + 4


@helper
def _sums_by_table(sweep: I32, depth: int, values: F64, table: F64, up: F64, down: F64) -> None:
    """table[p, l] sums the first p values of a level under l, so a sum is two look-ups.

    Four levels are filled at a time, with their running sums in registers.
    """
    count, width = len(sweep), _table_width(depth)
    for level in range(0, width, 4):
        s0 = s1 = s2 = s3 = 0.0
        table[level] = table[level + 1] = table[level + 2] = table[level + 3] = 0.0
        for p in range(count):
            value, step = values[p], np.uint64(_TABLE_WIDTH + level - sweep[p, LEVEL])
            s0, s1 = s0 + value * _STEP[step], s1 + value * _STEP[step + _1]
            s2, s3 = s2 + value * _STEP[step + _2], s3 + value * _STEP[step + _3]
            at = np.uint64((p + 1) * width + level)
            table[at], table[at + _1], table[at + _2], table[at + _3] = s0, s1, s2, s3
    for p in range(count):
        own, ceiling, floor = sweep[p, LEVEL], sweep[p, CEILING] * width, sweep[p, FLOOR] * width
        up[p] = table[np.uint64(ceiling + depth)] - table[np.uint64(ceiling + own + 1)]
        down[p] = table[np.uint64(count * width + own)] - table[np.uint64(floor + own)]


@helper
def _sums_by_tree(sweep: I32, depth: int, values: F64, tree: F64, up: F64, down: F64) -> None:
    """Algorithm 5's two sweeps, on a Fenwick tree over the levels."""
    count = len(sweep)
    for rising in (True, False):
        for node in range(depth + 1):
            tree[node] = 0.0
        added = 0
        for step in range(count):
            p = step if rising else count - 1 - step
            while added < (sweep[p, CEILING] if rising else count - sweep[p, FLOOR]):
                q = added if rising else count - 1 - added
                node = depth - sweep[q, LEVEL] if rising else sweep[q, LEVEL] + 1
                while node <= depth:
                    tree[node] += values[q]
                    node += node & -node
                added += 1
            total, node = 0.0, depth - 1 - sweep[p, LEVEL] if rising else sweep[p, LEVEL]
            while node:
                total += tree[node]
                node &= node - 1
            if rising:
                up[p] = total
            else:
                down[p] = total


@borrowing
@inner
def _partner_sums(sweep: I32, depth: int, values: F64, sums: F64, up: F64, down: F64) -> None:
    """Sum `values` over each entry's active partners above and below. All go by score order."""
    if depth < _TABLE_WIDTH and (len(sweep) + 1) * _table_width(depth) <= len(sums):
        _sums_by_table(sweep, depth, values, sums, up, down)
    else:
        _sums_by_tree(sweep, depth, values, sums, up, down)


@borrowing
@kernel
def evaluate(pairs: Pairs, index: int, scores: F64, gradient: F64, scratch: Scratch) -> float:
    """One list's loss. Writes its gradient, and notes the active pairs for `hessian_product`."""
    sums, up, down, values, order, spare = scratch
    first, loss = pairs.starts[pairs.groups[index]], 0.0
    for group in range(pairs.groups[index], pairs.groups[index + 1]):
        start, stop = pairs.starts[group], pairs.starts[group + 1]
        count, offset, depth = stop - start, start - first, pairs.levels[stop - 1] + 1
        sweep = pairs.sweep[start:stop]
        if depth == 1:
            for p in range(count):
                gradient[offset + p], pairs.degrees[start + p] = 0.0, 0
            continue
        for p in range(count):
            order[p] = offset + sweep[p, ENTRY]
        sort_by(scores, order, spare, count)
        # One comparison decides a pair for both its ends, so H stays symmetric under rounding.
        ceiling = floor = 0
        for p in range(count):
            score = scores[order[p]]
            while ceiling < count and scores[order[ceiling]] - score < 1.0:
                ceiling += 1
            while floor < count and score - scores[order[floor]] >= 1.0:
                floor += 1
            sweep[p, ENTRY], sweep[p, LEVEL] = order[p] - offset, pairs.levels[first + order[p]]
            sweep[p, CEILING], sweep[p, FLOOR], values[p] = ceiling, floor, 1.0
        _partner_sums(sweep, depth, values, sums, up, down)
        # Only differences count, and centred scores lose the fewest digits.
        centre = scores[order[count // 2]]
        for p in range(count):
            values[p] = scores[order[p]] - centre
            pairs.degrees[first + order[p]] = up[p] + down[p]
            gradient[order[p]] = 2.0 * (up[p] - down[p] + (up[p] + down[p]) * values[p])
            loss += up[p] + values[p] * (up[p] - down[p])
        _partner_sums(sweep, depth, values, sums, up, down)
        for p in range(count):
            gradient[order[p]] -= 2.0 * (up[p] + down[p])
            loss += 0.5 * values[p] * gradient[order[p]]
    for pair in range(pairs.pair_indptr[index], pairs.pair_indptr[index + 1]):
        winner, loser = pairs.explicit[pair, 0], pairs.explicit[pair, 1]
        slack = 1.0 - scores[winner] + scores[loser]
        pairs.active[pair] = slack > 0.0
        if slack > 0.0:
            loss += slack * slack
            gradient[winner] -= 2.0 * slack
            gradient[loser] += 2.0 * slack
            pairs.degrees[first + winner] += 1
            pairs.degrees[first + loser] += 1
    return loss


@borrowing
@kernel
def hessian_product(pairs: Pairs, index: int, vector: F64, product: F64, scratch: Scratch) -> None:
    """Write Hv for one list, at the scores that it was last evaluated with."""
    sums, up, down, values = scratch.sums, scratch.up, scratch.down, scratch.values
    first = pairs.starts[pairs.groups[index]]
    for entry in range(pairs.starts[pairs.groups[index + 1]] - first):
        product[entry] = 2.0 * pairs.degrees[first + entry] * vector[entry]
    for group in range(pairs.groups[index], pairs.groups[index + 1]):
        start, stop = pairs.starts[group], pairs.starts[group + 1]
        sweep, offset, depth = pairs.sweep[start:stop], start - first, pairs.levels[stop - 1] + 1
        if depth > 1:
            for p in range(stop - start):
                values[p] = vector[offset + sweep[p, ENTRY]]
            _partner_sums(sweep, depth, values, sums, up, down)
            for p in range(stop - start):
                product[offset + sweep[p, ENTRY]] -= 2.0 * (up[p] + down[p])
    for pair in range(pairs.pair_indptr[index], pairs.pair_indptr[index + 1]):
        winner, loser = pairs.explicit[pair, 0], pairs.explicit[pair, 1]
        product[winner] -= 2.0 * pairs.active[pair] * vector[loser]
        product[loser] -= 2.0 * pairs.active[pair] * vector[winner]
