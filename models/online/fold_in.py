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
    """Write the rows of P that `which` lists."""
    for start in range(0, len(which), _USERS_AT_ONCE):
        rows = weights[some := which[start : start + _USERS_AT_ONCE]]
        users[some] = solver(rows, row_regs(recipe, np.diff(rows.indptr)))


def solve_new_items(
    weights: Any,
    users: F32,
    items: F32,
    missing: F32,
    new_item_weight: float,
    recipe: Recipe,
    threads: int | None,
) -> Array:
    """Give factors and weights to items that are newer than the model.

    Their users are solved again on the way, and are the result.
    """
    entries = eals.entries_by_item(weights)
    new = np.flatnonzero((missing == 0) & (entries > 0))
    if not len(new):
        return new
    missing[new] = new_item_weight
    for item in new.tolist():
        start_row(item, items[item])
    by_item, item_regs = weights[:, new].T.tocsr(), row_regs(recipe, entries[new])
    fans = np.unique(by_item.indices)
    by_item = by_item[:, fans]
    solve_users(weights, eals.FoldIn(items, missing, threads), recipe, users, fans)
    others = eals.gram(users, None, threads) - eals.gram(users[fans], None, threads)
    for _ in range(_NEW_ITEM_ROUNDS):
        cache = others + eals.gram(theirs := users[fans], None, threads)
        solver = eals.FoldIn(theirs, np.ones(len(fans), np.float32), threads, cache)
        items[new] = solver(by_item, item_regs, missing[new])
        solve_users(weights, eals.FoldIn(items, missing, threads), recipe, users, fans)
    return fans
