"""The active subspace search (Algorithm 2), with held-out ratings as the judge of rank and λ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.arrays import F64
from models.ordinal.bnrcg import Iterate, Problem, minimise
from models.ordinal.loss import Ratings
from models.ordinal.manifold import Point
from models.ordinal.subspace import grow

_LEAST_FALL = 1e-4  # ε of equation 18
_LEAST_GAIN = 5e-4  # the share of the held-out error that a move must remove
_PATIENCE = 2
_REG_STEP = 3.0
_REG_STEPS = 8
_TOLERANCE = 3e-4
_ITERATIONS = 30


class Trial(NamedTuple):
    """A solution for one rank and one λ, and its held-out error."""

    point: Point
    shifts: F64
    reg: float
    value: float
    error: float

    def beats(self, other: "Trial") -> bool:
        return self.error < (1 - _LEAST_GAIN) * other.error


class Search:
    """Moves between trials. After `budget` iterations of BNRCG, it starts no optional one."""

    def __init__(
        self,
        ratings: Ratings,
        ridges: tuple[float, float] | None,
        judge: Callable[[Point, F64], float],
        rng: np.random.Generator,
        *,
        tunes_reg: bool,
        budget: float,
        check: Callable[[], None],
    ) -> None:
        self._ratings, self._ridges, self._judge, self._rng = ratings, ridges, judge, rng
        self._tunes_reg, self._budget, self._check = tunes_reg, budget, check

    def _spend(self, _: Iterate) -> None:
        self._budget -= 1
        self._check()

    def solve(self, point: Point, shifts: F64, reg: float) -> Trial:
        found = minimise(
            Problem(self._ratings, reg, self._ridges),
            point,
            shifts,
            tolerance=_TOLERANCE,
            iterations=_ITERATIONS,
            on_iteration=self._spend,
        )
        error = self._judge(found.point, found.shifts)
        return Trial(found.point, found.shifts, reg, found.value, error)

    def grown(self, trial: Trial, count: int) -> Trial:
        """Steps 1 and 2, with ρ = `count`."""
        problem = Problem(self._ratings, trial.reg, self._ridges)
        point = grow(problem, problem.at(trial.point, trial.shifts), count, self._rng)
        return self.solve(point, trial.shifts, trial.reg)

    def tuned(self, trial: Trial, factors: tuple[float, ...] = (_REG_STEP, 1 / _REG_STEP)) -> Trial:
        """Multiply λ by the first of `factors` that helps, for as long as it helps."""
        best = trial
        for factor in factors if self._tunes_reg and trial.point.rank else ():
            for _ in range(_REG_STEPS):
                if self._budget <= 0:
                    break
                other = self.solve(best.point, best.shifts, best.reg * factor)
                if not other.beats(best):
                    break
                best = other
            if best is not trial:
                break
        return best

    def find_rank(self, start: Trial, most: int) -> Trial:
        """Grow while that helps, tune λ when it does not, and drop what turns out to be idle."""
        best = last = start
        failures = 0
        while last.point.rank < most and failures < _PATIENCE and self._budget > 0:
            rank = last.point.rank
            count = 1 if failures else min(max(rank // 3, 1), most - rank)
            trial = self.grown(last, count)
            # (f₋ − f) / (ρ f₋) ≤ ε (equation 18)
            if last.value - trial.value <= _LEAST_FALL * count * last.value:
                break
            if not trial.beats(best):
                trial = self.tuned(trial)
            best, failures = (trial, 0) if trial.beats(best) else (best, failures + 1)
            last = trial
        return self._pruned(self.tuned(best))

    def _pruned(self, best: Trial) -> Trial:
        kept = best
        while kept.point.rank > 1 and self._budget > 0:
            trial = self.solve(kept.point.truncated(kept.point.rank - 1), kept.shifts, kept.reg)
            if best.beats(trial):
                break
            kept, best = trial, min(best, trial, key=lambda each: each.error)
        return kept

    def reach_rank(self, trial: Trial, rank: int) -> Trial:
        while (missing := rank - trial.point.rank) > 0:
            trial = self.grown(trial, min(max(trial.point.rank, 1), missing))
        return self.tuned(trial)
