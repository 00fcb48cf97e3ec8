"""Training on a whole matrix (Algorithm 1), its objective, and factors for rows it never saw.

`weights` is always a CSR matrix whose stored values are the w of its observed entries.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from freshrank.models.arrays import F32, F64, I64, Array
from freshrank.models.eals import bfloat16
from freshrank.models.eals.bfloat16 import widened
from freshrank.models.eals.blocks import Block, Fixed, chunks, eigenbasis, improve, solve, turn
from freshrank.models.kernels.jit import kernel
from freshrank.models.kernels.threads import run_spans, serial_blas

INITIAL_SCALE = 0.01
# Overshooting each coordinate's minimum by half takes about half as many iterations.
_RELAXATION = 1.5
_FOLD_IN_SWEEPS = 50
_FOLD_IN_TOLERANCE = 0.01
_GRAM_CHUNKS_AT_ONCE = 64

# `blocks.improve` for all the users or all the items, wherever their entries are.
HalfStep = Callable[[Array, F32, Fixed, float], F64]


def entries_by_item(weights: Any) -> I64:
    """How many entries each column has. NumPy's own count would copy all the indices."""
    counts = np.zeros(weights.shape[1], np.int64)
    np.add.at(counts, weights.indices, 1)
    return counts


def popularity_weights(weights: Any, c0: float, alpha: float) -> tuple[F32, float]:
    """Each item's c_i = c0 f_i^α / Σ_j f_j^α (equation 8), and the c of an item with one event."""
    counts = entries_by_item(weights)
    most = int(counts.max(initial=1))
    powers = (counts / most) ** alpha
    unit = c0 / (float(powers.sum()) or 1.0)
    return (unit * powers).astype(np.float32), unit * (1 / most) ** alpha


def gram(factors: Array, scale: F32 | None = None, threads: int | None = None) -> F64:
    """Σ scale_i x_i x_iᵀ in float64: Sp of P, or Sq of Q and c. No scale may be negative."""

    def task(start: int, stop: int) -> F64:
        part = widened(factors[start:stop]).astype(np.float64)
        if scale is not None:
            part *= np.sqrt(scale[start:stop, None], dtype=np.float64)
        return part.T @ part

    result, spans = np.zeros((factors.shape[1],) * 2), chunks(len(factors))
    with serial_blas():
        for first, last in chunks(len(spans), _GRAM_CHUNKS_AT_ONCE):
            result = sum(run_spans(task, spans[first:last], threads), result)
    return result


def objective(
    weights: Any, P: F32, Q: F32, c: F32, user_reg: F32, item_reg: F32, threads: int | None = None
) -> float:
    """Equation 7, by way of equation 14:

    Σ_observed [w (1 − p·q)² − c (p·q)²] + Σ_u p_uᵀ Sq p_u + Σ_u λ_u |p_u|² + Σ_i λ_i |q_i|²
    """
    users = Block.of(weights, np.ones(len(P), np.float32), user_reg)
    P, Q, c = (np.require(array, np.float32, ["C", "W"]) for array in (P, Q, c))
    observed = observed_loss(users, P, Q, c, threads)
    return complete_objective(observed, P, Q, c, user_reg, item_reg, threads)


def observed_loss(users: Block, P: Array, Q: F32, c: F32, threads: int | None = None) -> float:
    """The objective's first sum, which adds up over blocks of users."""

    def task(start: int, stop: int) -> float:
        return _observed(users, widened(P[start:stop]), Q, c, start)

    return sum(run_spans(task, users.spans(), threads))


def complete_objective(
    observed: float, P: Array, Q: F32, c: F32, user_reg: F32, item_reg: F32, threads: int | None
) -> float:
    """The objective, given its first sum. The rest needs no entries."""
    everywhere = np.vdot(gram(P, None, threads), gram(Q, c, threads))
    return float(observed + everywhere + _penalty(P, user_reg) + _penalty(Q, item_reg))


@kernel
def _observed(users: Block, P: F32, Q: F32, c: F32, start: int) -> float:
    """`P` holds the users from `start` on."""
    loss = 0.0
    for user in range(len(P)):
        for entry in range(users.indptr[start + user], users.indptr[start + user + 1]):
            item, score = users.columns[entry], 0.0
            for f in range(P.shape[1]):
                score += np.float64(P[user, f]) * np.float64(Q[item, f])
            loss += users.weights[entry] * (1 - score) * (1 - score) - c[item] * score * score
    return loss


