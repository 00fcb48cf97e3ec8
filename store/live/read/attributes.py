"""Items' attributes, as they were sent."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from freshrank.models.arrays import I32, I64
from freshrank.models.kernels.jit import kernel
from freshrank.models.online.ledger import span_bounds
from freshrank.store.live import cells as c
from freshrank.store.live.rules import COLUMNS, HOLDERS
from freshrank.store.live.state import State
from freshrank.store.records.attributes import CATEGORIES, EVENTS, ITEM, Value

# The columns that are built in, and that of a name that no item has.
NO_COLUMN, ITEM_COLUMN, CATEGORY_COLUMN, EVENTS_COLUMN = -1, -2, -3, -4
_BUILT_IN = {ITEM: ITEM_COLUMN, CATEGORIES: CATEGORY_COLUMN, EVENTS: EVENTS_COLUMN}


class _Names:
    def __init__(self) -> None:
        self.names: list[str] = []
        self.columns = dict(_BUILT_IN)


def _names(state: State) -> _Names:
    known = state.kept(_Names)
    if (count := int(state.attributes.header[COLUMNS])) > len(known.names):
        names = [state.attribute_ids.text(column) or "" for column in range(count)]
        known.columns = _BUILT_IN | {name: column for column, name in enumerate(names)}
        known.names = names
    return known


def column_of(state: State, name: str) -> int:
    return _names(state).columns.get(name, NO_COLUMN)


def has_column(state: State, name: str) -> bool:
    return name in _names(state).columns


def holders(state: State) -> dict[str, int]:
    """How many items have each attribute."""
    names = _names(state).names
    counts = state.attributes.columns[: len(names), HOLDERS].tolist()
    return {name: count for name, count in zip(names, counts, strict=True) if count}


def unheld(state: State, names: Iterable[str]) -> list[str]:
    """Those of these attributes that no item has."""
    columns, about = _names(state).columns, state.attributes.columns
    return sorted(
        name
        for name in names
        if name not in _BUILT_IN and (name not in columns or not about[columns[name], HOLDERS])
    )


@kernel
def _gather(catalogue: c.Catalogue, columns: I32, items: I32) -> I64:
    """A row of cells for each item."""
    cells = np.full((len(items), len(columns)), c.ABSENT)
    for n in range(len(items)):
        for place in range(len(columns)):
            if items[n] >= 0 and columns[place] >= 0:
                cells[n, place] = c.cell_of(catalogue.attributes, columns[place], items[n])
    return cells


def _value(state: State, cell: int) -> Value:
    kind, values = cell & c.KIND, state.value_ids
    if not c.FLAG <= kind <= c.LARGE:
        return c.number_in(cell)
    if kind == c.FLAG:
        return bool(cell & c.CODE)
    text = values.text(cell & c.CODE) or ""
    if kind == c.LIST:
        return [values.text(code) or "" for code in c.codes_in(text)]
    return int(text) if kind == c.LARGE else text


def categories_of(state: State, row: int) -> list[str]:
    span = span_bounds(int(state.ledger.items["categories"][row]))
    return [state.category_ids.text(n) or "" for n in state.ledger.categories[slice(*span)]]


def _built_in(state: State, name: str, row: int) -> Any:
    if name == CATEGORIES:
        return categories_of(state, row)
    return state.item_ids.text(row) if name == ITEM else int(state.ledger.items["count"][row])


def attributes_of(
    state: State, rows: I32, names: Sequence[str] | None = None
) -> list[dict[str, Value]]:
    """Each item's attributes: all that were put, or these. A row below zero has none."""
    known = _names(state)
    names = known.names if names is None else names
    columns = np.array([known.columns.get(name, NO_COLUMN) for name in names], np.int32)
    found = [
        {n: _value(state, cell) for n, cell in zip(names, cells, strict=True) if cell != c.ABSENT}
        for cells in _gather(state.catalogue, columns, rows).tolist()
    ]
    for name in _BUILT_IN.keys() & names:
        for own, row in zip(found, rows.tolist(), strict=True):
            own |= {name: _built_in(state, name, row)} if row >= 0 else {}
    return found
