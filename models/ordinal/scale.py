"""The data's own scale: from ratings to levels, and from scores back to ratings."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from models.arrays import F64, U8

# Every rating meets every threshold, so a finer scale shares levels.
MAX_LEVELS = 12
MAX_VALUES = 256
_RATINGS_A_KNOT = 150
_MAX_KNOTS = 20


def _quantiles(ratings: F64, count: int) -> F64:
    return np.unique(np.quantile(ratings, np.linspace(0, 1, count), method="nearest"))


def values_of(ratings: F64) -> F64:
    """The values that a prediction may take: those that occur, or an even sample of many."""
    distinct = np.unique(ratings)
    return distinct if len(distinct) <= MAX_VALUES else _quantiles(distinct, MAX_VALUES)


def cuts_of(ratings: F64) -> F64:
    """The borders between levels. They lie halfway between values, or between quantiles."""
    centres = np.unique(ratings)
    if len(centres) > MAX_LEVELS:
        centres = _quantiles(ratings, MAX_LEVELS)
    return _halfway(centres)


def _halfway(values: F64) -> F64:
    return values[:-1] / 2 + values[1:] / 2


def levels_of(ratings: F64, cuts: F64) -> U8:
    return np.searchsorted(cuts, ratings, side="right").astype(np.uint8)


def nearest(values: F64, expected: F64) -> F64:
    return values[np.searchsorted(_halfway(values), expected, side="right")]


class Curve(NamedTuple):
    """The expected rating as a rising, piecewise linear function of the score."""

    scores: F64
    ratings: F64

    def __call__(self, scores: F64) -> F64:
        return np.asarray(np.interp(scores, self.scores, self.ratings))


def threshold_curve(thresholds: F64, cuts: F64, lowest: float, highest: float) -> Curve:
    """Through each threshold's border, and on to the ends of the scale a margin further out.

    The value nearest to this curve is that of equation 6.
    """
    knots = np.sort(thresholds)
    ends = (knots[0] - 1, knots[-1] + 1) if len(knots) else (-1.0, 1.0)
    return Curve(np.r_[ends[0], knots, ends[1]], np.r_[lowest, cuts, highest])


def fitted_curve(scores: F64, ratings: F64, lowest: float, highest: float) -> Curve:
    """Through the means of equally large groups of scores, pooled where they would fall."""
    groups = int(np.clip(len(scores) // _RATINGS_A_KNOT, 2, _MAX_KNOTS))
    borders = np.unique(np.quantile(scores, np.arange(1, groups) / groups))
    group = np.unique(np.searchsorted(borders, scores), return_inverse=True)[1]
    sizes = np.bincount(group)
    x, y = (np.bincount(group, column) / sizes for column in (scores, ratings))
    pools = isotonic_regression(y, weights=sizes).blocks[:-1]
    x, y = (np.add.reduceat(mean * sizes, pools) / np.add.reduceat(sizes, pools) for mean in (x, y))
    # Past the outer knots it goes on at its mean slope. With one knot, a margin spans the scale.
    if len(x) > 1 and y[-1] > y[0]:
        run = (x[-1] - x[0]) / (y[-1] - y[0])
    else:
        run = 2 / (highest - lowest or 1.0)
    ends = x[0] - run * (y[0] - lowest), x[-1] + run * (highest - y[-1])
    return Curve(np.r_[ends[0], x, ends[1]], np.r_[lowest, y, highest].clip(lowest, highest))
