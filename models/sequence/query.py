"""The model's query, which is a sum of rows: a faded mean of the last items for each of `FADES`.

    query = Σₖ (Σₙ fadeₖⁿ inputs[itemₙ, k]) ÷ (Σₙ fadeₖⁿ)

Here n runs over the last `WINDOW` items, newest first. An item's logit is its output vector times
the query. Row 0 is for all items that the model does not know, and is zero.
"""

import numpy as np

from freshrank.models.arrays import F32, I32
from freshrank.models.kernels.jit import inner
from freshrank.models.sequence.ties import fading, with_tied

FADES = (0.0, 0.6, 0.92)
WINDOW = 32
UNKNOWN = 0


@inner
def query_of(inputs: F32, rows: I32, items: I32, ties: int) -> F32:
    """`rows` has each item's row of `inputs`, in its one column."""
    query, count = np.zeros(inputs.shape[2], np.float32), min(len(items), WINDOW)
    for k in range(len(FADES) if len(query) else 0):
        shares = fading((1 - FADES[k]) / (1 - FADES[k] ** count), FADES[k], count, ties)
        for n in range(count if FADES[k] else min(count, with_tied(1, ties))):
            row, weight = inputs[rows[items[n], 0], k], np.float32(shares[n])
            for f in range(len(query)):
                query[f] += weight * row[f]
    return query