def _penalty(factors: Array, reg: F32) -> float:
    parts = ((widened(factors[slice(*span)]), reg[slice(*span)]) for span in chunks(len(reg)))
    return float(sum(np.einsum("i,i", np.vecdot(x, x), r, dtype=np.float64) for x, r in parts))


def initial_factors(
    shape: tuple[int, int], rank: int, seed: int, narrow: bool = False
) -> tuple[Array, F32]:
    """Small random items. Users start at zero, since the first half-step solves for them."""
    Q = np.random.default_rng(seed).random((shape[1], rank), np.float32)
    Q -= 0.5
    Q *= INITIAL_SCALE * 12**0.5
    return np.zeros((shape[0], rank), bfloat16.STORAGE if narrow else np.float32), Q


def relaxation(iteration: int, iterations: int) -> float:
    """How far steps overshoot: not at all in the first iteration, nor in the last."""
    return _RELAXATION if 1 < iteration < iterations else 1.0


def alternate(
    step_users: HalfStep,
    step_items: HalfStep,
    P: Array,
    Q: F32,
    c: F32,
    iterations: int,
    threads: int | None,
    report: Callable[[int], None],
) -> None:
    """Algorithm 1's outer loop, on P and Q in place. `report` gets each iteration's number."""
    user_c, item_c = np.ones(len(P), np.float32), np.require(c, np.float32, ["C", "W"])
    with serial_blas():
        cache = gram(Q, c, threads)
        for iteration in range(1, iterations + 1):
            overshoot = relaxation(iteration, iterations)
            for step, rows, other, other_c in (
                (step_users, P, Q, item_c),
                (step_items, Q, P, user_c),
            ):
                spectrum, basis = eigenbasis(cache)
                turn(other, basis, threads)
                cache = step(rows, basis, Fixed(other, other_c, spectrum), overshoot)
            report(iteration)


def fit(
    weights: Any,
    c: F32,
    *,
    rank: int,
    user_reg: F32,
    item_reg: F32,
    iterations: int,
    seed: int,
    threads: int | None = None,
    start: tuple[F32, F32] | None = None,
    on_iteration: Callable[[int, float], None] | None = None,
    narrow: bool = False,
) -> tuple[Array, F32]:
    """P and Q by Algorithm 1, the same for any number of threads.

    `start` is left untouched, and the result is in another basis than it. `on_iteration` gets each
    iteration's number, from 1, and the objective after it. With `narrow`, P is in `bfloat16`.
    """
    if start is None:
        P, Q = initial_factors(weights.shape, rank, seed, narrow)
    else:
        P, Q = (np.array(factors, np.float32, order="C") for factors in start)
    users = Block.of(weights, np.ones(len(P), np.float32), user_reg)
    items = Block.of(weights.T.tocsr(), c, item_reg)

    def report(iteration: int) -> None:
        if on_iteration is not None:
            observed = observed_loss(users, P, Q, items.c, threads)
            value = complete_objective(observed, P, Q, c, user_reg, item_reg, threads)
            on_iteration(iteration, value)

    step_users, step_items = (partial(improve, side, threads=threads) for side in (users, items))
    alternate(step_users, step_items, P, Q, c, iterations, threads, report)
    return P, Q


class FoldIn:
    """Solves any number of rows against one side. `cache` may stand in for that side's own."""

    def __init__(
        self, other: F32, other_c: F32, threads: int | None = None, cache: F64 | None = None
    ) -> None:
        with serial_blas():
            cache = gram(other, other_c, threads) if cache is None else cache
            spectrum, self._basis = eigenbasis(cache)
            turned = np.array(other, np.float32, order="C")
            turn(turned, self._basis, threads)
        self._fixed, self._threads = Fixed(turned, np.array(other_c, np.float32), spectrum), threads

    def __call__(self, weights: Any, reg: F32, c: F32 | None = None) -> F32:
        block = Block.of(weights, np.ones(len(reg), np.float32) if c is None else c, reg)
        with serial_blas():
            rows = solve(block, self._fixed, _FOLD_IN_SWEEPS, _FOLD_IN_TOLERANCE, self._threads)
            turn(rows, self._basis.T, self._threads)
        return rows


def fold_in(weights: Any, Q: F32, c: F32, reg: F32, *, threads: int | None = None) -> F32:
    """The best user factors for fixed item factors."""
    return FoldIn(Q, c, threads)(weights, reg)


def fold_in_items(weights: Any, P: F32, c: F32, reg: F32, *, threads: int | None = None) -> F32:
    """The best factors of some items for fixed user factors. `weights` is those items × users."""
    return FoldIn(P, np.ones(len(P), np.float32), threads)(weights, reg, c)
