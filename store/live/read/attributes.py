"""Attributes, as they were sent. What takes a `UserStore` reads users' as it does items'."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from freshrank.models.arrays import I32
from freshrank.models.online.attributes import COLUMNS, ELEMENTS, HOLDERS
from freshrank.models.online.ledger import span_bounds
from freshrank.models.online.tables import ITEMS
from freshrank.store.live import cells as c
from freshrank.store.live.state import CATEGORY_SLOTS, State
from freshrank.store.live.tokens import bounds, cut_out
from freshrank.store.live.user_tables import UserStore
from freshrank.store.records.attributes import (
    CATEGORIES,
    EVENTS,
    ITEM,
    Value,
    is_private,
    may_be_option,
)

# The columns that are built in, and that of a name that no item has.
NO_COLUMN, ITEM_COLUMN, CATEGORY_COLUMN, EVENTS_COLUMN = -1, -2, -3, -4
_BUILT_IN = {ITEM: ITEM_COLUMN, CATEGORIES: CATEGORY_COLUMN, EVENTS: EVENTS_COLUMN}
_CELLS_AN_ELEMENT = 3  # of a list
MOST_VALUES, _MOST_OPTIONS = 2000, 64


class _Names:
    built_in: ClassVar[dict[str, int]] = _BUILT_IN

    def __init__(self) -> None:
        self.names: list[str] = []
        self.columns = dict(self.built_in)
        self.options = np.zeros(0, np.int32)


class _UserNames(_Names):
    built_in: ClassVar = {}


def _names(state: State | UserStore) -> _Names:
    known = state.kept(_UserNames if state.prefix else _Names)
    if (count := int(state.attributes.header[COLUMNS])) > len(known.names):
        names = [state.attribute_ids.text(column) or "" for column in range(count)]
        known.columns = known.built_in | {name: column for column, name in enumerate(names)}
        options = [column for column, name in enumerate(names) if may_be_option(name)]
        known.options, known.names = np.array(options[:_MOST_OPTIONS], np.int32), names
    return known


def column_of(state: State | UserStore, name: str) -> int:
    return _names(state).columns.get(name, NO_COLUMN)


def option_columns(state: State) -> I32:
    """Those in which a product's variants may differ as sizes and colours do."""
    return _names(state).options


def cells_in(state: State, name: str) -> int:
    """What reading an attribute of every item costs."""
    if (column := column_of(state, name)) == CATEGORY_COLUMN:
        elements = state.details.progress.item(CATEGORY_SLOTS)
    else:
        elements = state.attributes.columns.item(column, ELEMENTS) if column >= 0 else 0
    return state.count(ITEMS) + _CELLS_AN_ELEMENT * elements


def holders(state: State | UserStore) -> dict[str, int]:
    """How many items have each attribute."""
    names = _names(state).names
    counts = state.attributes.columns[: len(names), HOLDERS].tolist()
    return {name: count for name, count in zip(names, counts, strict=True) if count}


def unheld(state: State | UserStore, names: Iterable[str]) -> list[str]:
    """Those of these attributes that no item has."""
    known, about = _names(state), state.attributes.columns
    return sorted(
        name
        for name in names
        if name not in known.built_in
        and (name not in known.columns or not about[known.columns[name], HOLDERS])
    )


def commonest_values(state: State, name: str, rows: I32) -> list[Value]:
    """The values of an attribute among these items, commonest first. A list gives its texts.

    They come from the `MOST_VALUES` commonest cells.
    """
    if (column := column_of(state, name)) == CATEGORY_COLUMN:
        spans = state.ledger.items["categories"][rows]
        cells = cut_out(state.ledger.categories, *bounds(spans)).data.astype(np.int64)
    else:
        cells = c.gather_cells(state.catalogue, np.array([column], np.int32), rows)
    cells, counts = np.unique(cells[cells != c.ABSENT], return_counts=True)
    cells = cells[np.argsort(-counts, kind="stable")[:MOST_VALUES]].tolist()
    if column == CATEGORY_COLUMN:
        return [state.category_ids.text(cell) or "" for cell in cells]
    found: dict[tuple[type, Any], Value] = {}  # true is not 1
    for value in (c.value_of(state.value_ids, cell) for cell in cells):
        found |= {(type(one), one): one for one in (value if isinstance(value, list) else [value])}
        if len(found) >= MOST_VALUES:
            break
    return list(found.values())


def categories_of(state: State, row: int) -> list[str]:
    span = span_bounds(int(state.ledger.items["categories"][row]))
    return [state.category_ids.text(n) or "" for n in state.ledger.categories[slice(*span)]]


def _built_in(state: State, name: str, row: int) -> Any:
    if name == CATEGORIES:
        return categories_of(state, row)
    return state.item_ids.text(row) if name == ITEM else int(state.ledger.items["own"][row])


def attributes_of(state: State, row: int, names: Sequence[str] | None = None) -> dict[str, Value]:
    """An item's attributes: these, or all that are not private."""
    known = _names(state)
    names = [name for name in known.names if not is_private(name)] if names is None else names
    columns = np.array([known.columns.get(name, NO_COLUMN) for name in names], np.int32)
    cells = c.gather_cells(state.catalogue, columns, np.array([row], np.int32))[0].tolist()
    return {
        name: _built_in(state, name, row) if cell == c.ABSENT else c.value_of(state.value_ids, cell)
        for name, cell in zip(names, cells, strict=True)
        if cell != c.ABSENT or name in _BUILT_IN
    }
