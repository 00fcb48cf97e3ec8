import numpy as np
import pytest

from freshrank.models.kernels.jit import kernel
from freshrank.models.sequence import batch
from freshrank.models.sequence.batch import Learner, Sequences
from freshrank.models.sequence.gradient import VECTORS, descend, gradient
from freshrank.models.sequence.query import query_of
from tests.models import naive_sequence as naive

ITEMS, RANK = 150, 32


def shard(seed):
    """Runs at a user's start, far into a history, and of one target. Some items are unknown."""
    random = np.random.default_rng(seed)
    table = random.normal(0, 0.4, (ITEMS, VECTORS, RANK)).astype(np.float32)
    items = random.integers(0, ITEMS, 1300).astype(np.uint16)
    items[3:100:17], items[100:1200], table[0] = 0, items[100:1200] % 20, 0
    items[101] = items[1250] = 77  # it is forgotten by then
    runs = np.array([[0, 1, 50], [0, 50, 97], [97, 98, 99], [100, 1230, 1291], [1291, 1295, 1300]])
    keep = (random.random((200, RANK)) > 0.2).astype(np.float32)
    negatives = random.integers(1, ITEMS, 64).astype(np.int32)
    return table, (random.normal(size=ITEMS).astype(np.float32), items, runs, negatives, keep)


def worked_out(table, given):
    met = np.zeros(ITEMS, np.int32)
    loss, rows, steps = gradient(table.reshape(-1, RANK), *given, met)
    assert not met.any()
    dense = np.zeros((ITEMS * VECTORS, RANK))
    np.add.at(dense, rows, steps)
    return loss, dense.reshape(table.shape)


@pytest.mark.parametrize("seed", range(3))
def test_the_loss_is_the_naive_one(seed):
    table, given = shard(seed)
    assert worked_out(table, given)[0] == pytest.approx(naive.loss(table, *given), rel=1e-4)


@pytest.mark.parametrize("vector", range(VECTORS))
def test_the_gradient_is_the_numerical_one(vector):
    table, given = shard(vector)
    found, random = worked_out(table, given)[1], np.random.default_rng(0)
    assert not found[0].any()
    for _ in range(3):
        step = np.zeros(table.shape)
        step[1:, vector] = random.normal(0, 1e-5, (ITEMS - 1, RANK))
        change = (naive.loss(table + step, *given) - naive.loss(table - step, *given)) / 2
        size = 1e-5 * np.linalg.norm(found[:, vector])
        assert (found * step).sum() == pytest.approx(change, abs=1e-3 * size)


def test_a_step_is_row_wise_adagrad_in_any_number_of_parts():
    random = np.random.default_rng(0)
    table, steps = random.normal(size=(2, 40, RANK)).astype(np.float32)
    rows, squares = random.integers(0, 40, 40).astype(np.int32), np.ones(40, np.float32)
    wanted, sums = table.astype(float), squares.astype(float)
    for row, step in zip(rows, steps, strict=True):
        sums[row] += np.mean(step**2)
        wanted[row] -= 0.1 * step / np.sqrt(sums[row])
    for part in range(3):
        descend(table, squares, rows, steps, 0.1, part, 3)
    np.testing.assert_allclose(table, wanted, atol=1e-5)


@kernel
def served_query(inputs, rows, items):
    return query_of(inputs, rows, items, 0)


@pytest.mark.parametrize("length", [1, 2, 32, 50])
def test_the_query_that_serves_is_the_one_that_was_trained(length):
    table, history = shard(0)[0], np.arange(length, dtype=np.int32)
    rows = np.arange(ITEMS, dtype=np.int32)[:, None]
    found = served_query(table, rows, history[::-1].copy())
    np.testing.assert_allclose(found, naive.query(table, history), atol=1e-5)


def rounds(users=400, each=12, items=60):
    """Everyone takes the items in a circle, from some place on. All take turns."""
    starts = np.random.default_rng(0).integers(0, items, users)
    taken = (starts + np.arange(each)[:, None]) % items
    return Sequences.of(np.tile(np.arange(users), each), taken.ravel(), items + 1)


def test_it_learns_what_follows_whatever_the_number_of_threads():
    sequences, results = rounds(), []
    for threads in (1, 3):
        learner = Learner(sequences)
        losses = [learner.epoch(threads) for _ in range(4)]
        results.append(learner.vectors())
    assert losses[-1] < losses[0] / 2
    assert all(map(np.array_equal, *results))
    (inputs, outputs), rows = results[0], sequences.rows
    for item in range(50):
        logits = outputs @ naive.query(inputs, rows[item : item + 3])
        logits[rows[: item + 3]] = -np.inf
        assert logits.argmax() == rows[item + 3]
    assert rows[60] == 0 and not inputs[0].any() and not outputs[0].any()


def test_only_so_many_items_get_vectors_and_none_that_is_rare(monkeypatch):
    items = np.repeat(np.arange(5), [4, 9, 5, 7, 6])
    assert Sequences.of(items * 0, items, 6).rows.tolist() == [0, 1, 4, 2, 3, 0]
    monkeypatch.setattr(batch, "MOST_ITEMS", 2)
    assert Sequences.of(items * 0, items, 6).rows.tolist() == [0, 1, 0, 2, 0, 0]


def test_an_heir_starts_from_the_same_items_vectors():
    learner, heir = Learner(rounds()), Learner(rounds(users=800), seed=1)
    learner.epoch()
    heir.inherit(learner, np.append(np.arange(59, -1, -1), -1))
    ours, theirs = heir.sequences.rows[:60], learner.sequences.rows[59::-1]
    assert np.array_equal(heir.vectors()[0][ours], learner.vectors()[0][theirs])
    assert heir.passes == 0.5


@pytest.mark.parametrize("users", [[], [0], [0, 1, 2, 3, 4, 5], [0, 0]])
def test_a_history_with_nothing_to_learn(users):
    learner = Learner(Sequences.of(np.array(users, int), np.zeros(len(users), int), 1))
    assert learner.epoch() == 0
    assert np.isfinite(learner.vectors()[1]).all()
