"""Training a second stage on replayed lists, and testing it on users that it has not seen."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from freshrank.models.arrays import F32, F64, I32, Array
from freshrank.models.online.recipe import Reranker
from freshrank.models.online.tables import KNOTS
from freshrank.models.ranking.plans import values_of
from freshrank.models.ranksvm.centres import fit_top
from freshrank.workers.trainer.fit import SEED, Cluster
from freshrank.workers.trainer.tuning.examples import Example
from freshrank.workers.trainer.tuning.replay import Replayed, soft_ndcg
from freshrank.workers.trainer.tuning.verdict import clearly_better

LEAST_LISTS = 200
_MOST_HITS, _MOST_HITS_A_LIST = 16_000, 12
_C, _GAMMA, CENTRES = 2.0, 0.5, 64
_ROWS_FOR_KNOTS = 30_000
# Features are flat beyond this many standard deviations, so an odd value does no harm.
_EDGE = 2.5
# Two values are the same within this share of their size, which counts as at least the second.
_ROUNDING, _LEAST_SIZE = 1e-4, 1e-3
# These grow while nothing happens. Beyond what training saw they say nothing, so there they go
# back to their median.
_GROW_UNSEEN = {"absence"}
# What is served without training keeps this share. It orders the items that the kernel cannot.
_UNTAUGHT_SHARE = 0.1
# The formulas for baskets know more than the score does, also far down a list, which is not taught.
_KEPT = {"again": 0.15, "together": 0.5}
_FOLDS = 2
# It makes requests dearer, so it must win by this share.
_LEAST_GAIN = 0.01


class Lists(NamedTuple):
    """Examples end to end: all but the first two have a column for each candidate."""

    events: I32
    users: I32
    lists: I32  # which one the candidate is in
    table: F32
    untaught: F32
    additions: F32
    worths: F32
    lessons: F32

    @classmethod
    def of(cls, examples: list[Example]) -> "Lists":
        events, users, *columns = zip(*examples, strict=True)
        lists = np.repeat(np.arange(len(events), dtype=np.int32), list(map(len, columns[-1])))
        joined = (np.concatenate(column, axis=-1) for column in columns)
        return cls(np.int32(events), np.int32(users), lists, *joined)  # type: ignore[arg-type]

    def ranks(self, values: F32) -> Array:
        """Each candidate's place in its list."""
        order = np.lexsort((-values, self.lists))
        ranks = np.empty(len(order), np.int32)
        ranks[order] = np.arange(len(order)) - np.searchsorted(self.lists, self.lists)
        return ranks

    def spread(self, values: F32) -> float:
        """The mean of the values' standard deviations within lists."""
        sizes = np.bincount(self.lists)
        offsets = values - (np.bincount(self.lists, values) / sizes)[self.lists]
        return float(np.sqrt(np.bincount(self.lists, np.square(offsets)) / sizes).mean())


