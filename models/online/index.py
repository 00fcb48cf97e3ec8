"""The compact copy of the item factors that top-k scans: unit vectors in bytes, and lengths."""

import math
from typing import Any

import numpy as np

from freshrank.models.arrays import F32, I32, U8
from freshrank.models.kernels.jit import as_int, helper, inner, kernel
from freshrank.models.online.tables import (
    BLOCK,
    DIRECTION_WEIGHT,
    NORM,
    SEQUENCE_NORM,
    TASTE_NORM,
    Factors,
    Ledger,
)

CODE_SCALE = 127.0
CODE_ZERO = 128
TINY = 1e-12
# A young item borrows the direction of those with its words, so it earns less from a match.
COLD_SHARE = 0.5
GROWN_UP = 6  # with this many people an item stands on its own


@helper
def youth(item: Any) -> float:
    """1 for an item that nobody has met, falling to 0."""
    return float(max(1.0 - item.people / GROWN_UP, 0.0))


@helper
def dot(one: F32, other: F32) -> float:
    total = np.float32(0.0)
    for f in range(len(one)):
        total += one[f] * other[f]
    return float(total)


@helper
def length(vector: F32) -> float:
    return math.sqrt(dot(vector, vector))


@inner
def _encode(codes: U8, item: int, vector: F32) -> float:
    norm = length(vector)
    scale = CODE_SCALE / norm if norm > TINY else 0.0
    block = codes[item // BLOCK]
    for f in range(len(vector)):
        block[f // 4, item % BLOCK, f % 4] = int(vector[f] * scale + (CODE_ZERO + 0.5))
    return norm


@helper
def _sketch(factors: Factors, block: int, lane: int) -> None:
    codes, sketches = factors.codes, factors.sketches
    for word in range(0, codes.shape[1], 2):
        for f in range(4):
            both = as_int(codes[block, word, lane, f]) & 0xF0
            if word + 1 < codes.shape[1]:
                both |= as_int(codes[block, word + 1, lane, f]) >> 4
            sketches[block, word // 2, lane, f] = both


@inner
def index_item(ledger: Ledger, factors: Factors, item: int) -> None:
    """Bring an item's compact copy up to date with its factors."""
    block, lane = item // BLOCK, item % BLOCK
    norm = _encode(factors.codes, item, factors.items[item])
    _sketch(factors, block, lane)
    record = ledger.items[item]
    borrowed = youth(record) * (1.0 - record.novelty) * (record.words | record.vector != 0)
    weight = 1.0 - (1.0 - COLD_SHARE) * (borrowed if record.missing_weight > 0 else 1.0)
    factors.sizes[block, NORM, lane] = norm
    factors.sizes[block, DIRECTION_WEIGHT, lane] = weight if norm > TINY else 0.0


@kernel
def index_items(ledger: Ledger, factors: Factors, items: I32) -> None:
    """Index all heads of these items. A reader meanwhile may misjudge one of them."""
    for item in items:
        index_item(ledger, factors, item)
        norm = _encode(factors.taste_codes, item, factors.taste_items[item])
        factors.sizes[item // BLOCK, TASTE_NORM, item % BLOCK] = norm
        for row in factors.sequence_rows[item]:
            norm = _encode(factors.sequence_codes, item, factors.sequence_outputs[row])
            factors.sizes[item // BLOCK, SEQUENCE_NORM, item % BLOCK] = norm
