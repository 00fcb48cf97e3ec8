"""The squared hinge of each rating against every threshold, and its derivatives.

A rating's score is X_ui + b_u + c_i. The thresholds θ and the offsets b and c lie end to end in
one vector, `shifts`. Levels count from 0, so threshold z parts level z from level z + 1.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from freshrank.models.arrays import F64, I32, U8, Array
from freshrank.models.kernels.jit import kernel


@kernel
def _entries(users: I32, items: I32, A: F64, B: F64, out: F64) -> None:
    for n in range(len(users)):
        user, item, total = np.uint32(users[n]), np.uint32(items[n]), 0.0
        for f in range(A.shape[1]):
            total += A[user, f] * B[item, f]
        out[n] = total


@kernel
def _hinges(
    users: I32,
    items: I32,
    levels: U8,
    entries: F64,
    shifts: F64,
    first_user: int,
    first_item: int,
    slopes: F64,
    curvatures: F64,
    gradient: F64,
    diagonal: F64,
) -> float:
    # ℓ = ½ Σ_ui Σ_z h², where h = max(0, 1 − T(θ_z − score)), and T = +1 if z ≥ level, else −1
    # ∂ℓ/∂score = Σ_z T h (equation 9)        ∂ℓ/∂θ_z = −Σ_ui T h (equation 11)
    loss = 0.0
    for n in range(len(users)):
        user, item = np.uint64(first_user + users[n]), np.uint64(first_item + items[n])
        score, level = entries[n] + shifts[user] + shifts[item], levels[n]
        slope = curvature = 0.0
        for z in range(first_user):
            sign = 2.0 * (z >= level) - 1.0
            hinge = max(1.0 - sign * (shifts[z] - score), 0.0)
            active = np.float64(hinge > 0.0)
            loss += hinge * hinge
            slope += sign * hinge
            curvature += active
            gradient[z] -= sign * hinge
            diagonal[z] += active
        slopes[n], curvatures[n] = slope, curvature
        gradient[user] += slope
        gradient[item] += slope
        diagonal[user] += curvature
        diagonal[item] += curvature
    return loss / 2


class Loss(NamedTuple):
    """ℓ, with its first and second derivatives for each rating's score and for each shift."""

    value: float
    slopes: F64
    curvatures: F64
    gradient: F64
    diagonal: F64


class Ratings(NamedTuple):
    """Observed levels, in order of user."""

    users: I32
    items: I32
    levels: U8
    shape: tuple[int, int]
    n_thresholds: int

    def take(self, which: Array) -> "Ratings":
        return Ratings(self.users[which], self.items[which], self.levels[which], *self[3:])

    def split(self, shifts: F64) -> list[F64]:
        """Views of the thresholds, the users' offsets and the items' offsets."""
        return np.split(shifts, [self.n_thresholds, self.n_thresholds + self.shape[0]])

    def entries(self, A: F64, B: F64) -> F64:
        """ABᵀ at the observed places."""
        return entries(self.users, self.items, A, B)

    def scores(self, A: F64, B: F64, shifts: F64) -> F64:
        _, by_user, by_item = self.split(shifts)
        return self.entries(A, B) + by_user[self.users] + by_item[self.items]

    def matrix(self, values: F64) -> Any:
        """A sparse matrix with these values at the observed places."""
        indptr = np.searchsorted(self.users, np.arange(self.shape[0] + 1, dtype=np.int32))
        return sp.csr_array((values, self.items, indptr.astype(np.int32)), shape=self.shape)

    def loss(self, entries: F64, shifts: F64) -> Loss:
        """ℓ, given X at the observed places."""
        parts = *np.empty((2, len(entries))), *np.zeros((2, len(shifts)))
        starts = self.n_thresholds, self.n_thresholds + self.shape[0]
        value = _hinges(self.users, self.items, self.levels, entries, shifts, *starts, *parts)
        return Loss(value, *parts)


def entries(users: I32, items: I32, A: F64, B: F64) -> F64:
    """ABᵀ at these places."""
    out = np.empty(len(users))
    _entries(users, items, np.ascontiguousarray(A), np.ascontiguousarray(B), out)
    return out
