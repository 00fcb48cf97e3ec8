"""Which reranker a request gets, and the rerankers that need no training.

next      what the user will want that is new to them. Off unless one was learnt.
again     the same, with their own items allowed, as they are among `candidates`.
together  what goes into a basket with given items.
content   the plain score, for when the user's items are known by their words alone. A shelf
          that asks for it by name is of similar items, which `neighbours` ranks.
new       for a choice among items that nobody has met.
shown     for `candidates`. Off unless one was learnt from the lists that were really shown.
"""

from collections.abc import Mapping

import numpy as np

from freshrank.models.arrays import F32, I64
from freshrank.models.errors import NewerFormatError
from freshrank.models.kernels.jit import helper, inline
from freshrank.models.kernels.pinning import pin
from freshrank.models.kernels.vectors import WIDE, trailing_zeros
from freshrank.models.online import tables as t
from freshrank.models.online.embeddings import has_content
from freshrank.models.online.recipe import Reranker
from freshrank.models.online.tables import KNOTS, NONE, PLANS, SOURCES, Rerankers
from freshrank.models.ranking.bits import WORD
from freshrank.models.ranking.features import feature_numbers
from freshrank.models.ranking.habits import REPEATING, buys_again
from freshrank.models.ranking.profile import Profile, eligible
from freshrank.models.ranking.reranker import evaluate

NEXT, AGAIN, TOGETHER, CONTENT, NEW, SHOWN = range(len(PLANS))
_COLUMNS_AT_ONCE = 4080


def linear(quotas: dict[str, int], **weights: float) -> Reranker:
    """A reranker that is a weighted sum of features."""
    flat = np.zeros((len(weights), KNOTS), np.float32)
    none = np.zeros((0, len(weights)), np.float32)
    return Reranker(
        quotas,
        tuple(weights),
        np.array([*weights.values()], np.float32),
        flat,
        flat,
        none,
        none[:, 0],
    )


BUILT_IN = {
    "again": linear({"factors": 30, "trend": 8, "own": 40}, score=0.00001, next_chance=1.0),
    "together": linear({"factors": 10, "baskets": 50}, score=0.0001, basket_excess=1.0),
    "content": linear({"factors": 30}, score=1.0),
    "new": linear({"factors": 450, "words": 50}, score=0.1, history_words=1.0),
}


def install(tables: Rerankers, learnt: Mapping[str, Reranker]) -> None:
    """Write these rerankers and the other built-in ones into zeroed tables."""
    for name, reranker in {**BUILT_IN, **learnt}.items():
        if unknown := {name, *reranker.quotas} - {*PLANS, *SOURCES}:
            raise NewerFormatError("a reranker", f"the name {min(unknown)!r}")
        place, features, centres = PLANS.index(name), len(reranker.features), reranker.centres
        quotas = [reranker.quotas.get(source, 0) for source in SOURCES]
        tables.plans[place] = features, len(centres), name in learnt, quotas
        inputs, target = tables.inputs[place, :features], tables.centres[place, : len(centres)]
        inputs["feature"], inputs["weight"] = feature_numbers(reranker.features), reranker.weights
        inputs["knots"], inputs["levels"] = reranker.knots, reranker.levels
        target[:, :features] = 2 * centres
        target[:, -2], target[:, -1] = -np.square(centres).sum(axis=1), reranker.coefficients


def values_of(reranker: Reranker, table: F32) -> F32:
    """What a reranker makes of each column of its features, by the code that serves."""
    features = max(len(one.features) for one in (reranker, *BUILT_IN.values()))
    tables = Rerankers(
        np.zeros(len(PLANS), t.PLAN),
        np.zeros((len(PLANS), features), t.INPUT),
        np.zeros((len(PLANS), len(reranker.centres), features + 2), np.float32),
    )
    install(tables, {"next": reranker})
    values = np.empty(table.shape[1], np.float32)
    for start in range(0, len(values), _COLUMNS_AT_ONCE):
        some = table[:, start : start + _COLUMNS_AT_ONCE]
        padded = np.ascontiguousarray(np.pad(some, ((0, 0), (0, -some.shape[1] % WIDE))))
        values[start : start + some.shape[1]] = evaluate(pin(tables), NEXT, padded)[: some.shape[1]]
    return values


@inline
def is_repeating(counters: I64) -> bool:
    return bool(counters[t.REPEATS] > REPEATING * counters[t.PAIRS])


@helper
def _all_new(profile: Profile) -> bool:
    """Whether a shelf narrows the choice to items that nobody has met, and words can tell."""
    ledger, shelf = profile.live.ledger, profile.shelf
    if not ((len(shelf.candidates) or len(shelf.allowed)) and has_content(ledger.counters)):
        return False
    for word in range(len(profile.mask)):  # popular items come first, so it soon knows
        left = profile.mask[word]
        while left:
            item, left = word * WORD + trailing_zeros(left), left & left - 1
            if ledger.items[item].people and eligible(profile, item):
                return False
    return True


@helper
def _lets_own_in(profile: Profile) -> bool:
    """Where `seen_types` leave out all of the person's own items, theirs is the usual list."""
    shelf, own = profile.shelf, 0
    if len(shelf.candidates) or not len(shelf.seen_types):
        return shelf.include_seen or len(shelf.candidates) > 0
    for word in range(len(profile.mask)):
        own |= profile.mask[word] & profile.met[word]
    return own != 0


@helper
def choose_plan(profile: Profile) -> int:
    """NONE if the first stage's order stands."""
    plans, shelf, plan = profile.live.rerankers.plans, profile.shelf, profile.shelf.style.plan
    if plan == SHOWN or (plan == NEXT and len(shelf.candidates) and plans[SHOWN].learnt):
        return SHOWN
    if plan == NONE or not (len(profile.last_items) and plans[CONTENT].features):
        return NONE
    if _all_new(profile):
        return NEW
    if plan == NEXT:
        allowed = _lets_own_in(profile)
        repeats = plans[AGAIN].learnt or is_repeating(profile.live.ledger.counters)
        if shelf.only_seen or (allowed and (repeats or buys_again(profile))):
            return AGAIN
    if plans[plan].features:
        return plan
    return CONTENT if profile.novel else NONE
