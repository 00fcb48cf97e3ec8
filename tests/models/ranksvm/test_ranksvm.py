import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from freshrank.models.errors import InvalidInputError
from freshrank.models.ranksvm import solver
from freshrank.models.ranksvm.centres import _pairs, _Problem
from freshrank.models.ranksvm.estimator import KernelRankSVM
from freshrank.models.ranksvm.gram import RbfGram
from tests.models import mq2008
from tests.models import naive_pairwise as naive


def rings(seed, count=120, depth=4, n_queries=5):
    """Synthetic rows whose label falls with their distance from the origin."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(count, 3))
    closeness = np.argsort(np.argsort(-np.square(features).sum(axis=1)))
    return features, closeness * depth // count, rng.integers(n_queries, size=count)


def gaussian(rows, others, gamma):
    return np.exp(-gamma * cdist(rows, others, "sqeuclidean"))


@pytest.mark.parametrize("depth", [4, 120])
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.parametrize("cost", [0.1, 50])
def test_it_matches_a_solution_from_explicit_pairs(cost, kernel, depth):
    features, labels, queries = rings(0, depth=depth, n_queries=2)
    queries[:3] = 7, 8, 9
    gram = gaussian(features, features, 0.5) if kernel == "rbf" else features @ features.T
    values, vectors = np.linalg.eigh(gram)
    mapped = vectors * np.sqrt(values.clip(0))
    winners, losers = naive.implied_pairs(labels, queries)
    expected = mapped @ naive.ridge_ranker(mapped[winners] - mapped[losers], 1 / cost)
    model = KernelRankSVM(cost, 0.5, kernel=kernel, tolerance=1e-9).fit(features, labels, queries)
    np.testing.assert_allclose(model.predict(features), expected, atol=1e-4)


def test_only_the_rbf_kernel_learns_a_curved_order():
    features, *truth = rings(4, 400)
    curved, flat = (KernelRankSVM(kernel=name).fit(*rings(3, 400)) for name in ("rbf", "linear"))
    assert mq2008.pairwise_accuracy(curved.predict(features), *truth) > 0.98
    assert mq2008.pairwise_accuracy(flat.predict(features), *truth) < 0.6


def test_mq2008():
    features, *truth = mq2008.read("test")
    scores = KernelRankSVM(0.25, 2**-5).fit(*mq2008.read("train")).predict(features)
    assert mq2008.pairwise_accuracy(scores, *truth) >= 0.815
    assert mq2008.mean_ndcg(scores, *truth) >= 0.455


@pytest.mark.parametrize("budget", [100_000, 6_000_000, 1 << 30])
def test_kernel_products_are_exact_within_any_budget(budget):
    rows, vector = rings(5, 1500)[0], np.random.default_rng(6).normal(size=1500)
    RbfGram(rows[:1], 0.5, 0)(vector[:1])  # compiling allocates too
    tracemalloc.start()
    gram = RbfGram(rows, 0.5, budget)
    first, second = gram(vector), gram(vector)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget + 40 * vector.nbytes
    np.testing.assert_allclose(first, gaussian(rows, rows, 0.5) @ vector, atol=1e-10)
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_row_order_query_names_and_a_shift_do_not_change_the_order(kernel):
    features, labels, queries = rings(7)
    model = KernelRankSVM(kernel=kernel, tolerance=1e-8)
    plain = model.fit(features, labels, queries).predict(features)
    model.fit(features[::-1] + 1e7, labels[::-1] / 3, queries[::-1].astype(str))
    assert np.ptp(model.predict(features + 1e7) - plain) < 1e-4


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.parametrize(
    ("labels", "queries"),
    [([], []), ([1], [0]), ([2, 2], [0, 0]), ([0, 1], [0, 1]), ([0, 1], [0, 0])],
)
def test_with_nothing_to_learn_every_score_is_zero(labels, queries, kernel):
    features = np.ones((len(labels), 2))
    model = KernelRankSVM(kernel=kernel).fit(features, labels, queries)
    np.testing.assert_allclose(model.predict(np.eye(2)), 0, atol=1e-12)
    assert model.predict(np.empty((0, 2))).shape == (0,)


def test_failure_to_converge_is_a_warning(monkeypatch):
    monkeypatch.setattr(solver, "MAX_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        KernelRankSVM().fit(*rings(10))


@pytest.mark.parametrize(("count", "gamma"), [(100, 0.5), (3000, 0.05)])
def test_a_few_float32_centres_score_like_the_full_model(count, gamma):
    (rows, *order), features = rings(11, count, n_queries=count // 6), rings(12)[0]
    pairs = _pairs(*order)
    problem = _Problem(rows.astype(np.float32), *pairs, np.full(len(pairs[0]), 0.1))

    def fit(rng):
        start = problem.start(gamma, 128, rng)  # If every row is a centre, none need move.
        return problem.solve(problem.move(start, 100, rng) if count > 128 else start)

    fitted = fit(np.random.default_rng(0))
    assert len(fitted.centres) <= 128
    assert fitted.centres.dtype == fitted.coefficients.dtype == np.float32
    full = KernelRankSVM(0.1, 1).fit(rows * fitted.scales, *order).predict(features * fitted.scales)
    assert np.abs(fitted.scores(features.astype(np.float32)) - full).max() < 0.01 * full.std()
    np.testing.assert_array_equal(fit(np.random.default_rng(0)).coefficients, fitted.coefficients)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KernelRankSVM(C=0), "C must"),
        (lambda: KernelRankSVM(gamma=np.nan), "gamma"),
        (lambda: KernelRankSVM(kernel="poly"), "kernel"),
        (lambda: KernelRankSVM().predict([[1]]), "not fitted"),
        (lambda: KernelRankSVM().fit([[1e200]], [0], [0]), "scale it down"),
        (lambda: KernelRankSVM().fit([[1]], [np.inf], [0]), "labels holds NaN"),
        (lambda: KernelRankSVM().fit([[1]], [0], [np.nan]), "queries holds NaN"),
        (lambda: KernelRankSVM().fit([[1], [2]], [0, 1], [None, 1]), "queries"),
        (lambda: KernelRankSVM().fit([[1], [1, 2]], [0, 1], [0, 0]), "2-dimensional"),
        (lambda: KernelRankSVM().fit([[1]], [0, 1], [0]), "one entry for each row"),
        (lambda: KernelRankSVM().fit(*rings(0)).predict([[1]]), "1 columns"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call()
