"""Items as TF-IDF vectors of words, and the items that share words with one."""

import math
from typing import Any

import numpy as np

from freshrank.models.arrays import F32, I32, I64
from freshrank.models.kernels.jit import as_int, borrowing, helper, inner, kernel
from freshrank.models.online import tables as t
from freshrank.models.online.atomics import fence, store
from freshrank.models.online.ledger import span_bounds
from freshrank.models.online.tables import NONE, Ledger

MOST_WORDS = 48  # of one item
# All weights are worked out again once the items with words have grown by this factor.
_GROWTH = 1.2


@helper
def is_current(ledger: Ledger, posting: int) -> bool:
    """A posting stays in its word's list after its item's text has changed."""
    start, stop = span_bounds(ledger.items[ledger.postings[posting].item].words)
    return start <= posting < stop


@helper
def first_posting(ledger: Ledger, word: Any) -> int:
    return as_int(ledger.words[word].first) - 1  # stored one higher, so that zeroed memory is empty


@borrowing
@inner
def _weigh(ledger: Ledger, span: int) -> None:
    """Make a span of postings a unit vector."""
    start, stop = span_bounds(span)
    items, squares = ledger.counters[t.DESCRIBED], 0.0
    for n in range(start, stop):
        posting = ledger.postings[n]
        rarity = 1.0 + math.log((1.0 + items) / (1.0 + ledger.words[posting.word].items))
        posting.weight = posting.emphasis * rarity
        squares += posting.weight**2
    for n in range(start, stop):
        ledger.postings[n].weight /= math.sqrt(squares)


@helper
def _forget(ledger: Ledger, item: int) -> None:
    start, stop = span_bounds(ledger.items[item].words)
    for n in range(start, stop):
        ledger.words[ledger.postings[n].word].items -= 1
    ledger.counters[t.DESCRIBED] -= stop > start


@helper
def _post(ledger: Ledger, n: int) -> None:
    """Add a posting to the end of its word's list."""
    word = ledger.words[ledger.postings[n].word]
    fence()
    if word.first:
        ledger.postings[word.last].next = n
    else:
        word.first = n + 1
    word.last = n
    word.items += 1


@kernel
def set_words(ledger: Ledger, items: I32, offsets: I64, words: I32, emphases: F32) -> None:
    """Give each of these items its words, of which a repeat keeps its first emphasis."""
    postings, counters = ledger.postings, ledger.counters
    spans = np.zeros(len(items), np.int64)
    for n in range(len(items)):
        start = stop = counters[t.POSTINGS]
        for place in range(offsets[n], offsets[n + 1]):
            skip = stop - start == MOST_WORDS
            for earlier in range(start, start if skip else stop):
                skip |= postings[earlier].word == words[place]
            if not skip:
                posting = postings[stop]
                posting.word, posting.item, posting.next = words[place], items[n], NONE
                posting.emphasis = emphases[place]
                stop += 1
        spans[n] = ledger.items[items[n]].words
        old, end = span_bounds(spans[n])
        same = end - old == stop - start
        for place in range(stop - start if same else 0):
            ours, theirs = postings[start + place], postings[old + place]
            same &= ours.word == theirs.word and ours.emphasis == theirs.emphasis
        if not same:
            _forget(ledger, items[n])
            for place in range(start, stop):
                _post(ledger, place)
            counters[t.POSTINGS] = stop
            counters[t.DESCRIBED] += stop > start
            spans[n] = start << t.SPAN_BITS | stop - start if stop > start else 0
    for n in range(len(items)):
        _weigh(ledger, spans[n])
        store(ledger.items["words"], items[n], spans[n])
    if counters[t.DESCRIBED] > _GROWTH * counters[t.WEIGHED]:
        counters[t.WEIGHED] = counters[t.DESCRIBED]
        for item in range(counters[t.ITEMS]):
            _weigh(ledger, ledger.items[item].words)
