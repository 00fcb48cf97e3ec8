"""Giving items their words: from categories, the title and text attributes, in that order."""

import numpy as np

from freshrank.models.arrays import F32, I32, I64, Array
from freshrank.models.online import tables as t
from freshrank.models.online.learn import place_young
from freshrank.models.online.words import set_words
from freshrank.store.live import cells as c
from freshrank.store.live.state import State
from freshrank.store.live.write.columns import held_cells
from freshrank.store.live.write.tokens import cut_out, tokens
from freshrank.store.live.write.writer import Writer
from freshrank.store.records.texts import Texts

# A category is one word. A number, such as a size or a year, says less than other words.
_CATEGORY, _TITLE, _ATTRIBUTE, _NUMBER = 2.0, 1.0, 0.5, 0.4
_ITEMS_AT_ONCE = 20_000


def _bounds(spans: I64) -> tuple[I64, I64]:
    starts = spans >> t.SPAN_BITS
    return starts, starts + (spans & t.SPAN_LENGTH)


def _categories(writer: Writer, rows: I32) -> tuple[I32, I32, F32]:
    ledger = writer.state.ledger
    offsets, categories = cut_out(ledger.categories, *_bounds(ledger.items["categories"][rows]))  # type: ignore[arg-type]
    owners = np.repeat(np.arange(len(rows), dtype=np.int32), np.diff(offsets))
    distinct, places = np.unique(categories, return_inverse=True)
    # No word of a text holds this sign.
    words = writer.intern_texts("word_ids", Texts.of(f"#{row}" for row in distinct.tolist()))
    return owners, words[places], np.full(len(owners), _CATEGORY, np.float32)


def attribute_texts(state: State, rows: I32) -> tuple[I32, Texts]:
    """Every text that these items hold, alone or in a list, after its item's place in `rows`."""

    def texts(codes: I64) -> Texts:
        values = state.value_ids.table
        return cut_out(values.text, values.offsets[codes], values.offsets[codes + 1])

    places, _, cells = held_cells(state.attributes, rows)
    is_list, counts = cells & c.KIND == c.LIST, (cells & c.KIND == c.TEXT).astype(np.int64)
    lists = texts(cells[is_list] & c.CODE)
    counts[is_list] = np.diff(lists.offsets) // c.CODE_BYTES
    codes = np.repeat(cells & c.CODE, counts)
    codes[np.repeat(is_list, counts)] = c.unspell(lists.data)
    return np.repeat(places, counts).astype(np.int32), texts(codes)


def _words(writer: Writer, owners: I32, texts: Texts, emphasis: float) -> tuple[I32, I32, F32]:
    found = tokens(texts)
    emphases = (emphasis * np.where(found.is_number, _NUMBER, 1.0)).astype(np.float32)
    return owners[found.owners], writer.intern_texts("word_ids", found.words), emphases


def describe_items(writer: Writer, rows: I32) -> None:
    """Bring these items' words up to date, and let the young ones lean on them."""
    state, rows = writer.state, np.unique(rows)  # popular items first
    for start in range(0, len(rows), _ITEMS_AT_ONCE):
        some = rows[start : start + _ITEMS_AT_ONCE]
        titles = cut_out(state.details.titles, *_bounds(state.ledger.items["title"][some]))
        parts = (
            _categories(writer, some),
            _words(writer, np.arange(len(some), dtype=np.int32), titles, _TITLE),
            _words(writer, *attribute_texts(state, some), _ATTRIBUTE),
        )
        columns: list[Array] = list(map(np.concatenate, zip(*parts, strict=True)))
        owners, words, emphases = columns
        order = np.argsort(owners, kind="stable")
        offsets = np.searchsorted(owners[order], np.arange(len(some) + 1)).astype(np.int64)
        postings = state.count(t.POSTINGS) + len(words)
        state.reserve({"ledger.words": len(state.word_ids), "ledger.postings": postings})
        set_words(state.ledger, some, offsets, words[order], emphases[order])
    if state.about.features:
        place_young(state.ledger, state.factors, rows)
