"""What the reranker knows of each candidate. A feature is one function, marked `@feature`.

It gives a number for candidate `n`. That may depend on the user and the item alone, never on the
rest of the list, so that filters, pages and `candidates` agree with each other. A stored reranker
names its features, and a snapshot numbers them. So add them at the end, and never rename, remove
or redefine one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from freshrank.models.arrays import I32
from freshrank.models.errors import NewerFormatError
from freshrank.models.kernels.jit import helper, switch
from freshrank.models.online.tables import DAY
from freshrank.models.ranking import baskets, habits, walk
from freshrank.models.ranking.evidence import BEST, CUBES, LAST, MEAN, Evidence, traits
from freshrank.models.ranking.score import Head, score_scale

Number = Any
Feature = Callable[[Evidence, int], Number]
FEATURES: list[Feature] = []
_NEVER = 1e6


def feature(function: Feature) -> Feature:
    FEATURES.append(helper(function))
    return FEATURES[-1]


@helper
def _item(known: Evidence, n: int) -> Any:
    return known.records[known.items[n]]


@helper
def _faded(known: Evidence, n: int, time: int) -> float:
    """What is left now of a sum as of the item's latest event."""
    return math.exp(np.float32(max((_item(known, n).latest - known.now) / time, -30.0)))


@helper
def _own(known: Evidence, n: int, column: int) -> Number:
    return known.own[n, column] if known.own[n, habits.TIMES] else _NEVER


@feature
def score(known: Evidence, n: int) -> Number:
    """Without the dislike head, which is added afterwards and so can only push down."""
    total = 0.0
    for head in (Head.INTEREST.value, Head.TASTE.value, Head.RECENT.value, Head.TREND.value):
        total += known.weights[head] * known.heads[head, n]
    return total


@feature
def interest(known: Evidence, n: int) -> Number:
    return known.heads[Head.INTEREST.value, n]


@feature
def taste(known: Evidence, n: int) -> Number:
    return known.weights[Head.TASTE.value] * known.heads[Head.TASTE.value, n]


@feature
def trend(known: Evidence, n: int) -> Number:
    return known.heads[Head.TREND.value, n]


@feature
def log_popularity(known: Evidence, n: int) -> Number:
    return math.log(np.float32(1 + _item(known, n).count))


@feature
def log_history(known: Evidence, n: int) -> Number:
    return math.log(1.0 + known.history)


@feature
def last_cosine(known: Evidence, n: int) -> Number:
    return known.cosines[n, LAST]


@feature
def best_cosine(known: Evidence, n: int) -> Number:
    return known.cosines[n, BEST]


@feature
def log_cooccurrence(known: Evidence, n: int) -> Number:
    return math.log(1.0 + known.cooccurrence[n])


@feature
def cubed_cosines(known: Evidence, n: int) -> Number:
    return known.cosines[n, CUBES]


@feature
def people(known: Evidence, n: int) -> Number:
    return _item(known, n).people


@feature
def walk_forward(known: Evidence, n: int) -> Number:
    return known.walked[n, walk.FORWARD]


@feature
def walk_backward(known: Evidence, n: int) -> Number:
    return known.walked[n, walk.BACKWARD]


@feature
def walk_near(known: Evidence, n: int) -> Number:
    return known.walked[n, walk.NEAR]


@feature
def walk_all(known: Evidence, n: int) -> Number:
    return known.walked[n, walk.WALK]


@feature
def votes(known: Evidence, n: int) -> Number:
    return known.walked[n, walk.VOTE]


@feature
def walk_share(known: Evidence, n: int) -> Number:
    return known.walked[n, walk.WALK] / known.best_walk


@feature
def walk_lift(known: Evidence, n: int) -> Number:
    return known.walked[n, walk.WALK] / math.sqrt(1.0 + _item(known, n).people)


@feature
def day_trend(known: Evidence, n: int) -> Number:
    return _item(known, n).day * _faded(known, n, DAY)


@feature
def week_trend(known: Evidence, n: int) -> Number:
    return _item(known, n).week * _faded(known, n, 7 * DAY)


@feature
def item_age(known: Evidence, n: int) -> Number:
    return (known.now - _item(known, n).first) / DAY if _item(known, n).latest else 0.0


