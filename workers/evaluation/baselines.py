"""Rivals for an evaluation: frozen factors, and a tuned item-kNN."""

from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from freshrank.models.arrays import F32, I32
from freshrank.models.online import tables as t
from freshrank.models.online.ledger import user_events
from freshrank.models.ranking.shelf import Shelf
from freshrank.store.live.write.build import Builder
from freshrank.workers.trainer.tuning.replay import Watcher, replay

_NEIGHBOURS, _HISTORY = 100, 50
_SHRINKS, _DECAYS = (0.0, 20.0), (0.5, 0.8, 1.0)
_TUNING_SHARE, _TUNING_EVENTS = 0.1, 3000
_CELLS_AT_ONCE = 5_000_000
# Only so many of the most popular items have neighbours, which bounds the work.
_MOST_ITEMS = 20_000


class Frozen(Watcher):
    """Records events, and learns no factors from them."""

    def learn(self, event: int, rows: t.Rows) -> None:
        self.writer.record(rows)


def _neighbours(builder: Builder, shrink: float) -> tuple[I32, F32]:
    """Each item's closest by the cosine of their users, shrunk towards 0 where those are few."""
    met: Any = (builder.matrices.weights[:, :_MOST_ITEMS] > 0).astype(np.float32)
    by_item, count = sp.csr_array(met.T), met.shape[1]
    norms, most = np.sqrt(by_item.sum(axis=1)), min(_NEIGHBOURS, count)
    items, cosines = np.empty((count, most), np.int32), np.empty((count, most), np.float32)
    step = max(_CELLS_AT_ONCE // count, 1)
    for start in range(0, count, step):
        some = slice(start, start + step)
        block = (by_item[some] @ met).toarray() / (norms[some, None] * norms + shrink + 1e-9)
        np.fill_diagonal(block[:, start:], 0.0)
        items[some] = np.argpartition(-block, most - 1, axis=1)[:, :most]
        cosines[some] = np.take_along_axis(block, items[some], axis=1)
    return items, cosines


class ItemKnn(Frozen):
    """Sums the neighbours of the user's last items. Those are current, and the neighbours fixed."""

    def __init__(self, neighbours: tuple[I32, F32], decay: float) -> None:
        self._items, self._cosines = neighbours
        self._fades = decay ** np.arange(_HISTORY)

    @classmethod
    def tuned(cls, builder: Builder, events: Any) -> "ItemKnn":
        """With the settings that did best on the end of `events`, which `builder` was made from."""
        cut = len(events) - min(int(_TUNING_SHARE * len(events)), _TUNING_EVENTS)
        past, scores = Builder(events[:cut], types=builder.types), {}
        found = {shrink: _neighbours(past, shrink) for shrink in _SHRINKS}
        for shrink, decay in product(_SHRINKS, _DECAYS):
            worth, knn = np.ones(len(events) - cut), cls(found[shrink], decay)
            replayed = replay(past.state(None), past, events[cut:], worth, watcher=knn)
            scores[shrink, decay] = replayed.ndcg10()
        shrink, decay = max(scores, key=scores.__getitem__)
        return cls(_neighbours(builder, shrink), decay)

    def ask(self, event: int, user: int, shelf: Shelf) -> I32:
        trending = super().ask(event, user, shelf)
        if user == t.NONE:
            return trending
        seen = self.state.ledger.events["item"][user_events(self.state.ledger, user)]
        last = seen[seen < len(self._items)][:_HISTORY]
        weights = self._cosines[last] * self._fades[: len(last), None]
        items, places = np.unique(self._items[last], return_inverse=True)
        scores = np.bincount(places.ravel(), weights.ravel(), len(items)) * ~np.isin(items, seen)
        best = np.argsort(-scores, kind="stable")[: shelf.length]
        items = items[best[scores[best] > 0]]
        return np.concatenate([items, trending[~np.isin(trending, items)]])[: shelf.length]
