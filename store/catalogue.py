"""The catalogue: titles, categories and flags, as a table of changes and in live state."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from models.arrays import I32, I64, U8, Array
from models.jit import kernel
from models.live import tables as t
from models.live.atomics import fence, store
from models.live.cold import place_cold_items
from models.live.tables import SPAN_BITS
from store.events import ITEM_SCHEMA
from store.ids import NOT_TEXT, IdTable, Texts
from store.state import CATEGORY_SLOTS, TITLE_BYTES, State
from store.writer import Writer

# A null leaves a field as it was, and an empty title is no title.
CHANGE_SCHEMA = ITEM_SCHEMA.append(pa.field("deleted", pa.bool_()))
_LENGTH = (1 << SPAN_BITS) - 1
_SEPARATOR = bytes([NOT_TEXT]).decode(errors="surrogateescape")


def upserts(items: Any) -> Any:
    """A table of items as changes. Each brings back an item that was deleted."""
    return items.append_column("deleted", pa.repeat(False, len(items))).cast(CHANGE_SCHEMA)


def deletion(item: str) -> Any:
    change = {"item": item, "title": "", "categories": [], "hidden": False, "deleted": True}
    return pa.Table.from_pylist([change], CHANGE_SCHEMA)


def latest(changes: Any) -> Any:
    """One change for each item, holding the last value given for each field."""
    coded = pc.dictionary_encode(changes["item"]).combine_chunks()
    if len(changes) == 0 or len(coded.dictionary) == len(changes):
        return changes
    items, columns = coded.indices.to_numpy(), {}
    for name in changes.column_names:
        given = np.flatnonzero(changes[name].is_valid().to_numpy())
        last = np.full(len(coded.dictionary), -1)
        np.maximum.at(last, items[given], given)
        columns[name] = changes[name].take(pa.array(last, mask=last < 0))
    return pa.table(columns, CHANGE_SCHEMA)


@kernel
def _set_spans(spans: I64, rows: I32, offsets: I64, values: Array, pool: Array, used: int) -> int:
    """Append each row's values to the pool, unless it has them already, and point it at them."""
    for n in range(len(rows)):
        start, count, span = offsets[n], offsets[n + 1] - offsets[n], spans[rows[n]]
        same = span & _LENGTH == count
        for place in range(count if same else 0):
            same &= pool[(span >> SPAN_BITS) + place] == values[start + place]
        if not same:
            for place in range(count):
                pool[used + place] = values[start + place]
            store(spans, rows[n], used << SPAN_BITS | count if count else 0)
            used += count
    return used


def change_items(writer: Writer, changes: Any) -> None:
    """Apply a table of changes to live state."""
    if len(changes) == 0:
        return
    state, changes = writer.state, latest(changes)
    rows = writer.intern("item_ids", changes["item"])
    titles = Texts.of_column(changes["title"].drop_null())
    lists = changes["categories"].drop_null()
    categories = writer.intern("category_ids", pc.list_flatten(lists))
    offsets = np.append(0, np.cumsum(pc.list_value_length(lists).to_numpy())).astype(np.int64)
    writer.make_room()
    state.reserve(
        {
            "titles": int(state.progress[TITLE_BYTES]) + len(titles.data),
            "categories": int(state.progress[CATEGORY_SLOTS]) + len(categories),
        }
    )

    items, progress = state.ledger.items, state.progress
    for field, used, (bounds, values), pool in (
        ("title", TITLE_BYTES, titles, state.titles),
        ("categories", CATEGORY_SLOTS, (offsets, categories), state.ledger.categories),
    ):
        given = rows[changes[field].is_valid().to_numpy()]
        progress[used] = _set_spans(items[field], given, bounds, values, pool, progress[used])

    cold = rows[(items["missing_weight"][rows] == 0) & changes["categories"].is_valid().to_numpy()]
    if len(cold) and state.about.rank:
        place_cold_items(state.ledger, state.factors, cold, len(state.category_ids))

    flags = items["flags"][rows] | t.LISTED
    for field, bit in (("hidden", t.HIDDEN), ("deleted", t.DELETED)):
        flags[changes[field].fill_null(False).to_numpy()] |= bit
        flags[~changes[field].fill_null(True).to_numpy()] &= ~bit
    items["flags"][rows] = flags


@kernel
def _labels(ids: IdTable, items: Array, titles: U8, rows: I32) -> U8:
    spans, size = np.empty(len(rows), np.int64), 0
    for n in range(len(rows)):
        spans[n] = items[rows[n]].title
        size += ids.offsets[rows[n] + 1] - ids.offsets[rows[n]] + (spans[n] & _LENGTH) + 2
    fence()
    text, end = np.full(size, np.uint8(NOT_TEXT)), 0
    for n in range(len(rows)):
        for place in range(ids.offsets[rows[n]], ids.offsets[rows[n] + 1]):
            text[end] = ids.text[place]
            end += 1
        for place in range(spans[n] & _LENGTH):
            text[end + 1 + place] = titles[(spans[n] >> SPAN_BITS) + place]
        end += (spans[n] & _LENGTH) + 2
    return text


def labels(state: State, rows: I32) -> list[dict[str, Any]]:
    """`{"item"}` for each row, with its `"title"` where it has one."""
    text = _labels(state.item_ids.table, state.ledger.items, state.titles, rows).tobytes()
    parts = iter(text.decode(errors="surrogateescape").split(_SEPARATOR))
    return [
        {"item": item, "title": title} if title else {"item": item}
        for item, title in zip(parts, parts, strict=False)
    ]


def exists(items: Array) -> Array:
    """Which of these item records are known and not deleted."""
    known = (items["count"] + items["losses"] > 0) | (items["flags"] & t.LISTED > 0)
    return known & (items["flags"] & t.DELETED == 0)  # type: ignore[no-any-return]


def item_row(state: State, item: str) -> int:
    """The row of an item that exists, or NONE."""
    row = state.item_ids.find_one(item)
    return row if 0 <= row < state.count(t.ITEMS) and exists(state.ledger.items[row]) else t.NONE


def describe(state: State, row: int) -> dict[str, Any]:
    """Everything about one item."""
    record = state.ledger.items[row]
    start, count = divmod(int(record["categories"]), 1 << SPAN_BITS)
    categories = state.ledger.categories[start : start + count]
    return (
        {"title": None}
        | labels(state, np.array([row], np.int32))[0]
        | {
            "categories": [state.category_ids.text(category) for category in categories],
            "hidden": bool(record["flags"] & t.HIDDEN),
            "events": int(record["count"]),
        }
    )


def search(state: State, words: str, k: int) -> I32:
    """The k most popular items whose id or title holds each of the words, in any case."""
    count = state.count(t.ITEMS)
    items = state.ledger.items[:count]
    rows = np.flatnonzero(exists(items)).astype(np.int32)
    text = _labels(state.item_ids.table, state.ledger.items, state.titles, rows)
    ends = np.flatnonzero(text == NOT_TEXT)
    text[ends] = ord(" ")
    offsets = np.append(0, ends[1::2] + 1)
    names = pa.LargeStringArray.from_buffers(len(rows), pa.py_buffer(offsets), pa.py_buffer(text))
    for word in words.split():
        found = pc.match_substring(names, word, ignore_case=True)
        rows, names = rows[found.to_numpy(zero_copy_only=False)], names.filter(found)
    return rows[np.argsort(-items["count"][rows], kind="stable")[:k]]
