"""A compact RBF ranker, cheap enough to score with on every request.

The score is held to Σ_c α_c K(x, z_c) over a few centres Z. With K(Z, Z) = UΛUᵀ, that is a linear
RankSVM on the features K(x, Z) UΛ^−½, whose weights w have the score's own norm and give
α = UΛ^−½ w. So the paper's objective is minimised exactly, over the centres' span. With so few
weights, whole Newton steps on the listed pairs cost less than the paper's conjugate gradients.

The centres start as rows, and `expansion` moves them to where they lower the loss. That does as
well as twice as many chosen among the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, F64, I64, Array
from freshrank.models.kernels.threads import serial_blas
from freshrank.models.newton import MAX_HALVINGS
from freshrank.models.ranksvm.expansion import PAIRS_A_STEP, Expansion, descend
from freshrank.models.ranksvm.gram import rbf

_TOLERANCE, _MOST_STEPS = 1e-4, 30
# Flatter directions would need large coefficients that cancel, which float32 cannot hold.
_LEAST_EIGENVALUE = 1e-8
# Centres move once for so many queries. With more moves, they learn the queries by heart.
_QUERIES_A_MOVE, _LEAST_MOVES, _MOST_MOVES = 8, 100, 800
_PAIRS_TO_SOLVE = 100_000
_LEAST_STAKE = 0.02  # of a first place's worth, so that the foot of a list is learnt too
_ROWS_AT_ONCE = 2048


def _pairs(labels: Array, queries: Array) -> tuple[I64, I64]:
    """The rows of each query's pairs: the one with the higher label, and the other."""
    queries = np.unique(queries, return_inverse=True)[1]
    rows = np.lexsort((labels, queries))
    opens = np.diff(queries[rows], prepend=-1) != 0
    rises = opens | (labels[rows] != np.roll(labels[rows], 1))
    starts, stops = (np.maximum.accumulate(np.arange(len(rows)) * flag) for flag in (opens, rises))
    winners = np.repeat(np.arange(len(rows)), stops - starts)
    within = np.arange(len(winners)) - np.searchsorted(winners, winners)
    return rows[winners], rows[starts[winners] + within]


def _newton(gaps: F32, targets: F32) -> F64:
    """The w that minimises |w|² ÷ 2 + Σ max(0, target − gap·w)²."""
    w, slack = np.zeros(gaps.shape[1]), targets
    for _ in range(_MOST_STEPS):
        hessian, active = np.eye(len(w)), slack > 0
        for start in range(0, len(gaps), _ROWS_AT_ONCE):
            part = gaps[start : start + _ROWS_AT_ONCE][active[start : start + _ROWS_AT_ONCE]]
            hessian += 2 * (part.T @ part)
        gradient = w - 2 * (np.maximum(slack, 0) @ gaps)
        step = np.linalg.solve(hessian, -gradient)
        moves, value = gaps @ step.astype(np.float32), _objective(w, slack)
        if -gradient @ step <= _TOLERANCE**2 * value:
            break
        for size in 0.5 ** np.arange(MAX_HALVINGS):
            trial = slack - np.float32(size) * moves
            if _objective(w + size * step, trial) < value:
                w, slack = w + size * step, trial
                break
        if value - _objective(w, slack) <= _TOLERANCE * value:
            break
    return w


def _objective(w: F64, slack: F32) -> float:
    return float(w @ w / 2 + np.square(np.maximum(slack, 0)).sum(dtype=np.float64))


class _Problem(NamedTuple):
    """Centred rows, and each pair's two rows and cost."""

    rows: F32
    winners: I64
    losers: I64
    costs: F64

    def start(self, gamma: float, count: int, rng: np.random.Generator) -> Expansion:
        """Distinct rows as centres. The higher rows may be few, so each side gives half."""
        drawn = rng.permutation(len(self.winners))[: 8 * count]
        rows = np.unique(self.rows[np.append(self.winners[drawn], self.losers[drawn])], axis=0)
        scales = np.full(rows.shape[1], np.sqrt(gamma), np.float32)
        centres = rng.permutation(rows)[:count] * scales
        return Expansion(scales, centres, np.zeros(len(centres), np.float32))

    def _draw(self, count: int, rng: np.random.Generator) -> I64:
        """Pairs in order, each about as often as its share of the cost."""
        ends = np.cumsum(self.costs)
        points: F64 = (np.arange(count) + rng.random()) * (ends[-1] / count)
        return np.searchsorted(ends, points)

    def move(self, start: Expansion, moves: int, rng: np.random.Generator) -> Expansion:
        pairs = rng.permutation(self._draw(moves * PAIRS_A_STEP, rng))
        return descend(start, self.rows, self.winners[pairs], self.losers[pairs])

    def thinned(self, rng: np.random.Generator) -> "_Problem":
        """A bounded sample of the pairs, with the same cost in all."""
        if len(self.costs) <= _PAIRS_TO_SOLVE:
            return self
        pairs, times = np.unique(self._draw(_PAIRS_TO_SOLVE, rng), return_counts=True)
        costs = times * (self.costs.sum() / _PAIRS_TO_SOLVE)
        return _Problem(self.rows, self.winners[pairs], self.losers[pairs], costs)

    def solve(self, given: Expansion) -> Expansion:
        """The best coefficients for these centres."""
        centres, targets = given.centres.astype(np.float64), np.sqrt(self.costs, dtype=np.float32)
        values, vectors = np.linalg.eigh(rbf(centres, centres, 1.0))
        kept = values > _LEAST_EIGENVALUE * values[-1]
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        gaps = np.empty((len(targets), whitening.shape[1]), np.float32)
        for start in range(0, len(targets), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            rows, places = np.unique([self.winners[some], self.losers[some]], return_inverse=True)
            kernels = rbf(self.rows[rows] * given.scales.astype(float), centres, 1.0) @ whitening
            higher, lower = places.reshape(2, -1)
            gaps[some] = (kernels[higher] - kernels[lower]) * targets[some, None]
        return given._replace(coefficients=(whitening @ _newton(gaps, targets)).astype(np.float32))


def fit_top(
    rows: F32,
    hits: F64,
    queries: Array,
    worth_of_place: Callable[[F32], F64],
    *,
    C: float,
    gamma: float,
    centres: int,
    seed: int,
) -> Expansion | None:
    """A score for standardised rows that puts each query's hits first. None without pairs.

    `hits` weighs each row, and is 0 for a rival. A hit's pairs cost `C` between them, on average.
    As in LambdaRank, a pair counts by what swapping its rows would change: `worth_of_place` is
    given a first fit's scores, and says what a hit is worth in each row's place. The kernel starts
    from `gamma`, and learns a width for each feature.
    """
    (winners, losers), rng = _pairs(hits > 0, queries), np.random.default_rng(seed)
    if not len(winners):
        return None
    moves = min(max(len(np.unique(queries)) // _QUERIES_A_MOVE, _LEAST_MOVES), _MOST_MOVES)
    problem, quarter = _Problem(rows, winners, losers, hits[winners]), moves // 4
    with serial_blas():
        fitted = problem.move(problem.start(gamma, centres, rng), quarter, rng)
        worths = worth_of_place(fitted.scores(rows))
        costs = problem.costs * (np.abs(worths[winners] - worths[losers]) + _LEAST_STAKE)
        problem = problem._replace(costs=costs * (C * np.count_nonzero(hits) / costs.sum()))
        return problem.thinned(rng).solve(problem.move(fitted, 3 * quarter, rng))
