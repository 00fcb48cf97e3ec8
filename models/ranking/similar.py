"""The users closest to a user."""

import numpy as np

from freshrank.models.arrays import F32, I32
from freshrank.models.kernels.jit import kernel
from freshrank.models.online.atomics import load
from freshrank.models.online.index import TINY, dot, length
from freshrank.models.online.tables import USERS, Factors, Ledger
from freshrank.models.ranking.heap import best_first, empty_heap, offer
from freshrank.models.ranking.person import read_row


@kernel
def similar_users(ledger: Ledger, factors: Factors, user: int, k: int) -> tuple[I32, F32]:
    """The users closest in direction to this one."""
    users, scores = empty_heap(k)
    rank = factors.users.shape[1]
    own, row = np.empty(rank, np.float32), np.empty(rank, np.float32)
    read_row(ledger.users, factors.users, user, own)
    own_length = length(own)
    for other in range(load(ledger.counters, USERS)):
        if other != user and ledger.users[other].count > 0:
            read_row(ledger.users, factors.users, other, row)
            cosine = dot(own, row) / max(own_length * length(row), TINY)
            offer(users, scores, other, np.float32(cosine))  # type: ignore[arg-type]
    return best_first(users, scores)
