"""The tables of the live model. Users, items and event types are row numbers here.

Arrays are longer than their used part, which `Ledger.counters` gives. Rows are only appended,
and the counter moves after the row is written.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import F32, F64, I32, I64, U8, Array

NONE = -1

# Ledger.counters
USERS = 0
ITEMS = 1
EVENTS = 2
TRAINED = 3  # events from this row on arrived after training
REMOVED = 4  # event rows that were erased or taken back
ACTIVE_USERS = 5
RATINGS = 6
CHANGES = 7  # item rows rewritten so far
GRAM_VERSION = 8
TREND_VERSION = 9
COUNTERS = 16

# Each event links to the one before it of the same user and of the same item. So both lists
# grow without moving anything, and readers walk them with no lock. A removed event keeps only
# its links.
EVENT = np.dtype(
    [
        ("user", "i4"),
        ("item", "i4"),
        ("over", "i4"),
        ("rating", "f4"),  # NaN: none
        ("type", "i4"),
        ("user_before", "i4"),
        ("item_before", "i4"),
    ],
    align=True,
)

# `version` is the row's sequence lock; `waiting` counts events that its factors do not reflect.
_LIST = [("version", "i8"), ("newest", "i4"), ("count", "i4"), ("waiting", "i4")]
USER = np.dtype([*_LIST, ("graded_waiting", "i4")], align=True)
ITEM = np.dtype(
    [
        *_LIST,
        ("losses", "i4"),  # events that name it as `over`
        ("flags", "i4"),
        ("missing_weight", "f4"),  # cᵢ; 0 until its first event
        ("trend", "f8"),
        ("title", "i8"),  # spans in the catalogue's pools
        ("categories", "i8"),
    ],
    align=True,
)
HIDDEN, DELETED, LISTED = 1, 2, 4
# A span is start << SPAN_BITS | length: one word, so that it changes in one step.
SPAN_BITS = 16

TYPE = np.dtype([("weight", "f4"), ("level", "f4"), ("dislike", "?")], align=True)

# One record: the part of the recipe that kernels need, and running values.
RECIPE_DIALS = (
    "reg",
    "reg_power",
    "new_weight",
    "taste_reg",
    "taste_weight",
    "recent_weight",
    "dislike_weight",
    "trend_weight",
    "recent_decay",
)
DIALS = np.dtype(
    [
        (name, "f8")
        for name in (
            *RECIPE_DIALS,
            "new_item_weight",  # cᵢ of an item with one event
            "trend_growth",
            "trend_step",
            "trend_top",
            "lowest_rating",
            "highest_rating",
        )
    ],
    align=True,
)


class Ledger(NamedTuple):
    """Who did what: everything that does not depend on factors."""

    counters: I64
    dials: Array
    events: Array
    users: Array
    items: Array
    types: Array
    categories: I32


# Rows of Factors.sizes
NORM, REACH, TASTE_NORM, TREND = range(4)
CHANGE_RING = 1024


class Factors(NamedTuple):
    """Both heads' factors, eALS's caches, and the compact copy of the items that top-k scans."""

    users: F32  # P
    items: F32  # Q
    user_gram: F64  # Sp = PᵀP
    item_gram: F64  # Sq = Σ cᵢ qᵢ qᵢᵀ
    taste_users: F32  # A
    taste_items: F32  # B
    codes: U8  # unit vectors of Q, a byte a coordinate, in blocks of LANES items
    taste_codes: U8  # the same for B
    sizes: F32  # (block, 4, LANES): |q|, the share of the recent head it gets, |b|, √trend
    changed: I32  # a ring of the items rewritten last


class Reranker(NamedTuple):
    """Kernel RankSVM's compact expansion. With no centres it is off."""

    centres: F32  # (features, centres), in units where the RBF's γ is 1
    coefficients: F32
    scaling: F32  # (2, features): subtract the first row, multiply by the second