def _normal_quantiles(name: str, values: F32) -> tuple[F32, F64]:
    """Knots and levels that take a feature to its normal quantile. Ties take their middle one.

    Values that differ only by rounding are ties too, or a list would turn on their last bits.
    """
    values = np.sort(values)
    levels = np.linspace(-_EDGE, _EDGE, KNOTS - (name in _GROW_UNSEEN))
    shares = ndtri((np.arange(len(values)) + 0.5) / len(values))
    knots = values[np.minimum(np.searchsorted(shares, levels), len(values) - 1)]
    slack = _ROUNDING * (np.abs(knots) + _LEAST_SIZE)
    for n in range(1, len(knots)):
        if knots[n] - knots[n - 1] <= slack[n - 1]:
            knots[n], slack[n] = knots[n - 1], slack[n - 1]
    middles = np.searchsorted(values, [knots - slack, knots + slack]).mean(axis=0)
    levels = np.clip(ndtri(middles / len(values)), -_EDGE, _EDGE)
    if name in _GROW_UNSEEN:
        return np.append(knots, 2 * knots[-1] + 1e-6), np.append(levels, levels[KNOTS // 2 - 1])
    return knots, levels


def _sample(lists: Lists, usable: Array) -> Array:
    """The newest usable lists, with all their rivals and a bounded number of their hits."""
    is_hit, usable = lists.lessons > 0, usable[lists.lists]
    hits = usable & is_hit
    if np.bincount(lists.lists, hits).max() > _MOST_HITS_A_LIST:
        draws = np.random.default_rng(SEED).random(len(is_hit), np.float32)
        hits &= lists.ranks(draws + is_hit) < _MOST_HITS_A_LIST
    newest = np.cumsum(np.bincount(lists.lists, hits)[::-1])[::-1] <= _MOST_HITS
    return np.flatnonzero((hits | (usable & ~is_hit)) & newest[lists.lists])


def fit_reranker(
    start: Reranker, lists: Lists, usable: Array, kept: float = _UNTAUGHT_SHARE
) -> Reranker | None:
    """Kernel RankSVM on the hits of the `usable` lists, against their rivals."""
    rows = _sample(lists, usable)
    worths, queries = lists.lessons[rows], lists.lists[rows]
    if not worths.any():
        return None
    some = lists.table[:, rows[:: 1 + len(rows) // _ROWS_FOR_KNOTS]]
    knots, levels = map(np.array, zip(*map(_normal_quantiles, start.features, some), strict=True))
    used = np.flatnonzero((knots[:, -1] > knots[:, 0]) | (start.weights != 0))
    quantiles = np.empty((len(rows), len(used)), np.float32)
    for column, n in enumerate(used):
        quantiles[:, column] = np.interp(lists.table[n, rows], knots[n], levels[n])
    # The hits that were not drawn leave their worth to those that were.
    totals = np.bincount(lists.lists, lists.lessons)
    shares = totals / np.maximum(np.bincount(queries, worths, len(totals)), 1e-9)
    sampled = lists._replace(lists=np.unique(queries, return_inverse=True)[1].astype(np.int32))
    expansion = fit_top(
        quantiles,
        worths * shares[queries],
        queries,
        lambda scores: soft_ndcg(sampled.ranks(scores)),
        C=_C,
        gamma=_GAMMA / len(used),
        centres=CENTRES,
        seed=SEED,
    )
    if expansion is None:
        return None
    # Give it the scale of what it replaces, so that what is added afterwards keeps its force.
    ours, theirs = map(sampled.spread, (expansion.scores(quantiles), lists.untaught[rows]))
    if not ours > 0:
        return None
    return Reranker(
        start.quotas,
        tuple(start.features[n] for n in used),
        start.weights[used] * np.float32(kept),
        knots[used].astype(np.float32),
        (levels[used] * expansion.scales[:, None]).astype(np.float32),
        expansion.centres,
        expansion.coefficients * np.float32((1 - kept) * theirs / ours),
    )


class SecondStage(NamedTuple):
    """`reranker` is None unless it won. For "next", `replayed` is what will be served."""

    reranker: Reranker | None
    gain: float | None
    replayed: Replayed


def unseen_values(
    start: Reranker, lists: Lists, usable: Array, cluster: Cluster, kept: float = _UNTAUGHT_SHARE
) -> F32:
    """Each half of the users, reranked by a fit to the other half."""
    folds = np.random.default_rng(SEED).integers(_FOLDS, size=lists.users.max() + 1)[lists.users]
    halves = [usable & (folds != fold) for fold in range(_FOLDS)]
    fits = cluster.map(partial(fit_reranker, start, lists, kept=kept), halves)
    values = lists.untaught.copy()
    for fold, fitted in enumerate(fits):
        if fitted:
            unseen = folds[lists.lists] == fold
            used = list(map(start.features.index, fitted.features))
            values[unseen] = values_of(fitted, lists.table[np.ix_(used, unseen)])
    return values


def train_reranker(
    plan: str, start: Reranker, examples: list[Example], replayed: Replayed, cluster: Cluster
) -> SecondStage:
    """Test a reranker on users that it has not seen; if it wins, fit it to them all."""
    if len(examples) < LEAST_LISTS:
        return SecondStage(None, None, replayed)
    lists, kept = Lists.of(examples), _KEPT.get(plan, _UNTAUGHT_SHARE)
    usable, is_hit = ~replayed.is_pair[lists.events], lists.worths > 0
    before, after = (
        lists.ranks(values + lists.additions)[is_hit]
        for values in (lists.untaught, unseen_values(start, lists, usable, cluster, kept))
    )
    owners, worths = lists.lists[is_hit], lists.worths[is_hit]
    plain = Replayed(lists.users[owners], before, worths.astype(float), ~usable[owners])
    reranked = replace(plain, ranks=after)
    if plan == "next":
        ranks = replayed.ranks.copy()
        ranks[lists.events[owners]] = after
        plain, reranked = replayed, replace(replayed, ranks=ranks)
    total, lead = plain.gains().sum(), reranked.credits() - plain.credits()
    gain = float(reranked.gains().sum() / total - 1) if total else 0.0
    won = gain > _LEAST_GAIN and clearly_better(lead, plain.users)
    if won and (reranker := fit_reranker(start, lists, usable, kept)):
        return SecondStage(reranker, gain, reranked)
    return SecondStage(None, gain, replayed)
