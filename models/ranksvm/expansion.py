"""A sum of a few Gaussians, and moving them down the gradient of RankSVM's loss."""

from typing import NamedTuple

import numpy as np

from freshrank.models.arrays import F32, I64

PAIRS_A_STEP = 1024
# Adam's step, as a share of a feature's spread. Widths move slowly, or they learn lists by heart.
_RATE, _STRETCH_RATE = 0.06, 0.009
_SLOPE_FADE, _SQUARE_FADE = 0.9, 0.99
_ROWS_AT_ONCE = 4096


def _gaussians(rows: F32, centres: F32) -> F32:
    powers: F32 = rows @ (2 * centres.T)
    powers -= np.square(centres).sum(axis=1)
    powers -= np.einsum("ij,ij->i", rows, rows)[:, None]
    return np.exp(powers, out=powers)


class Expansion(NamedTuple):
    """score(x) = Σ_c coefficient_c exp(−|scales ∘ x − centre_c|²)."""

    scales: F32
    centres: F32
    coefficients: F32

    def scores(self, rows: F32) -> F32:
        parts = np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))
        return np.concatenate(
            [_gaussians(part * self.scales, self.centres) @ self.coefficients for part in parts]
        )

    def slopes(self, higher: F32, lower: F32) -> tuple[F32, F32, F32]:
        """Half the gradient of these pairs' mean squared hinge, the first part by log(scales)."""
        rows, count = np.concatenate([higher, lower]) * self.scales, len(higher)
        kernels = _gaussians(rows, self.centres)
        scores = kernels @ self.coefficients
        slack = np.maximum(1 - scores[:count] + scores[count:], 0) / count
        by_score, twice = np.append(-slack, slack), 2 * self.coefficients[:, None]
        by_coefficient, pulls = by_score @ kernels, kernels.T @ (rows * by_score[:, None])
        return (
            (twice * pulls * self.centres).sum(axis=0) - 2 * (by_score * scores) @ np.square(rows),
            twice * (pulls - by_coefficient[:, None] * self.centres),
            by_coefficient,
        )


def descend(start: Expansion, rows: F32, winners: I64, losers: I64) -> Expansion:
    """Adam on these pairs, in order. The answer is the mean of the second half of its path."""
    steps, spread = len(winners) // PAIRS_A_STEP, float((rows[:10_000] * start.scales).std())
    rates = _STRETCH_RATE, _RATE * spread, _RATE
    point = [np.zeros_like(start.scales), start.centres.copy(), start.coefficients.copy()]
    slopes, squares, mean = ([np.zeros_like(part) for part in point] for _ in range(3))
    for step in range(steps):
        some = slice(step * PAIRS_A_STEP, (step + 1) * PAIRS_A_STEP)
        here = Expansion(start.scales * np.exp(point[0]), *point[1:])
        size = min(1.0, 2.1 - 2 * step / steps) / (1 - _SLOPE_FADE ** (step + 1))
        size *= (1 - _SQUARE_FADE ** (step + 1)) ** 0.5
        for n, slope in enumerate(here.slopes(rows[winners[some]], rows[losers[some]])):
            slopes[n] += (1 - _SLOPE_FADE) * (slope - slopes[n])
            squares[n] += (1 - _SQUARE_FADE) * (np.square(slope) - squares[n])
            point[n] -= size * rates[n] * slopes[n] / (np.sqrt(squares[n]) + 1e-9)
            mean[n] += (point[n] - mean[n]) / max(step + 1 - steps // 2, 1)
    return Expansion(start.scales * np.exp(mean[0]), *mean[1:])
