"""Live quality: would we have recommended an event's item, had we been asked just before?"""

import random
import time

import numpy as np

from models.arrays import I32
from models.live.ledger import is_low, user_events
from models.live.serve import recommend
from models.live.tables import NONE
from store.queries import NOTHING
from store.state import State
from store.tallies import HITS, SAMPLED, TRENDING_HITS, Tallies
from store.writer import Rows

K = 10
# Sampling takes at most this share of the updater's time, with this much saved up.
_TIME_SHARE, _BURST_S = 0.03, 0.1
_SAMPLES_A_BATCH = 4
_WINDOW = 2000


class Quality:
    def __init__(self, tallies: Tallies) -> None:
        self._values = tallies.values
        self._free_at = 0.0

    def sample(self, state: State, rows: Rows) -> None:
        """Rank a few of a batch's events that are about to be learnt."""
        ledger = state.ledger
        for n in random.sample(range(len(rows.users)), min(len(rows.users), _SAMPLES_A_BATCH)):
            start = time.monotonic()
            if start < self._free_at:
                return
            if not ledger.types["weight"][rows.types[n]] or is_low(ledger.dials, rows.ratings[n]):
                continue
            user = int(rows.users[n]) if ledger.users["count"][rows.users[n]] else NONE
            seen = NOTHING if user == NONE else _seen(state, user)
            if rows.items[n] in seen:
                continue
            tables = ledger, state.factors, state.reranker
            ours = recommend(*tables, user, NOTHING, False, NOTHING, NOTHING, NOTHING, K)[0]
            trending = recommend(*tables, NONE, NOTHING, False, seen, NOTHING, NOTHING, K)[0]
            outcome = {
                SAMPLED: 1,
                HITS: rows.items[n] in ours,
                TRENDING_HITS: rows.items[n] in trending,
            }
            for index, value in outcome.items():
                self._values[index] = self._values[index] * (1 - 1 / _WINDOW) + int(value)
            spent = time.monotonic() - start
            self._free_at = max(self._free_at, start - _BURST_S / _TIME_SHARE) + spent / _TIME_SHARE


def _seen(state: State, user: int) -> I32:
    return np.ascontiguousarray(state.ledger.events["item"][user_events(state.ledger, user)])