@feature
def visit_length(known: Evidence, n: int) -> Number:
    return known.visit[0]


@feature
def last_pause(known: Evidence, n: int) -> Number:
    return known.visit[1]


@feature
def absence(known: Evidence, n: int) -> Number:
    return known.visit[2]


@feature
def last_words(known: Evidence, n: int) -> Number:
    return known.words[n, LAST]


@feature
def best_words(known: Evidence, n: int) -> Number:
    return known.words[n, BEST]


@feature
def mean_words(known: Evidence, n: int) -> Number:
    return known.words[n, MEAN]


@feature
def cubed_words(known: Evidence, n: int) -> Number:
    return known.words[n, CUBES]


@feature
def history_words(known: Evidence, n: int) -> Number:
    return known.history_matches[n] * score_scale(known.weights)


@feature
def own_times(known: Evidence, n: int) -> Number:
    return known.own[n, habits.TIMES]


@feature
def own_faded(known: Evidence, n: int) -> Number:
    return known.own[n, habits.FADED]


@feature
def own_lasting(known: Evidence, n: int) -> Number:
    return known.own[n, habits.LASTING]


@feature
def own_weight(known: Evidence, n: int) -> Number:
    return known.own[n, habits.WEIGHT]


@feature
def own_baskets_ago(known: Evidence, n: int) -> Number:
    return _own(known, n, habits.NEWEST)


@feature
def own_events_ago(known: Evidence, n: int) -> Number:
    return _own(known, n, habits.PLACE)


@feature
def own_days_ago(known: Evidence, n: int) -> Number:
    return _own(known, n, habits.DAYS)


@feature
def own_share(known: Evidence, n: int) -> Number:
    """Of the baskets since the user first had the item."""
    return known.own[n, habits.TIMES] / (known.own[n, habits.OLDEST] + 1.0)


@feature
def repeat_chance(known: Evidence, n: int) -> Number:
    return known.own[n, habits.CHANCE] * score_scale(known.weights)


@feature
def item_repeat_rate(known: Evidence, n: int) -> Number:
    return habits.repeat_rate(_item(known, n))


@feature
def user_repeat_rate(known: Evidence, n: int) -> Number:
    return known.own_repeat_rate


@feature
def user_baskets(known: Evidence, n: int) -> Number:
    return known.own_baskets


@feature
def shared_baskets(known: Evidence, n: int) -> Number:
    return known.baskets[n, baskets.BASKETS]


@feature
def adjacent_in_baskets(known: Evidence, n: int) -> Number:
    return known.baskets[n, baskets.ADJACENT]


@feature
def basket_support(known: Evidence, n: int) -> Number:
    return known.baskets[n, baskets.SUPPORT] / known.history


@feature
def basket_share(known: Evidence, n: int) -> Number:
    return known.baskets[n, baskets.BASKETS] / known.best_basket


@feature
def basket_lift(known: Evidence, n: int) -> Number:
    return known.baskets[n, baskets.BASKETS] / math.sqrt(1.0 + _item(known, n).people)


@feature
def walk_near_alike(known: Evidence, n: int) -> Number:
    return known.walked[n, walk.NEAR_ALIKE]


@feature
def walk_next_alike(known: Evidence, n: int) -> Number:
    return known.walked[n, walk.NEXT_ALIKE]


@feature
def usual_people(known: Evidence, n: int) -> Number:
    return known.usual[0]


@feature
def people_gap(known: Evidence, n: int) -> Number:
    return traits(_item(known, n), known.now)[0] - known.usual[0]


@feature
def usual_week(known: Evidence, n: int) -> Number:
    return known.usual[1]


@feature
def usual_age(known: Evidence, n: int) -> Number:
    return known.usual[2]


@feature
def age_gap(known: Evidence, n: int) -> Number:
    return traits(_item(known, n), known.now)[2] - known.usual[2]


FEATURE_NAMES = tuple(function.__name__ for function in FEATURES)
fill_feature = switch(FEATURES)


def feature_numbers(names: Sequence[str]) -> I32:
    """Where these are in `FEATURES`."""
    if unknown := set(names) - set(FEATURE_NAMES):
        raise NewerFormatError("a reranker", f"the feature {min(unknown)!r}")
    return np.array([FEATURE_NAMES.index(name) for name in names], np.int32)
