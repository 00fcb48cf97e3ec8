"""The scale of a log's ratings, and which events are dislikes."""

import math

import numpy as np

from freshrank.models.arrays import F32, I32, Array
from freshrank.models.kernels.jit import helper, kernel
from freshrank.models.online import tables as t
from freshrank.models.online.tables import Ledger

DISLIKED_SHARE = 0.2
_ROUNDING = 1e-9
# Ratings between these quantiles are trusted. So are others that no wide gap parts from them.
_CORE = 0.1
# Of the trusted ones, this share at each end cannot stretch the scale.
_TRIMMED = 0.002


def ends_of_scale(ratings: F32) -> dict[str, float]:
    """The parameters that say where these ratings' scale ends, and where strays begin."""
    ratings = np.sort(ratings)
    values, trimmed = np.unique(ratings).astype(np.float64), int(_CORE * len(ratings))
    low, high = float(ratings[trimmed]), float(ratings[-1 - trimmed])
    # Scales start at 1 or below. Where nearly all are 1, a scale of up to 5 must still appear.
    gap = max(high - min(low, 1.0), 4.0)
    runs = np.cumsum(np.diff(values, prepend=values[0]) > gap)
    first, last = runs[np.searchsorted(values, [low, high])]
    values = values[(runs >= first) & (runs <= last)]
    below, above = values[0] - gap, values[-1] + gap
    trusted = ratings[(ratings >= below) & (ratings <= above)]
    trimmed = int(_TRIMMED * (len(trusted) - 1))
    return {
        "lowest_rating": float(trusted[trimmed]),
        "highest_rating": float(trusted[-1 - trimmed]),
        "stray_below": below,
        "stray_above": above,
    }


def set_scale(ledger: Ledger, ratings: F32, recorded: int) -> None:
    """Find the scale of these ratings. Count the strays among the first, which are `recorded`."""
    parameters, counted = ledger.parameters[0], ratings[:recorded]
    for name, value in ends_of_scale(ratings).items():
        parameters[name] = value
    below, above = parameters["stray_below"], parameters["stray_above"]
    parameters["stray_rating"] = ratings.max() if ratings.max() > above else ratings.min()
    ledger.counters[t.STRAY_RATINGS] = np.count_nonzero((counted < below) | (counted > above))


@helper
def is_stray(ledger: Ledger, rating: float) -> bool:
    parameters = ledger.parameters[0]
    return bool((rating < parameters.stray_below) | (rating > parameters.stray_above))


@helper
def place_on_scale(parameters: Array, rating: float) -> float:
    """0 at the bottom of the scale and 1 at its top. Scales start at 1 or below.

    NaN for no rating, and while all ratings have been the same.
    """
    lowest, highest = parameters[0].lowest_rating, parameters[0].highest_rating
    bottom = min(lowest, 1.0)
    return float((rating - bottom) / (highest - bottom) if highest > lowest else math.nan)


@helper
def is_dislike(ledger: Ledger, kind: int, rating: float) -> bool:
    """Whether an event speaks against its item: by its type, or by a rating in the bottom fifth."""
    low = place_on_scale(ledger.parameters, rating) < DISLIKED_SHARE - _ROUNDING
    return bool(ledger.types[kind].dislike | low)


@kernel
def judge(ledger: Ledger, types: I32, ratings: F32) -> tuple[Array, F32]:
    """`is_dislike` and `place_on_scale` for each of these events."""
    dislikes, places = np.empty(len(types), np.bool_), np.empty(len(types), np.float32)
    for n in range(len(types)):
        dislikes[n] = is_dislike(ledger, types[n], ratings[n])
        places[n] = place_on_scale(ledger.parameters, ratings[n])
    return dislikes, places
