import numpy as np
import pytest

from freshrank.models.primal_cr import batch
from freshrank.models.primal_cr.problem import Comparisons
from freshrank.models.primal_cr.shard import Shard
from freshrank.models.primal_cr.sharded import Users
from freshrank.models.primal_cr.user import refresh_user
from tests.models import naive_pairwise as naive


def mixed(seed, n_users=25, n_items=30, depth=4):
    """Synthetic users with two scales and explicit pairs. Many have few of either, or none."""
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 0, 1, 2, 3, 12, n_items], (n_users, 2))
    items, scales = [], []
    for counts in sizes:
        order = rng.permutation(counts.sum())
        items.append(np.concatenate([rng.permutation(n_items)[:n] for n in counts])[order])
        scales.append(np.repeat([0, 200], counts)[order])
    n_pairs = rng.choice([0, 0, 1, 40], n_users)
    winners = rng.integers(n_items, size=n_pairs.sum())
    losers = (winners + rng.integers(1, n_items, len(winners))) % n_items
    return Comparisons(
        n_items,
        np.r_[0, sizes.sum(axis=1).cumsum()],
        np.concatenate(items).astype(np.int32),
        (rng.integers(depth, size=sizes.sum()) / 2 - 1).astype(np.float32),
        np.concatenate(scales).astype(np.uint8),
        np.r_[0, n_pairs.cumsum()],
        winners.astype(np.int32),
        losers.astype(np.int32),
    )


def factors(seed, rows, rank):
    return np.random.default_rng(seed).normal(0, rank**-0.25, (rows, rank)).astype(np.float32)


@pytest.mark.parametrize("rank", [1, 5, 16, 37])
@pytest.mark.parametrize("depth", [1, 4, 1000])
def test_the_loss_is_the_sum_over_listed_pairs(depth, rank):
    data, a, b = mixed(0, depth=depth), factors(1, 25, rank), factors(2, 30, rank)
    shard = Shard(data, rank)
    shard.user_factors[:] = a
    assert shard.loss(b) == pytest.approx(naive.objective(data, a, b, 0))


@pytest.mark.parametrize("reg", [0.05, 30])
@pytest.mark.parametrize("depth", [4, 1000])
def test_fold_in_finds_each_users_optimum(depth, reg):
    data, b = mixed(6, depth=depth), factors(7, 30, 6)
    found, best = batch.fold_in(data, b, reg), naive.best_users(data, b, reg)
    np.testing.assert_allclose(found, best, atol=3e-3)
    assert not found[~best.any(axis=1)].any()


def test_refreshing_a_user_descends_to_the_same_optimum():
    data, b = mixed(8), factors(9, 30, 6)
    best = naive.best_users(data, b, 2.0)
    assert not best.any(axis=1).all()
    for user, row in enumerate(factors(10, 25, 6)):
        own = naive.of_users(data, user, user + 1)
        said = own.items, own.levels, own.scales, own.winners, own.losers
        before = naive.objective(own, row[None], b, 2.0)
        refresh_user(row, b, *said, 2.0, 1)
        assert naive.objective(own, row[None], b, 2.0) < before
        refresh_user(row, b, *said, 2.0, 30)
        np.testing.assert_allclose(row, best[user], atol=3e-3 if best[user].any() else 0)


def test_the_objective_falls_to_where_neither_side_can_improve():
    data, seen = mixed(11), {}
    a, b = batch.fit(data, rank=3, reg=5, iterations=150, seed=0, on_iteration=seen.__setitem__)
    values = np.array([seen[number] for number in range(1, 151)])
    assert (np.diff(values) <= 1e-6 * values[1:]).all()
    assert values[-1] == pytest.approx(naive.objective(data, a, b, 5))
    assert naive.objective(data, a, naive.best_items(data, a, 5), 5) > values[-1] * (1 - 1e-5)
    assert naive.objective(data, naive.best_users(data, b, 5), b, 5) > values[-1] * (1 - 1e-5)


def test_the_seed_decides_the_result_and_threads_do_not():
    data = mixed(12, n_users=1500, n_items=200)
    one, three, other = (
        batch.fit(data, rank=8, reg=50, iterations=2, seed=seed, threads=threads)
        for seed, threads in [(0, 1), (0, 3), (1, 1)]
    )
    np.testing.assert_array_equal(np.vstack(one), np.vstack(three))
    assert not np.allclose(one[1], other[1])


def test_shards_add_up_to_the_whole():
    data = mixed(13)
    shards = [Shard(naive.of_users(data, *span), 4) for span in [(0, 9), (9, 9), (9, 25)]]

    users = Users(lambda method, *given: [method(shard, *given) for shard in shards])
    settings = {"rank": 4, "reg": 5.0, "iterations": 4, "seed": 0}
    b = batch.fit_items(users, **settings)
    a = np.vstack([shard.user_factors for shard in shards])
    whole = naive.objective(data, *batch.fit(data, **settings), 5)
    assert naive.objective(data, a, b, 5) == pytest.approx(whole, rel=1e-4)


@pytest.mark.parametrize("shape", [(0, 0), (0, 30), (25, 30)])
def test_without_pairs_every_factor_is_zero(shape):
    data = naive.of_users(mixed(14, depth=1), 0, shape[0])
    none = np.empty(0, np.int32)
    data = data._replace(n_items=shape[1], pair_indptr=0 * data.indptr, winners=none, losers=none)
    a, b = batch.fit(data, rank=4, reg=1, iterations=2, seed=0)
    assert (a.shape, b.shape) == ((shape[0], 4), (shape[1], 4))
    assert not np.vstack([a, b, batch.fold_in(data, b + 1, 1)]).any()
    assert Shard(data, 4).loss(b + 1) == 0
