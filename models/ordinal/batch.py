"""Fitting a matrix of ratings: hold some out, search, then finish on all of them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from freshrank.models.arrays import F64, I32, Array
from freshrank.models.kernels.threads import serial_blas
from freshrank.models.ordinal import scale
from freshrank.models.ordinal.bnrcg import Problem, minimise
from freshrank.models.ordinal.judge import Judge
from freshrank.models.ordinal.loss import Ratings
from freshrank.models.ordinal.manifold import Point
from freshrank.models.ordinal.search import Search

MAX_RANK = 128
_HELD_OUT_SHARE = 0.1
_MOST_HELD_OUT = 50_000
_FEWEST_TO_SPLIT = 100
# At first an offset is shrunk as if by this many more ratings that needed none, least and most.
_PRIOR_RATINGS = 1.0, 20.0
_TOLERANCE = 1e-4
_ITERATIONS = 40


class Fit(NamedTuple):
    """A score is `user_factors[u] @ item_factors[i] + user_offsets[u] + item_offsets[i]`."""

    user_factors: F64  # U diag(σ)
    item_factors: F64  # V
    user_offsets: F64
    item_offsets: F64
    thresholds: F64
    cuts: F64  # the rating at which each level ends
    values: F64  # the ratings that may be predicted
    curve: scale.Curve
    reg: float  # λ
    user_ridge: float  # μ_b
    rmse: float | None  # of the expected rating, on the ratings that the search held out


def _arrange(matrix: Any, cuts: F64) -> tuple[Ratings, Array, Array]:
    """The levels, without users and items that have none, and the rows and columns that remain."""
    counts = np.diff(matrix.indptr)
    rows = np.flatnonzero(counts)
    users = np.repeat(np.arange(len(rows), dtype=np.int32), counts[rows])
    columns, items = np.unique(matrix.indices, return_inverse=True)
    levels, shape = scale.levels_of(matrix.data, cuts), (len(rows), len(columns))
    return Ratings(users, items.astype(np.int32), levels, shape, len(cuts)), rows, columns


def _prior_ratings(rows: I32, residuals: F64) -> float:
    """The variance within rows over the variance between them, by the method of moments."""
    counts, sums = np.bincount(rows), np.bincount(rows, residuals)
    pairs, total = float(counts @ (counts - 1.0)), float(residuals @ residuals)
    between = (sums @ sums - total) / pairs if pairs else 0.0
    ratio = total / len(rows) / between - 1 if between > 0 else math.inf
    return float(np.clip(ratio, *_PRIOR_RATINGS))


def _first_problem(ratings: Ratings, reg: float | None, offsets: bool) -> Problem:
    """Penalties on the scale of ℓ's curvature, which at the start is one for each threshold.

    X's penalty counts every entry and ℓ only the observed ones, so λ also follows the density.
    """
    curvature, residuals = ratings.n_thresholds, ratings.levels - ratings.levels.mean()
    by_user, by_item = (curvature * _prior_ratings(rows, residuals) for rows in ratings[:2])
    reg = reg or curvature * len(residuals) / math.prod(ratings.shape)
    return Problem(ratings, reg, (by_user, by_item) if offsets else None)


def _start(ratings: Ratings) -> tuple[Point, F64]:
    """X = 0, no offsets, and the best thresholds for that."""
    users, items = ratings.shape
    shares = np.bincount(ratings.levels, minlength=ratings.n_thresholds + 1) / len(ratings.levels)
    shifts = np.pad(2 * shares.cumsum()[:-1] - 1, (0, users + items))
    return Point(np.zeros((users, 0)), np.zeros(0), np.zeros((items, 0))), shifts


def _spread(rows: F64, places: Array, count: int) -> F64:
    table = np.zeros((count, *rows.shape[1:]))
    table[places] = rows
    return table


def _constant(shape: tuple[int, int], value: float) -> Fit:
    """With one value, or none, there is no threshold and nothing to learn."""
    A, B = (np.zeros((rows, 0)) for rows in shape)
    b, c = (np.zeros(rows) for rows in shape)
    none, curve = np.zeros(0), scale.Curve(np.zeros(1), np.array([value]))
    return Fit(A, B, b, c, none, none, curve.ratings, curve, 1.0, 1.0, None)


def fit(
    matrix: Any,
    *,
    rank: int | None = None,
    reg: float | None = None,
    offsets: bool = True,
    seed: int = 0,
    max_rank: int = MAX_RANK,
    budget: float = math.inf,
    check: Callable[[], None] = lambda: None,
) -> Fit:
    """Fit a CSR matrix. A `rank` or `reg` of None is searched for, in about `budget` iterations."""
    observed = np.asarray(matrix.data, np.float64)
    cuts, values = scale.cuts_of(observed), scale.values_of(observed)
    if not len(cuts):
        return _constant(matrix.shape, values[0] if len(values) else 0.0)
    ratings, rows, columns = _arrange(matrix, cuts)

    rng, held = np.random.default_rng(seed), np.zeros(len(observed), bool)
    if splits := len(held) >= _FEWEST_TO_SPLIT:
        count = min(int(_HELD_OUT_SHARE * len(held)), _MOST_HELD_OUT)
        held[rng.choice(len(held), count, replace=False)] = True
    # A handful of ratings can spare none. They are their own judge, so nothing is tuned on them.
    train, judged = ratings.take(~held), held if splits else ~held
    judge = Judge(ratings.take(judged), observed[judged], values)
    search = Search(judge.errors, rng, tunes_reg=splits and not reg, budget=budget, check=check)

    with serial_blas():
        best = search.solve(_first_problem(train, reg, offsets), *_start(train))
        if splits:
            best = search.tune_ridges(best)
        if rank is None:
            best = search.find_rank(best, min(max_rank if splits else 1, *ratings.shape))
        else:
            best = search.reach_rank(best, min(rank, *ratings.shape))
        problem = replace(best.problem, ratings=ratings)
        final = minimise(
            problem,
            best.point,
            best.shifts,
            tolerance=_TOLERANCE,
            iterations=_ITERATIONS,
            on_iteration=lambda _: check(),
        )

    (A, B), (thresholds, b, c) = final.point.factors(), ratings.split(final.shifts)
    return Fit(
        user_factors=_spread(A, rows, matrix.shape[0]),
        item_factors=_spread(B, columns, matrix.shape[1]),
        user_offsets=_spread(b, rows, matrix.shape[0]),
        item_offsets=_spread(c, columns, matrix.shape[1]),
        thresholds=thresholds,
        cuts=cuts,
        values=values,
        curve=judge.curve(best.point, best.shifts).moved(train.split(best.shifts)[0], thresholds),
        reg=problem.reg,
        user_ridge=problem.ridges[0] if problem.ridges else math.inf,
        rmse=judge.unit * math.sqrt(best.error) if splits else None,
    )
