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

MOST_WORDS = 48  # of one item; `_replace` has a bit for each
# All weights are worked out again once the items with words have grown by this factor.
_GROWTH = 1.2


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
def _count(ledger: Ledger, span: int, sign: int) -> None:
    start, stop = span_bounds(span)
    for n in range(start, stop):
        ledger.words[ledger.postings[n].word].items += sign
    ledger.counters[t.DESCRIBED] += sign * (stop > start)


@helper
def _join(ledger: Ledger, word: Any, earlier: int, later: int) -> None:
    """Make two postings neighbours in a word's list. NONE stands for either of its ends."""
    if earlier == NONE:
        ledger.words[word].first = later + 1
    else:
        ledger.postings[earlier].next = later
    if later == NONE:
        ledger.words[word].last = earlier
    else:
        ledger.postings[later].previous = earlier


@helper
def _replace(ledger: Ledger, old_span: int, span: int) -> None:
    """Put an item's new postings into their words' lists, and take its old ones out.

    It keeps its place under a word that it keeps. An old posting still leads a reader onwards.
    """
    postings, (old_start, old_stop) = ledger.postings, span_bounds(old_span)
    start, stop = span_bounds(span)
    kept = 0
    for n in range(start, stop):
        word, later = postings[n].word, NONE
        earlier = as_int(ledger.words[word].last) if ledger.words[word].first else NONE
        for old in range(old_start, old_stop):
            if postings[old].word == word:
                earlier, later = as_int(postings[old].previous), as_int(postings[old].next)
                kept |= 1 << old - old_start
        _join(ledger, word, n, later)
        fence()
        _join(ledger, word, earlier, n)
    for old in range(old_start, old_stop):
        if not kept >> old - old_start & 1:
            _join(ledger, postings[old].word, postings[old].previous, postings[old].next)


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
            _count(ledger, spans[n], -1)
            counters[t.POSTINGS] = stop
            spans[n] = start << t.SPAN_BITS | stop - start if stop > start else 0
            _count(ledger, spans[n], 1)
    for n in range(len(items)):
        _weigh(ledger, spans[n])
        if spans[n] != ledger.items[items[n]].words:
            _replace(ledger, ledger.items[items[n]].words, spans[n])
        store(ledger.items["words"], items[n], spans[n])
    if counters[t.DESCRIBED] > _GROWTH * counters[t.WEIGHED]:
        counters[t.WEIGHED] = counters[t.DESCRIBED]
        for item in range(counters[t.ITEMS]):
            _weigh(ledger, ledger.items[item].words)
