"""Training eALS beside `implicit` ALS and `irspack` iALS, on one objective with equal threads.

With α = 0 all three minimise the same loss. A peer's mark is 0.1% above its objective after 15
iterations. eALS is timed, input checks included, for the fewest iterations that reach the mark.
The peer is timed for its 15 iterations, and up to the one where it passes the mark itself.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from implicit.cpu.als import AlternatingLeastSquares
from irspack import IALSRecommender
from threadpoolctl import threadpool_limits

from benchmarks.common import REAL_LOGS, Timings, hardware, real_log, report, synthetic_log
from freshrank.models.arrays import F32
from freshrank.models.eals.batch import objective
from freshrank.models.eals.estimator import EALS
from freshrank.models.kernels.threads import cpu_limit

PEER_ITERATIONS = 15
MAX_ITERATIONS = 60
MARGIN = 1.001

# Called after each of a peer's iterations, with a way to get its factors.
Watcher = Callable[[Callable[[], tuple[F32, F32]]], None]


class Contest:
    """One matrix, with weight 1 on its entries, `c` on the missing ones, and λ = `reg`."""

    def __init__(self, matrix: Any, rank: int, c: float, reg: float) -> None:
        self.matrix, self.rank, self.c, self.reg = matrix, rank, c, reg

    def loss(self, P: F32, Q: F32) -> float:
        c, user_reg, item_reg = (
            np.full(len(rows), value, np.float32)
            for rows, value in ((Q, self.c), (P, self.reg), (Q, self.reg))
        )
        return objective(self.matrix, P, Q, c, user_reg, item_reg)

    def eals(self, iterations: int) -> EALS:
        c0 = self.c * self.matrix.shape[1]
        return EALS(self.rank, c0, 0, self.reg, iterations).fit(self.matrix)

    def implicit(self, watch: Watcher) -> None:
        model = AlternatingLeastSquares(
            factors=self.rank,
            regularization=self.reg / self.c,
            alpha=1 / self.c,
            iterations=PEER_ITERATIONS,
            num_threads=cpu_limit(),
            random_state=0,
        )
        model.fit(
            self.matrix,
            show_progress=False,
            callback=lambda *_: watch(lambda: (model.user_factors, model.item_factors)),
        )

    def irspack(self, watch: Watcher) -> None:
        model = IALSRecommender(
            self.matrix * (1 - self.c),
            n_components=self.rank,
            alpha0=self.c,
            reg=self.reg,
            nu=0,
            loss_type="ORIGINAL",
            n_threads=cpu_limit(),
        )
        model.start_learning()
        for _ in range(PEER_ITERATIONS):
            model.run_epoch()
            watch(lambda: (model.get_user_embedding(), model.get_item_embedding()))

    def race(self, title: str, peer: Callable[[Watcher], None], repeats: int) -> None:
        losses: list[float] = []
        peer(lambda factors: losses.append(self.loss(*factors())))
        mark = MARGIN * losses[-1]
        theirs = next(n for n, loss in enumerate(losses, 1) if loss <= mark)
        ours = self._iterations_to(mark, guess=theirs - 2)
        if ours is None:
            print(f"{title}: eALS misses the mark in {MAX_ITERATIONS} iterations")
            return
        ours_s, all_s, mark_s = [], [], []
        for _ in range(repeats):
            stamps = [time.perf_counter()]
            peer(lambda _, stamps=stamps: stamps.append(time.perf_counter()))
            started = time.perf_counter()
            self.eals(ours)
            ours_s.append(time.perf_counter() - started)
            all_s.append(stamps[-1] - stamps[0])
            mark_s.append(stamps[theirs] - stamps[0])
        timings: Timings = {
            f"eALS to the mark ({ours})": ours_s,
            f"{peer.__name__}, {PEER_ITERATIONS} iterations": all_s,
            f"{peer.__name__} to the mark ({theirs})": mark_s,
        }
        report(title, timings)

    def _iterations_to(self, mark: float, guess: int) -> int | None:
        def reaches(iterations: int) -> bool:
            return self.eals(iterations).objective() <= mark

        first = max(guess, 1)
        count = next((n for n in range(first, MAX_ITERATIONS + 1) if reaches(n)), None)
        if count == first:
            while count > 1 and reaches(count - 1):
                count -= 1
        return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*REAL_LOGS, "synthetic"]
    parser.add_argument("--logs", nargs="+", choices=names, default=names)
    parser.add_argument("--ranks", nargs="+", type=int, default=[64, 128])
    parser.add_argument("--c", type=float, default=0.1, help="the weight of a missing entry")
    parser.add_argument("--reg", type=float, default=5.0)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(f"{hardware()}; c = {options.c}, λ = {options.reg}; iterations in brackets")
    for name in options.logs:
        log = real_log(name) if name in REAL_LOGS else synthetic_log(500_000, 25_000, 10_000)
        matrix = log.matrix()
        for rank in options.ranks:
            contest = Contest(matrix, rank, options.c, options.reg)
            for peer in (contest.implicit, contest.irspack):
                contest.race(f"{name}, {matrix.nnz:,} pairs, rank {rank}", peer, options.repeats)


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):  # as `implicit` asks; each contender has its own threads
        main()
