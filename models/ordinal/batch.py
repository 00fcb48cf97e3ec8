"""Fitting a matrix of ratings: hold some out, search, then finish on all of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from models.arrays import F64, I32
from models.eals.blocks import serial_blas
from models.ordinal import scale
from models.ordinal.bnrcg import Problem, minimise
from models.ordinal.loss import Ratings
from models.ordinal.manifold import Point
from models.ordinal.search import Search

MAX_RANK = 128
_HELD_OUT_SHARE = 0.1
_MOST_HELD_OUT = 50_000
_FEWEST_TO_SPLIT = 100
# An offset is shrunk as if by this many more ratings that needed none.
_PRIOR_RATINGS = 1.0, 30.0
_FIRST_REG = 0.3  # as a share of the loss's mean curvature for an entry of X
_TOLERANCE = 1e-4
_ITERATIONS = 40


class Fit(NamedTuple):
    """A score is `user_factors[u] @ item_factors[i] + user_offsets[u] + item_offsets[i]`."""

    user_factors: F64  # U diag(σ)
    item_factors: F64  # V
    user_offsets: F64
    item_offsets: F64
    thresholds: F64
    cuts: F64
    values: F64
    curve: scale.Curve
    reg: float
    user_ridge: float
    rmse: float | None  # of the expected rating, on the ratings that the search held out


def _prior_ratings(rows: I32, residuals: F64) -> float:
    """The variance within rows over the variance between them, by the method of moments."""
    counts, sums = np.bincount(rows), np.bincount(rows, residuals)
    pairs, total = float(counts @ (counts - 1.0)), float(residuals @ residuals)
    between = (sums @ sums - total) / pairs if pairs else 0.0
    ratio = total / len(rows) / between - 1 if between > 0 else math.inf
    return float(np.clip(ratio, *_PRIOR_RATINGS))


def _start(ratings: Ratings) -> tuple[Point, F64]:
    """X = 0, no offsets, and the best thresholds for that."""
    users, items = ratings.shape
    shares = np.bincount(ratings.levels, minlength=ratings.n_thresholds + 1) / len(ratings.levels)
    shifts = np.pad(2 * shares.cumsum()[:-1] - 1, (0, users + items))
    return Point(np.zeros((users, 0)), np.zeros(0), np.zeros((items, 0))), shifts


def _spread(rows: F64, places: I32, count: int) -> F64:
    table = np.zeros((count, *rows.shape[1:]))
    table[places] = rows
    return table


def _constant(shape: tuple[int, int], value: float) -> Fit:
    factors, offsets = ([np.zeros((size, *tail)) for size in shape] for tail in ((0,), ()))
    none, curve = np.zeros(0), scale.Curve(np.zeros(1), np.array([value]))
    return Fit(*factors, *offsets, none, none, curve.ratings, curve, 1.0, 1.0, None)  # type: ignore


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
    cuts = scale.cuts_of(observed)
    if not len(cuts):
        return _constant(matrix.shape, observed[0] if len(observed) else 0.0)
    values = scale.values_of(observed)
    unit = float(np.abs(values).max())  # dividing by it keeps squares finite
    ends = values[0] / unit, values[-1] / unit

    counts = np.diff(matrix.indptr)
    raters = np.flatnonzero(counts).astype(np.int32)
    users = np.repeat(np.arange(len(raters), dtype=np.int32), counts[raters])
    rated, items = np.unique(matrix.indices, return_inverse=True)
    shape = len(raters), len(rated)
    levels = scale.levels_of(observed, cuts)
    ratings = Ratings(users, items.astype(np.int32), levels, shape, len(cuts))

    rng, held = np.random.default_rng(seed), np.zeros(len(observed), bool)
    if splits := len(observed) >= _FEWEST_TO_SPLIT:
        count = min(int(_HELD_OUT_SHARE * len(held)), _MOST_HELD_OUT)
        held[rng.choice(len(held), count, replace=False)] = True
    # A handful of ratings can spare none, and are their own judge.
    train, judged = ratings.take(~held), held if splits else ~held
    test, truth = ratings.take(judged), observed[judged] / unit

    def curve_and_error(point: Point, shifts: F64) -> tuple[scale.Curve, float]:
        scores = test.scores(*point.factors(), shifts)
        curve = scale.fitted_curve(scores, truth, *ends)
        return curve, float(np.mean((curve(scores) - truth) ** 2))

    # At the start every hinge is active, so a rating's curvature is the number of thresholds.
    ridges = None
    if offsets:
        residuals = levels - levels.mean()
        by_user, by_item = (_prior_ratings(rows, residuals) for rows in ratings[:2])
        ridges = len(cuts) * by_user, len(cuts) * by_item
    first_reg = reg or _FIRST_REG * len(cuts) * len(observed) / math.prod(shape)

    with serial_blas():
        search = Search(
            train,
            ridges,
            lambda point, shifts: curve_and_error(point, shifts)[1],
            rng,
            tunes_reg=reg is None and splits,
            budget=budget,
            check=check,
        )
        best = search.solve(*_start(train), first_reg)
        if rank is None:
            best = search.find_rank(best, min(max_rank if splits else 1, *shape))
        else:
            best = search.reach_rank(best, min(rank, *shape))
        curve, error = curve_and_error(best.point, best.shifts)
        final = minimise(
            Problem(ratings, best.reg, ridges),
            best.point,
            best.shifts,
            tolerance=_TOLERANCE,
            iterations=_ITERATIONS,
            on_iteration=lambda _: check(),
        )

    (A, B), (thresholds, b, c) = final.point.factors(), ratings.split(final.shifts)
    return Fit(
        user_factors=_spread(A, raters, matrix.shape[0]),
        item_factors=_spread(B, rated, matrix.shape[1]),
        user_offsets=_spread(b, raters, matrix.shape[0]),
        item_offsets=_spread(c, rated, matrix.shape[1]),
        thresholds=thresholds,
        cuts=cuts,
        values=values,
        curve=scale.Curve(curve.scores, curve.ratings * unit),
        reg=best.reg,
        user_ridge=ridges[0] if ridges else math.inf,
        rmse=unit * math.sqrt(error) if splits else None,
    )
