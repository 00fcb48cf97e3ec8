"""Primal-CR++ on a million synthetic ratings, beside implicit's ALS on the same entries."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

from benchmarks.common import hardware, report, synthetic_log, time_interleaved
from freshrank.models.kernels.threads import cpu_limit
from freshrank.models.primal_cr.estimator import PrimalCR
from freshrank.models.primal_cr.user import refresh_user

RATINGS = 1_000_000
SHAPES = [(6_040, 3_706), (50_000, 20_000)]  # the first is that of MovieLens 1M
STAR_SHARES = [0.06, 0.17, 0.43, 0.77]  # cumulative


def synthetic_ratings(users: int, items: int) -> Any:
    """One to five stars, from an item's quality, a taste of rank 8 and as much noise as both."""
    rng = np.random.default_rng(0)
    entries = synthetic_log(2 * RATINGS, users, items, tastes=10).matrix().tocoo()
    kept = rng.choice(entries.nnz, RATINGS, replace=False)
    who, what = entries.row[kept], entries.col[kept]
    tastes = rng.normal(size=(users, 8))[who] * rng.normal(size=(items, 8))[what]
    liking = rng.normal(size=items)[what] + tastes.sum(axis=1) / 8**0.5
    liking += rng.normal(scale=liking.std(), size=RATINGS)
    stars = 1 + np.searchsorted(np.quantile(liking, STAR_SHARES), liking)
    return sp.csr_matrix((stars.astype(np.float32), (who, what)), (users, items))


def time_training(ratings: Any) -> None:
    def peer() -> None:
        model = AlternatingLeastSquares(64, iterations=15, num_threads=cpu_limit(), random_state=0)
        model.fit(ratings, show_progress=False)

    def ours() -> None:
        PrimalCR(rank=32, iterations=10).fit(ratings)

    contenders = {"implicit, 15 iterations, rank 64": peer, "Primal-CR++, 10 at rank 32": ours}
    users, items = ratings.shape
    title = f"{ratings.nnz:,} synthetic ratings, {users:,} users, {items:,} items"
    report(title, time_interleaved(contenders, repeats=3))


def time_refresh(calls: int = 1000) -> None:
    rng = np.random.default_rng(0)
    item_factors = rng.normal(0, 0.1, (20_000, 32)).astype(np.float32)
    none = np.empty(0, np.int32)

    def with_history(count: int) -> Callable[[], None]:
        items = rng.integers(len(item_factors), size=(calls, count), dtype=np.int32)
        levels = rng.integers(5, size=(calls, count)).astype(np.float32)
        scales = np.zeros(count, np.uint8)

        def run() -> None:
            rows = np.zeros((calls, 32), np.float32)
            for row, own, stars in zip(rows, items, levels, strict=True):
                refresh_user(row, item_factors, own, stars, scales, none, none, 100.0, 1)

        return run

    contenders = {f"{count} ratings": with_history(count) for count in (10, 100, 1000)}
    report("One Newton step for one user, rank 32", time_interleaved(contenders), calls)


def main() -> None:
    print(hardware())
    with threadpool_limits(1, "blas"):
        for shape in SHAPES:
            time_training(synthetic_ratings(*shape))
    time_refresh()


if __name__ == "__main__":
    main()
