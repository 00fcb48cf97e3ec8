"""What users have said about items, and its arrangement for the pairwise loss.

With user factors A and item factors B, the problem is (equation 4)

    minimise  Σ over users u and their pairs of max(0, 1 − a_u·(b_win − b_lose))²
              + λ/2 (|A|² + |B|²)
"""

from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I32, I64, U8
from freshrank.models.kernels.jit import kernel
from freshrank.models.pairwise import Pairs, make_pairs, sort_by


class Comparisons(NamedTuple):
    """Each user's graded entries and explicit pairs, in any order within the user.

    Two entries form a pair if they share a user and a scale and differ in level. An item may
    occur once in each scale. Explicit pairs may repeat and contradict each other.
    """

    n_items: int
    indptr: I64
    items: I32
    levels: F32
    scales: U8
    pair_indptr: I64
    winners: I32
    losers: I32

    @property
    def n_users(self) -> int:
        return len(self.indptr) - 1


def from_ratings(ratings: Any) -> Comparisons:
    """The comparisons that a CSR matrix of ratings implies."""
    # Only the order of ratings counts, and their ranks keep it where float32 would merge two.
    levels = np.unique(ratings.data, return_inverse=True)[1].astype(np.float32)
    indptr, none = ratings.indptr.astype(np.int64), np.empty(0, np.int32)
    items, scales = ratings.indices.astype(np.int32), np.zeros(len(levels), np.uint8)
    no_pairs = np.zeros_like(indptr)
    return Comparisons(ratings.shape[1], indptr, items, levels, scales, no_pairs, none, none)


def from_pairs(users: I32, winners: I32, losers: I32, shape: tuple[int, int]) -> Comparisons:
    """Comparisons that are all explicit."""
    order = np.argsort(users, kind="stable")
    pair_indptr = np.searchsorted(users[order], np.arange(shape[0] + 1)).astype(np.int64)
    graded = np.empty(0, np.int32), np.empty(0, np.float32), np.empty(0, np.uint8)
    no_entries = np.zeros_like(pair_indptr)
    return Comparisons(shape[1], no_entries, *graded, pair_indptr, winners[order], losers[order])


@kernel
def arrange(comparisons: Comparisons) -> tuple[Pairs, I32]:
    """One list a user, and the item of each entry.

    Each scale with two levels or more becomes a group. The distinct items of the explicit pairs
    make one more, of a single level. Entries that are in no pair are left out.
    """
    _, indptr, items, levels, scales, pair_indptr, winners, losers = comparisons
    n_users, longest, most = len(indptr) - 1, 0, len(items) + 2 * len(winners)
    for user in range(n_users):
        n_pairs = pair_indptr[user + 1] - pair_indptr[user]
        longest = max(longest, max(indptr[user + 1] - indptr[user], 2 * n_pairs))
    keys, order, spare = np.empty(longest), np.empty(longest, np.int32), np.empty(longest, np.int32)
    groups, starts = np.empty(n_users + 1, np.int64), np.empty(most // 2 + 1, np.int64)
    entry_items, ranks = np.empty(most, np.int32), np.empty(most, np.int32)
    explicit = np.empty((len(winners), 2), np.int32)
    groups[0] = starts[0] = group = entry = 0

    for user in range(n_users):
        first, base, count = entry, indptr[user], indptr[user + 1] - indptr[user]
        for p in range(count):
            keys[p], order[p] = levels[base + p], p
        sort_by(keys, order, spare, count)
        for p in range(count):
            keys[p] = scales[base + p]
        sort_by(keys, order, spare, count)
        rank = 0
        for p in range(count):
            here, following = base + order[p], base + order[min(p + 1, count - 1)]
            entry_items[entry], ranks[entry] = items[here], rank
            entry += 1
            if p + 1 < count and scales[following] == scales[here]:
                rank += levels[following] != levels[here]
            elif rank:
                group, rank = group + 1, 0
                starts[group] = entry
            else:
                entry = starts[group]

        base, count = pair_indptr[user], 2 * (pair_indptr[user + 1] - pair_indptr[user])
        for p in range(count):
            keys[p], order[p] = losers[base + p // 2] if p % 2 else winners[base + p // 2], p
        sort_by(keys, order, spare, count)
        for p in range(count):
            if p == 0 or keys[order[p]] != keys[order[p - 1]]:
                entry_items[entry], ranks[entry] = keys[order[p]], 0
                entry += 1
            explicit[base + order[p] // 2, order[p] % 2] = entry - 1 - first
        if count:
            group += 1
            starts[group] = entry
        groups[user + 1] = group

    pairs = make_pairs(groups, starts[: group + 1], ranks[:entry], pair_indptr, explicit)
    return pairs, entry_items[:entry]
