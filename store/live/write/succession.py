"""Switching to another model while keeping the ledger, so that no history is read or copied."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from freshrank.models.arrays import I32, Array
from freshrank.models.online import tables as t
from freshrank.models.online.clock import Clock
from freshrank.models.online.learn import place_young
from freshrank.models.online.matrices import Matrices, gather_users
from freshrank.models.online.scale import ends_of_scale
from freshrank.store.live.state import State
from freshrank.store.live.write.build import discarding, set_pace
from freshrank.store.live.write.install import about_model, install, place_described, set_recipe
from freshrank.store.live.write.writer import Writer
from freshrank.store.records.model import Model
from freshrank.store.records.vocabulary import TypeTable

# A smaller ledger is quickly laid out anew. So is one of which more than this share has changed,
# since that frees removed rows and puts each user's events side by side again.
LEAST_EVENTS = 500_000
_MOST_CHANGED = 0.1
_MODEL_FIELDS = ["missing_weight", "novelty"]  # of an item


def can_keep_ledger(live: State) -> bool:
    """Whether a new model may go on with this ledger. It may be changing meanwhile."""
    changed = live.changes - live.about.built_changes
    if live.events < LEAST_EVENTS or changed > _MOST_CHANGED * live.events:
        return False
    if not live.count(t.RATINGS):
        return True
    ratings, scale = live.ledger.events["rating"][: live.count(t.EVENTS)], live.ledger.parameters[0]
    ends = ends_of_scale(ratings[~np.isnan(ratings)])
    return all(scale[name] == value for name, value in ends.items())


class Succession:
    """The next state, made beside a live one whose writer holds `lock` during each change."""

    def __init__(
        self,
        live: State,
        lock: AbstractContextManager[Any],
        model: Model,
        version: int,
        folders: Sequence[Path],
        threads: int | None,
    ) -> None:
        with lock:
            built = live.position, live.about.built_changes
            about = about_model(model, model.rerankers, version, *built)
            capacity = {name: live.memory.capacity[name] for name in live.memory.layout.growing()}
            if (path := live.memory.path) and path.parent in folders:
                folders = folders[folders.index(path.parent) :]  # events move only by a copy
            self.state = live.copy(about, folders, capacity=capacity)
        with discarding(self.state) as state:
            users, items, events = map(state.count, (t.USERS, t.ITEMS, t.EVENTS))
            self._versions = state.ledger.users["version"][:users].copy()
            set_recipe(state, model.rerankers)
            matrices = Matrices((users, items), gather_users(live, 0, users, lock))
            install(state, model, matrices, threads)
            del matrices
            place_described(state)
            rows = live.ledger.events[:events]
            kept, tick = rows["item"] != t.NONE, int(state.ledger.parameters["tick"][0])
            self._clock = Clock(rows["time"][kept], rows["user"][kept], tick)

    def finish(self, live: State, types: TypeTable) -> State:
        """Bring it level with the live state, which must learn no more."""
        with discarding(self.state) as state:
            first = state.count(t.EVENTS)
            edited, retold = self._take_ledger(live)
            state.ledger.counters[t.TRAINED] = first
            set_pace(state, self._clock)
            place_young(state.ledger, state.factors, retold)
            writer = Writer(state, types)
            writer.learn_again(first)
            writer.solve_anew(edited, retold[:0])
        return state

    def _take_ledger(self, live: State) -> tuple[I32, I32]:
        """All but what a model decides. Gives the users, and the items' words, that changed."""
        state, before = self.state, self.state.ledger
        users, items = state.count(t.USERS), state.count(t.ITEMS)
        ours = {name: before.items[name][:items].copy() for name in (*_MODEL_FIELDS, "words")}
        versions, counts = (before.users[name][:users].copy() for name in ("version", "count"))
        parameters = before.parameters.copy()
        state.reserve(live.rows_to_copy())
        state.copy_from(live)
        state.share_events(live)

        ledger = state.ledger
        for name in t.MODEL_PARAMETERS:
            ledger.parameters[name] = parameters[name]
        people, things = ledger.users[: state.count(t.USERS)], ledger.items[: state.count(t.ITEMS)]
        edited = _differs(people["version"], self._versions) | _differs(people["count"], counts)
        people["version"][:users] = versions
        people["waiting"] = people["graded_waiting"] = things["waiting"] = 0
        for name in _MODEL_FIELDS:
            things[name][:items], things[name][items:] = ours[name], 0
        retold = _differs(things["words"], ours["words"])
        return np.flatnonzero(edited).astype(np.int32), np.flatnonzero(retold).astype(np.int32)


def _differs(now: Array, earlier: Array) -> Array:
    """A row that is new counts as having been 0."""
    return np.asarray(now != np.pad(earlier, (0, len(now) - len(earlier))))
