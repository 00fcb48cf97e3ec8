import numpy as np
import pytest

from freshrank.models.ranksvm.centres import fit_top
from freshrank.models.ranksvm.expansion import Expansion

SIZE = 20


def lists(seed, count):
    """Each list's hit is its row nearest the origin in the first two of eight features."""
    rows = np.random.default_rng(seed).standard_normal((count * SIZE, 8), np.float32)
    distances = np.square(rows[:, :2]).sum(axis=1).reshape(count, SIZE)
    hits = distances == distances.min(axis=1, keepdims=True)
    return rows, hits.ravel() * 1.0, np.repeat(np.arange(count), SIZE)


def worth_of_place(scores):
    places = np.argsort(np.argsort(-scores.reshape(-1, SIZE)))
    return 1 / np.log2(places.ravel() + 2.0)


def fit(rows, hits, queries):
    return fit_top(rows, hits, queries, worth_of_place, C=2.0, gamma=0.06, centres=16, seed=0)


def test_slopes_are_half_the_gradient_of_the_loss():
    rng = np.random.default_rng(0)
    higher, lower = rng.normal(size=(2, 50, 3))
    point = [rng.normal(size=shape) / 2 for shape in (3, (4, 3), 4)]

    def expansion(logs, *rest):
        return Expansion(np.exp(logs), *rest)

    def loss(parts):
        scores = expansion(*parts).scores
        return np.square(np.maximum(1 - scores(higher) + scores(lower), 0)).mean()

    for n, slope in enumerate(expansion(*point).slopes(higher, lower)):
        step, moved = 1e-7 * rng.normal(size=slope.shape), point.copy()
        moved[n] = point[n] + step
        assert (loss(moved) - loss(point)) / 2 == pytest.approx(np.vdot(slope, step), rel=1e-3)


def test_a_few_centres_find_the_features_that_matter():
    # Widths move slowly on purpose, and only this many lists get all the moves.
    fitted, (rows, hits, _) = fit(*lists(0, 6400)), lists(1, 500)
    assert fitted.scales[:2].min() > 1.5 * fitted.scales[2:].max()
    assert np.mean(worth_of_place(fitted.scores(rows))[hits > 0] == 1) > 0.9


def test_there_is_no_fit_without_pairs_and_no_order_among_equal_rows():
    rows, hits, queries = lists(0, 10)
    assert fit(rows, 0 * hits, queries) is None
    assert fit(rows, 1 + hits, queries) is None
    assert np.ptp(fit(0 * rows, hits, queries).scores(0 * rows)) == 0
