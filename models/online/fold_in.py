"""Solving every user against a stored model's items, as a model goes live."""

from typing import Any

import numpy as np

from freshrank.models.arrays import F32, Array
from freshrank.models.eals import batch as eals
from freshrank.models.online.learn import start_row
from freshrank.models.online.recipe import Recipe

_NEW_ITEM_ROUNDS = 3
_USERS_AT_ONCE = 1 << 16


def row_regs(recipe: Recipe, entries: Array) -> F32:
    """λ for rows with these numbers of entries."""
    return np.asarray(recipe.reg * (1.0 + entries) ** recipe.reg_power, np.float32)


def solve_users(
    weights: Any, solver: eals.FoldIn, recipe: Recipe, users: F32, which: Array
) -> None:
    """Write the rows of P that `which` lists. `weights` has a row for each of those."""
    for start in range(0, len(which), _USERS_AT_ONCE):
        rows = weights[some := slice(start, start + _USERS_AT_ONCE)]
        users[which[some]] = solver(rows, row_regs(recipe, np.diff(rows.indptr)))


def fans_of_new_items(weights: Any, missing: F32) -> Array:
    """The rows that have an entry for an item that is newer than the model."""
    entries = np.flatnonzero((missing == 0)[weights.indices])
    return np.unique(np.searchsorted(weights.indptr, entries, "right") - 1)


def solve_new_items(
    weights: Any,
    fans: Array,
    users: F32,
    items: F32,
    missing: F32,
    new_item_weight: float,
    recipe: Recipe,
    threads: int | None,
) -> None:
    """Give factors and weights to items that are newer than the model.

    `weights` has a row for each of their `fans`, who are solved again on the way.
    """
    entries = eals.entries_by_item(weights)
    new = np.flatnonzero((missing == 0) & (entries > 0))
    missing[new] = new_item_weight
    for item in new.tolist():
        start_row(item, items[item])
    by_item, item_regs = weights[:, new].T.tocsr(), row_regs(recipe, entries[new])
    solve_users(weights, eals.FoldIn(items, missing, threads), recipe, users, fans)
    others = eals.gram(users, None, threads) - eals.gram(users[fans], None, threads)
    for _ in range(_NEW_ITEM_ROUNDS):
        cache = others + eals.gram(theirs := users[fans], None, threads)
        solver = eals.FoldIn(theirs, np.ones(len(fans), np.float32), threads, cache)
        items[new] = solver(by_item, item_regs, missing[new])
        solve_users(weights, eals.FoldIn(items, missing, threads), recipe, users, fans)
