"""A whole list in one call: what serving, replay and live quality all run.

A list is the reranker's candidates in its order, and then the rest by the first stage's score.
Neither part depends on `k` or `offset`, so pages never overlap.
"""

from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I32, U8
from freshrank.models.kernels.jit import as_bool, helper, inner, kernel
from freshrank.models.kernels.vectors import WIDE
from freshrank.models.online.atomics import begin_read, unchanged
from freshrank.models.online.pinning import unpin
from freshrank.models.online.tables import DESCRIBED, NONE, TREND_VERSION, LiveModel
from freshrank.models.ranking.evidence import gather_evidence
from freshrank.models.ranking.features import FEATURE_NAMES, fill_feature
from freshrank.models.ranking.heap import in_order
from freshrank.models.ranking.plans import NEW, choose_plan
from freshrank.models.ranking.profile import BLOCKED, Profile, make_profile, set_bit
from freshrank.models.ranking.request import Request
from freshrank.models.ranking.reranker import evaluate
from freshrank.models.ranking.scan import Scan, any_met, start_scan, top_among, top_k
from freshrank.models.ranking.score import Head, score_scale
from freshrank.models.ranking.sources import find_candidates

_TRIES = 5
_COOCCURRENCE, _HISTORY_WORDS = map(FEATURE_NAMES.index, ("log_cooccurrence", "history_words"))
# No reranker can have learnt of items that nobody had met, so their match is added after it.
_NOVEL_WEIGHT = 3.0


class Shortlist(NamedTuple):
    """The candidates, in no order. The table and the values are padded at the end."""

    items: I32
    sources: U8
    table: F32  # a row for each of the reranker's features
    values: F32  # the reranker's
    additions: F32  # for dislikes and for novel words


@inner
def _all_new(live: LiveModel, profile: Profile, request: Request) -> bool:
    """Whether a request narrows the choice to items that nobody has met, and words can tell."""
    narrowed = len(request.candidates) or len(request.allowed) or len(request.categories)
    able = request.reranked and len(profile.last_items) and live.ledger.counters[DESCRIBED]
    return bool(narrowed and able) and not any_met(live.ledger, profile, request)


@inner
def _shortlist(live: LiveModel, profile: Profile, request: Request, scan: Scan) -> Shortlist:
    ledger, factors, rerankers = live
    plan = NEW if _all_new(live, profile, request) else choose_plan(live, profile, request)
    if plan == NONE:
        none = np.zeros(0, np.float32)
        return Shortlist(
            request.recent[:0], np.zeros(0, np.uint8), np.zeros((0, 0), np.float32), none, none
        )
    quotas = rerankers.plans[plan].quotas[:]
    found = find_candidates(ledger, factors, profile, request, scan, quotas)
    inputs, count = rerankers.inputs[plan, : rerankers.plans[plan].features], len(found.items)
    dear = False, False
    for given in inputs:
        dear = dear[0] or given.feature == _COOCCURRENCE, dear[1] or given.feature == _HISTORY_WORDS
    known = gather_evidence(ledger, factors, profile, request, found, dear)
    table = np.zeros((len(inputs), -(-count // WIDE) * WIDE), np.float32)
    for f in range(len(inputs)):
        fill_feature(inputs[f].feature, known, table[f][:count])
    additions, novel = np.empty(count, np.float32), _NOVEL_WEIGHT * score_scale(profile.weights)
    for n in range(count):
        dislikes = profile.weights[Head.DISLIKES.value] * known.heads[Head.DISLIKES.value, n]
        additions[n] = dislikes + novel * known.novel[n]
    return Shortlist(found.items, found.sources, table, evaluate(rerankers, plan, table), additions)


@kernel
def shortlist(live: LiveModel, request: Request) -> Shortlist:
    """What the reranker is given for a request, and what it makes of that. Empty if it has none."""
    profile = make_profile(live.ledger, live.factors, request)
    scan = start_scan(live.ledger, live.factors, profile, as_bool(False))
    return _shortlist(live, profile, request, scan)


@inner
def _reranked(live: LiveModel, profile: Profile, request: Request, scan: Scan) -> tuple[I32, F32]:
    """The start of a list. The profile blocks these items from then on."""
    short = _shortlist(live, profile, request, scan)
    for n in range(len(short.items)):
        short.values[n] += short.additions[n]
        set_bit(profile.bitmaps, BLOCKED, short.items[n])
    return in_order(short.items, short.values[: len(short.items)])


@inner
def list_start(
    live: LiveModel, profile: Profile, request: Request, scan: Scan, length: int
) -> tuple[I32, F32]:
    """The first items of a list: this many, or all that the reranker ordered if those are more."""
    ledger, factors = live.ledger, live.factors
    items, scores = _reranked(live, profile, request, scan)
    missing = min(length, profile.items) - len(items)
    if missing <= 0:
        return items, scores
    if len(request.candidates):
        rest, rest_scores = top_among(ledger, factors, profile, request, missing)
    else:
        rest, rest_scores = top_k(ledger, factors, profile, request, scan, missing)
    if len(items) == 0:
        return rest, rest_scores
    whole, all_scores = (
        np.empty(len(items) + len(rest), np.int32),
        np.empty(len(items) + len(rest), np.float32),
    )
    for n in range(len(items)):
        whole[n], all_scores[n] = items[n], scores[n]
    for n in range(len(rest)):
        lowered = rest_scores[n] - max(rest_scores[0] - scores[-1], 0.0)
        whole[len(items) + n], all_scores[len(items) + n] = rest[n], min(lowered, scores[-1])
    return whole, all_scores


@helper
def stands(live: LiveModel, version: int, tries: int) -> bool:
    """Whether a list that was begun at this version of the trend need not be made again."""
    return unchanged(live.ledger.counters, TREND_VERSION, version) or tries == _TRIES


@kernel
def recommend(pinned: U8, request: Request) -> tuple[I32, F32]:
    """One page of items, and their scores."""
    live, end, tries = unpin(pinned), request.offset + request.k, 0
    while True:
        version, tries = begin_read(live.ledger.counters, TREND_VERSION), tries + 1
        profile = make_profile(live.ledger, live.factors, request)
        scan = start_scan(live.ledger, live.factors, profile, as_bool(False))
        items, scores = list_start(live, profile, request, scan, end)
        if stands(live, version, tries):
            return items[request.offset : end], scores[request.offset : end]
