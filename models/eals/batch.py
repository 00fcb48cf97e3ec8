"""Training on a whole matrix (Algorithm 1)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from models.arrays import F32, F64, I32
from models.eals.rows import solve_row
from models.jit import kernel
from models.threads import run_spans, split_rows


def popularity_weights(weights: Any, c0: float, alpha: float) -> tuple[F32, float]:
    """Each item's c (equation 8), and the c of an item with one event."""
    powers = np.bincount(weights.indices, minlength=weights.shape[1]).astype(np.float64) ** alpha
    unit = c0 / (float(powers.sum()) or 1.0)
    return (unit * powers).astype(np.float32), unit


def gram(factors: F32, scale: F32 | None = None, threads: int | None = None) -> F64:
    total = np.zeros((factors.shape[1],) * 2)
    for at in range(0, len(factors), 4096):
        part = factors[at : at + 4096].astype(np.float64)
        total += part.T @ (part if scale is None else part * scale[at : at + 4096, None])
    return total


@kernel
def _span(
    ptr: I32,
    idx: I32,
    data: F32,
    rows: F32,
    other: F32,
    s: F64,
    row_c: F32,
    col_c: F32,
    reg: F32,
    sweeps: int,
    a: int,
    b: int,
) -> None:
    for r in range(a, b):
        cols = idx[ptr[r] : ptr[r + 1]]
        missing = np.empty(len(cols), np.float32)
        for j in range(len(cols)):
            missing[j] = row_c[r] * col_c[cols[j]]
        solve_row(
            rows[r],
            other,
            cols,
            data[ptr[r] : ptr[r + 1]],
            missing,
            s,
            float(row_c[r]),
            float(reg[r]),
            sweeps,
        )


def _half(
    m: Any,
    rows: F32,
    other: F32,
    row_c: F32,
    col_c: F32,
    reg: F32,
    sweeps: int,
    threads: int | None,
) -> F32:
    s = gram(other, col_c)
    run_spans(
        lambda a, b: _span(
            m.indptr, m.indices, m.data, rows, other, s, row_c, col_c, reg, sweeps, a, b
        ),
        split_rows(m.indptr, 8),
        threads,
    )
    return rows


def objective(weights: Any, P: F32, Q: F32, c: F32, user_reg: F32, item_reg: F32) -> float:
    coo = weights.tocoo()
    scores = np.einsum("ij,ij->i", P[coo.row], Q[coo.col], dtype=np.float64)
    seen = coo.data @ (1 - scores) ** 2 - c[coo.col] @ scores**2
    return float(
        seen + np.vdot(gram(P), gram(Q, c)) + gram(P, user_reg).trace() + gram(Q, item_reg).trace()
    )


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
) -> tuple[F32, F32]:
    rng = np.random.default_rng(seed)
    P, Q = (
        x.copy()
        for x in start or [0.01 * rng.standard_normal((n, rank), np.float32) for n in weights.shape]
    )
    by_item, ones = weights.T.tocsr(), np.ones(len(P), np.float32)
    for iteration in range(1, iterations + 1):
        _half(weights, P, Q, ones, c, user_reg, 1, threads)
        _half(by_item, Q, P, c, ones, item_reg, 1, threads)
        if on_iteration:
            on_iteration(iteration, objective(weights, P, Q, c, user_reg, item_reg))
    return P, Q


def fold_in(weights: Any, Q: F32, c: F32, reg: F32, *, threads: int | None = None) -> F32:
    P = np.zeros((weights.shape[0], Q.shape[1]), np.float32)
    return _half(weights, P, Q, np.ones(len(P), np.float32), c, reg, 8, threads)


def fold_in_items(weights: Any, P: F32, c: F32, reg: F32, *, threads: int | None = None) -> F32:
    Q = np.zeros((weights.shape[0], P.shape[1]), np.float32)
    return _half(weights, Q, P, c, np.ones(len(P), np.float32), reg, 8, threads)
