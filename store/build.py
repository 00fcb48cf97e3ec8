"""Making live state from history and a model: for a new model, a rollback, and every replay."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from models.arrays import F32, Array
from models.eals import batch as eals
from models.live import tables as t
from models.live.cold import place_cold_items
from models.live.index import index_items
from models.live.learn import start_row
from models.live.ledger import add_trend, append
from models.live.matrices import Matrices
from models.live.recipe import Recipe
from models.primal_cr import batch as primal_cr
from store.catalogue import change_items
from store.events import KNOWN_TYPES, TypeTable
from store.model import Model
from store.state import ID_TABLES, About, State
from store.writer import Writer

# The trend's time constant in events: its least, and its value before the first model.
_SHORTEST_TREND = 100
_UNTRAINED_TREND = 2000
# This share of the ratings at each end cannot stretch the scale.
_STRAY_RATINGS = 0.002
_NEW_ITEM_ROUNDS = 3
_LEDGER_TABLES = (*t.Ledger._fields, "progress", "titles", *ID_TABLES)


def row_regs(recipe: Recipe, entries: Array) -> F32:
    """λ for rows with these numbers of entries."""
    return np.asarray(recipe.reg * (1.0 + entries) ** recipe.reg_power, np.float32)


class Builder:
    """History with its ids turned into rows. One builder makes states for any number of models.

    `events` is a table in order of time. Popular items get the first rows, so that top-k finds
    good scores early and can rule out most of the rest.
    """

    def __init__(self, events: Any, catalogue: Any = None, types: TypeTable = KNOWN_TYPES) -> None:
        self.types = types
        self.plain = State.allocate(About(), {})
        for name in ID_TABLES:
            getattr(self.plain, name).start()
        writer = Writer(self.plain, types)
        counts = pc.value_counts(events["item"])
        order = np.argsort(-counts.field("counts").to_numpy(), kind="stable")
        writer.intern("item_ids", counts.field("values").take(order))
        self.rows = writer.encode(events)
        # With each user's events side by side, walking their list reads memory in order.
        append(self.plain.ledger, *self.rows.take(np.argsort(self.rows.users, kind="stable")))
        self.plain.ledger.counters[t.TRAINED] = len(events)
        if len(ratings := self.rows.ratings[~np.isnan(self.rows.ratings)]):
            dials = self.plain.ledger.dials
            dials["lowest_rating"][0] = np.quantile(ratings, _STRAY_RATINGS, method="lower")
            dials["highest_rating"][0] = np.quantile(ratings, 1 - _STRAY_RATINGS, method="higher")
        if catalogue is not None:
            change_items(writer, catalogue)

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self.plain.ledger)

    def state(
        self,
        model: Model | None,
        *,
        version: int | None = None,
        built_at: int = 0,
        folders: Sequence[Path] = (),
        threads: int | None = None,
    ) -> State:
        """A new state in which `model` serves this history."""
        about = About(built_at=built_at)
        if model:
            about = About(
                model=version,
                recipe=asdict(model.recipe),
                rank=model.factors.shape[1],
                taste_rank=model.taste.shape[1],
                rating_rank=model.ratings.shape[1],
                centres=len(model.reranker.coefficients) if model.reranker else 0,
                rating_scale=model.rating_scale,
                built_at=built_at,
            )
        state = State.allocate(about, self.plain.memory.reserved, folders)
        try:
            contents = self.plain.memory.contents()
            state.memory.fill({n: a for n, a in contents.items() if n.startswith(_LEDGER_TABLES)})
            recipe = model.recipe if model else Recipe()
            state.set_dials(recipe)
            span = recipe.trend_span * len(self.rows.items) if model else _UNTRAINED_TREND
            state.ledger.dials["trend_growth"][0] = math.exp(1 / max(span, _SHORTEST_TREND))
            state.ledger.dials["trend_step"][0] = 1.0
            rows = self.rows
            add_trend(state.ledger, state.factors.sizes, rows.items, rows.ratings, rows.types)
            if model:
                self._install(state, model, threads)
        except BaseException:
            state.memory.discard()
            raise
        return state

    def _install(self, state: State, model: Model, threads: int | None) -> None:
        users, items = self.matrices.shape
        factors, records = state.factors, state.ledger.items[:items]
        rows = state.item_ids.find(model.items)
        kept, rows = rows != t.NONE, rows[rows != t.NONE]
        factors.items[rows] = model.factors[kept]
        factors.taste_items[rows] = model.taste[kept]
        state.rating_items[rows] = model.ratings[kept]
        missing = np.zeros(items, np.float32)
        missing[rows] = model.missing_weights[kept]

        factors.users[:users] = self._solve_users(factors.items[:items], missing, model, threads)
        records["missing_weight"] = missing
        state.ledger.dials["new_item_weight"][0] = model.new_item_weight
        factors.user_gram[:] = eals.gram(factors.users[:users], threads=threads)
        factors.item_gram[:] = eals.gram(factors.items[:items], missing, threads=threads)
        if state.about.taste_rank:
            factors.taste_users[:users] = primal_cr.fold_in(
                self.matrices.comparisons,
                factors.taste_items[:items],
                model.recipe.taste_reg,
                threads=threads,
            )
        index_items(state.ledger, factors, np.arange(items, dtype=np.int32))
        cold = np.flatnonzero((missing == 0) & (records["categories"] != 0)).astype(np.int32)
        place_cold_items(state.ledger, factors, cold, len(state.category_ids))
        for target, source in zip(state.reranker, model.reranker or (), strict=False):
            target[:] = source

    def _solve_users(self, items: F32, missing: F32, model: Model, threads: int | None) -> F32:
        """P. On the way, items that are newer than the model get their factors and weights."""
        weights = self.matrices.weights
        user_regs = row_regs(model.recipe, np.diff(weights.indptr))
        entries = np.bincount(weights.indices, minlength=len(items))
        new = np.flatnonzero((missing == 0) & (entries > 0))
        missing[new] = model.new_item_weight
        for item in new.tolist():
            start_row(item, items[item])
        users = eals.fold_in(weights, items, missing, user_regs, threads=threads)
        if len(new):
            by_item, item_regs = weights[:, new].T.tocsr(), row_regs(model.recipe, entries[new])
            fans = np.unique(by_item.indices)
            for _ in range(_NEW_ITEM_ROUNDS):
                items[new] = eals.fold_in_items(
                    by_item, users, missing[new], item_regs, threads=threads
                )
                users[fans] = eals.fold_in(
                    weights[fans], items, missing, user_regs[fans], threads=threads
                )
        return users
