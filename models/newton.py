"""Truncated Newton methods for a convex function: by line search, and by trust region.

Both solve Hs = −g roughly, by conjugate gradient with a preconditioner M. The caller of
`cg_advance` supplies each Hessian product, so the same iteration serves a kernel that solves for
one row and a Python loop whose products are spread over threads or machines.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from freshrank.models.arrays import F64
from freshrank.models.kernels.jit import inline, kernel

# Rows of conjugate gradient's state: s, r = −g − Hs, M⁻¹r, the direction p, and Mp.
STEP, RESIDUAL, SCALED, DIRECTION, IMAGE = range(5)
STATE_ROWS = 5

CG_TOLERANCE = 0.1
MAX_HALVINGS = 20
_LEAST_GAIN = 1e-4  # the share of its predicted fall that a step must deliver
_ROUNDING = 1e-13


class Objective(Protocol):
    """A function whose derivatives are taken at the point last given to `value`."""

    def value(self, point: F64) -> float: ...

    def gradient(self) -> tuple[F64, F64]:
        """g and M⁻¹g."""

    def curvature(self, direction: F64, image: F64) -> tuple[F64, F64]:
        """Hp and M⁻¹Hp, given p and Mp."""


class Step(NamedTuple):
    vector: F64
    length: float  # √(sᵀMs)
    slope: float  # gᵀs
    predicted_fall: float  # −gᵀs − sᵀHs / 2


@kernel
def dot(left: F64, right: F64) -> float:
    """An inner product that, unlike BLAS, wakes no threads and does not depend on their number."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inline
def falls_enough(before: float, after: float, slope: float) -> bool:
    """Armijo's condition, for a step along which the function's derivative is `slope`."""
    return after <= before + _LEAST_GAIN * slope


@kernel
def cg_start(state: F64, gradient: F64, scaled: F64) -> float:
    """Begin at s = 0, given g and M⁻¹g. Returns the squared residual, rᵀM⁻¹r."""
    for i in range(len(gradient)):
        state[STEP, i] = 0.0
        state[RESIDUAL, i] = state[IMAGE, i] = -gradient[i]
        state[SCALED, i] = state[DIRECTION, i] = -scaled[i]
    return dot(gradient, scaled)


@kernel
def cg_advance(
    state: F64, product: F64, scaled: F64, residual: float, room: float
) -> tuple[float, float]:
    """One iteration, given Hp and M⁻¹Hp, in which sᵀMs may grow by `room` at most.

    Returns the squared residual, or 0 if there is no going on, and the growth of sᵀMs.
    """
    curvature = across = along = 0.0
    for i in range(len(product)):
        curvature += state[DIRECTION, i] * product[i]
        across += state[STEP, i] * state[IMAGE, i]
        along += state[DIRECTION, i] * state[IMAGE, i]
    if not (curvature > 0.0 and along > 0.0):
        return 0.0, 0.0
    size = residual / curvature
    growth = size * (2.0 * across + size * along)
    if growth >= room:
        size, growth = room / (across + math.sqrt(across * across + along * room)), room
    remaining = 0.0
    for i in range(len(product)):
        state[STEP, i] += size * state[DIRECTION, i]
        state[RESIDUAL, i] -= size * product[i]
        state[SCALED, i] -= size * scaled[i]
        remaining += state[RESIDUAL, i] * state[SCALED, i]
    turn = remaining / residual
    for i in range(len(product)):
        state[DIRECTION, i] = state[SCALED, i] + turn * state[DIRECTION, i]
        state[IMAGE, i] = state[RESIDUAL, i] + turn * state[IMAGE, i]
    return (remaining if growth < room else 0.0), growth


def conjugate_gradient(
    objective: Objective, gradient: F64, scaled: F64, max_products: int, radius: float = math.inf
) -> Step:
    """A rough solution of Hs = −g within √(sᵀMs) ≤ radius (Steihaug's method)."""
    state = np.empty((STATE_ROWS, len(gradient)))
    residual = cg_start(state, gradient, scaled)
    goal, reached = CG_TOLERANCE**2 * abs(residual), 0.0
    for _ in range(max_products):
        if residual <= goal:
            break
        products = objective.curvature(state[DIRECTION], state[IMAGE])
        residual, growth = cg_advance(state, *products, residual, radius * radius - reached)
        reached += growth
    step = state[STEP]
    slope = dot(gradient, step)
    return Step(step, math.sqrt(max(reached, 0.0)), slope, (dot(state[RESIDUAL], step) - slope) / 2)


def line_search_step(objective: Objective, point: F64, max_products: int) -> F64:
    """One Newton step, halved until the function falls (Primal-CR, Algorithm 2)."""
    value = objective.value(point)
    step = conjugate_gradient(objective, *objective.gradient(), max_products)
    for halvings in range(MAX_HALVINGS):
        size = 0.5**halvings
        trial = point + size * step.vector
        if falls_enough(value, objective.value(trial), size * step.slope):
            return trial
    return point


def trust_region(
    objective: Objective, point: F64, *, tolerance: float, max_steps: int, max_products: int
) -> tuple[F64, bool]:
    """TRON: minimise until √(gᵀM⁻¹g) is `tolerance` times its first value, or rounding rules.

    Returns the point, and whether it got there in `max_steps`.
    """
    value = objective.value(point)
    gradient, scaled = objective.gradient()
    radius = norm = math.sqrt(max(dot(gradient, scaled), 0.0))
    goal = tolerance * norm
    for _ in range(max_steps):
        if norm <= goal:
            break
        step = conjugate_gradient(objective, gradient, scaled, max_products, radius)
        if step.predicted_fall <= _ROUNDING * abs(value):
            return point, True
        trial = point + step.vector
        trial_value = objective.value(trial)
        gain = (value - trial_value) / step.predicted_fall
        if not gain >= 0.25:
            radius = step.length / 2 if gain > _LEAST_GAIN else step.length / 4
        elif gain > 0.75:
            radius = max(radius, 4 * step.length)
        if gain > _LEAST_GAIN:
            point, value = trial, trial_value
            gradient, scaled = objective.gradient()
            norm = math.sqrt(max(dot(gradient, scaled), 0.0))
        else:
            objective.value(point)
    return point, norm <= goal
