"""The user step. With B fixed, each user is a small RankSVM of its own (equation 13):

    h(a) = λ/2 |a|² + loss(Va),    ∇h = λa + Vᵀ∇loss,    ∇²h p = λp + VᵀHVp

where V holds the factors of the user's items.
"""

import math

import numpy as np

from freshrank.models import newton
from freshrank.models.arrays import F32, F64, I32, U8
from freshrank.models.kernels.jit import kernel
from freshrank.models.pairwise import Pairs, evaluate, hessian_product, longest_list, make_scratch
from freshrank.models.primal_cr.problem import Comparisons, arrange
from freshrank.models.primal_cr.rows import combine, project

_MAX_PRODUCTS = 20
_LEAST_SIZE = 0.5**newton.MAX_HALVINGS
# A step that promises less than this share of h is lost in float32's rounding.
_CONVERGED = 1e-7


@kernel
def step_users(
    pairs: Pairs,
    items: I32,
    user_factors: F32,
    item_factors: F32,
    values: F64,
    reg: float,
    steps: int,
    start: int,
    stop: int,
) -> None:
    """Take up to `steps` Newton steps for each user of a span, and note h in `values`."""
    rank, longest = item_factors.shape[1], longest_list(pairs, start, stop)
    scratch, scores, weights = make_scratch(longest), np.empty(longest), np.empty(longest)
    state, gradient, product = np.empty((newton.STATE_ROWS, rank)), np.empty(rank), np.empty(rank)
    vector, summed = np.empty(rank, np.float32), np.empty(rank, np.float32)

    for user in range(start, stop):
        own = items[pairs.starts[pairs.groups[user]] : pairs.starts[pairs.groups[user + 1]]]
        row = user_factors[user]
        if len(own) == 0:
            values[user] = 0.0
            for f in range(rank):
                row[f] = 0.0
            continue
        project(item_factors, own, row, scores)
        value = evaluate(pairs, user, scores, weights, scratch)
        for f in range(rank):
            value += 0.5 * reg * row[f] * row[f]

        for _ in range(steps):
            combine(item_factors, own, weights, summed)
            for f in range(rank):
                gradient[f] = reg * row[f] + summed[f]
            residual = newton.cg_start(state, gradient, gradient)
            goal = newton.CG_TOLERANCE**2 * residual
            for _ in range(_MAX_PRODUCTS):
                for f in range(rank):
                    vector[f] = state[newton.DIRECTION, f]
                project(item_factors, own, vector, scores)
                hessian_product(pairs, user, scores, weights, scratch)
                combine(item_factors, own, weights, summed)
                for f in range(rank):
                    product[f] = reg * vector[f] + summed[f]
                residual = newton.cg_advance(state, product, product, residual, math.inf)[0]
                if residual <= goal:
                    break

            slope, size, moved = newton.dot(gradient, state[newton.STEP]), 1.0, False
            while not moved and size > _LEAST_SIZE and -size * slope > _CONVERGED * value:
                trial = 0.0
                for f in range(rank):
                    vector[f] = row[f] + size * state[newton.STEP, f]
                    trial += 0.5 * reg * vector[f] * vector[f]
                project(item_factors, own, vector, scores)
                trial += evaluate(pairs, user, scores, weights, scratch)
                moved = newton.falls_enough(value, trial, size * slope)
                size *= 0.5
            if not moved:
                break
            value = trial
            for f in range(rank):
                row[f] = vector[f]
        values[user] = value


@kernel
def refresh_user(
    row: F32,
    item_factors: F32,
    items: I32,
    levels: F32,
    scales: U8,
    winners: I32,
    losers: I32,
    reg: float,
    steps: int,
) -> None:
    """Take Newton steps in place on one user's row, given all that the user has compared."""
    indptr, pair_indptr = np.empty(2, np.int64), np.empty(2, np.int64)
    indptr[0], indptr[1], pair_indptr[0], pair_indptr[1] = 0, len(items), 0, len(winners)
    pairs, entry_items = arrange(
        Comparisons(len(item_factors), indptr, items, levels, scales, pair_indptr, winners, losers)
    )
    rows = row.reshape(1, len(row))
    step_users(pairs, entry_items, rows, item_factors, np.empty(1), reg, steps, 0, 1)
