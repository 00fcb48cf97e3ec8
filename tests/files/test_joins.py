"""Work on a file's rows that goes through temporary files, against plain Python."""

import resource
import tracemalloc
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from freshrank.files import logins
from freshrank.files.importing import spill
from freshrank.files.importing.joins import among, earlier_twins
from freshrank.files.importing.lookup import Lookup
from freshrank.files.importing.spill import Bits, Spill, SpillError

# Few values, so that they repeat. Some differ only in the bits that a sieve does not look at.
POOL = [n * 0x9E3779B97F4A7C15 % 2**64 for n in range(25)] + [n << 60 for n in range(1, 9)]
hashes = st.lists(st.sampled_from(POOL), max_size=80)


def spilled(values):
    return Spill(np.uint64, np.array_split(np.array(values, np.uint64), 3))


@given(hashes, hashes, st.sampled_from([1, 7, 1000]))
def test_joins_find_what_sets_and_counters_do(ours, theirs, at_once):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spill, "AT_ONCE", at_once)
        found = among(spilled(ours), spilled(theirs))
        earlier = [n for span in earlier_twins(spilled(ours)) for n in span]
    assert found[:].tolist() == [value in theirs for value in ours]
    assert earlier == [Counter(ours[:n])[value] for n, value in enumerate(ours)]


@given(st.lists(st.tuples(st.booleans(), st.booleans()), max_size=40), st.integers(0, 40))
def test_bits_behave_as_masks_do(pairs, start):
    masks = np.array(pairs, bool).reshape(-1, 2).T
    (a, b), (x, y) = (Bits.of(len(pairs), np.array_split(mask, 3)) for mask in masks), masks
    for bits, mask in [(a & b, x & y), (a | b, x | y), (a - b, x & ~y), (~a, ~x)]:
        assert (len(bits), bool(bits)) == (mask.sum(), mask.any())
        assert bits[start : start + 11].tolist() == mask[start : start + 11].tolist()


def test_a_join_holds_far_less_than_its_hashes(monkeypatch):
    monkeypatch.setattr(spill, "AT_ONCE", 1 << 13)
    values = np.random.default_rng(0).integers(2**64, size=500_000, dtype=np.uint64)
    twice = Spill(np.uint64, [values, values])
    tracemalloc.start()
    try:
        assert sum(int(span.sum()) for span in earlier_twins(twice)) == len(values)
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 2
    finally:
        tracemalloc.stop()


def test_a_disk_that_takes_no_more_is_named():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 22, limits[1]))
    try:
        with pytest.raises(SpillError, match="TMPDIR"):
            Spill(np.uint64, [np.zeros(1 << 20, np.uint64)])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(("known", "asked"), [(0, 0), (0, 5), (5, 0), (5, 60), (60, 20)])
def test_texts_are_found_where_they_first_stand(known, asked):
    words, random = [None, "", "é", *map(str, range(40))], np.random.default_rng(known)
    texts, column = (random.choice(words, count).tolist() for count in (known, asked))
    column += [None, "", "ü"] * bool(asked)

    def places(among):
        return [among.index(t) if t is not None and t in among else None for t in column]

    lookup = Lookup(pa.chunked_array([texts[:3], texts[3:]], pa.string()))
    assert lookup.places(pa.chunked_array([column], pa.string())).to_pylist() == places(texts)
    if visitors := sorted({*texts} - {None}):
        found = logins._places(pa.array(column, pa.string()), pa.array(visitors))
        assert found.to_pylist() == places(visitors)
