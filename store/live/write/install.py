"""Putting a model into a state that holds history."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from freshrank.models.arrays import Array
from freshrank.models.eals import batch as eals
from freshrank.models.online import tables as t
from freshrank.models.online.fold_in import solve_new_items, solve_users
from freshrank.models.online.index import index_items
from freshrank.models.online.learn import place_young
from freshrank.models.online.matrices import Matrices
from freshrank.models.online.recipe import Reranker
from freshrank.models.primal_cr import batch as primal_cr
from freshrank.models.ranking import plans
from freshrank.store.live.state import About, State
from freshrank.store.records.model import Model

# Up to this size, snapshots hold all the users' factors. Beyond it they leave out those that the
# model alone decides.
FEW_USER_BYTES = 16 << 20


def about_model(
    model: Model | None,
    learnt: Mapping[str, Reranker],
    version: int | None = None,
    built_at: int = 0,
    built_changes: int = 0,
) -> About:
    rerankers = {**plans.BUILT_IN, **learnt}.values()
    about = About(
        features=sorted({name for reranker in rerankers for name in reranker.features}),
        centres=max(len(reranker.centres) for reranker in rerankers),
        built_at=built_at,
        built_changes=built_changes,
    )
    if not model:
        return about
    return replace(
        about,
        model=version,
        recipe=asdict(model.recipe),
        rank=model.factors.shape[1],
        taste_rank=model.taste.shape[1],
        rating_rank=model.ratings.shape[1],
        rating_scale=model.rating_scale,
    )


def set_recipe(state: State, learnt: Mapping[str, Reranker]) -> None:
    for name in t.RECIPE_PARAMETERS:
        state.ledger.parameters[name][0] = state.about.recipe[name]
    plans.install(state.rerankers, learnt)


def _by_row(state: State, model: Model, *arrays: Array) -> list[Array]:
    """Arrays of a model, with a row for each of the state's items."""
    rows, count = state.item_ids.find(model.items), state.count(t.ITEMS)
    kept = (rows != t.NONE) & (rows < count)
    placed = [np.zeros((count, *array.shape[1:]), array.dtype) for array in arrays]
    for target, array in zip(placed, arrays, strict=True):
        target[rows[kept]] = array[kept]
    return placed


def derive_users(
    state: State, model: Model, weights: Any, which: Array, threads: int | None
) -> None:
    """Solve these users against the model as it is stored."""
    cache = eals.gram(model.factors, model.missing_weights, threads)
    items, missing = _by_row(state, model, model.factors, model.missing_weights)
    solver = eals.FoldIn(items, missing, threads, cache)
    solve_users(weights, solver, model.recipe, state.factors.users, which)


def sum_users(state: State, threads: int | None) -> None:
    users = state.factors.users[: state.count(t.USERS)]
    state.factors.user_gram[:] = eals.gram(users, threads=threads)


def install(state: State, model: Model, matrices: Matrices, threads: int | None) -> None:
    """Fill the factors of a state that no reader can see yet. It reads none of its events."""
    (users, items), factors, recipe = matrices.shape, state.factors, model.recipe
    derive_users(state, model, matrices.weights, np.arange(users), threads)
    parts = model.factors, model.taste, model.ratings, model.missing_weights
    *sides, missing = _by_row(state, model, *parts)
    factors.items[:items], factors.taste_items[:items], state.ratings.items[:items] = sides
    both = factors.users[:users], factors.items[:items]
    fans = solve_new_items(matrices.weights, *both, missing, model.new_item_weight, recipe, threads)
    versions = state.ledger.users["version"][:users]
    versions[:] = t.DERIVED if both[0].nbytes > FEW_USER_BYTES else t.WRITTEN
    versions[fans] = t.WRITTEN

    state.ledger.items["missing_weight"][:items] = missing
    state.ledger.parameters["new_item_weight"][0] = model.new_item_weight
    sum_users(state, threads)
    factors.item_gram[:] = eals.gram(factors.items[:items], missing, threads=threads)
    if state.about.taste_rank:
        factors.taste_users[:users] = primal_cr.fold_in(
            matrices.comparisons, factors.taste_items[:items], recipe.taste_reg, threads=threads
        )
    index_items(state.ledger, factors, np.arange(items, dtype=np.int32))


def place_described(state: State) -> None:
    described = np.flatnonzero(state.ledger.items["words"][: state.count(t.ITEMS)])
    place_young(state.ledger, state.factors, described.astype(np.int32))
