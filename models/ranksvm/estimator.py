"""The public estimator: checks its input, then hands arrays to `solver`."""

import warnings
from typing import Any, Literal, Self

import numpy as np

from freshrank.models.arrays import F64
from freshrank.models.errors import InvalidInputError
from freshrank.models.estimator import Estimator, real, whole
from freshrank.models.kernels.threads import serial_blas
from freshrank.models.ranksvm.gram import RbfGram, rbf_scores
from freshrank.models.ranksvm.inputs import feature_rows, training_rows
from freshrank.models.ranksvm.solver import solve


class KernelRankSVM(Estimator):
    """Learns a score that orders the rows of each query by their labels.

    `C` weighs the loss. The kernel is exp(−gamma |x − y|²) or "linear"; `gamma` defaults to one
    over the number of features, which suits standardised ones. Training keeps at most
    `memory_bytes` of the kernel matrix, and stops when the gradient has shrunk by `tolerance`.
    """

    _learnt = ("_support", "_coefficients", "_origin")
    _support: F64
    _coefficients: F64
    _origin: F64

    def __init__(
        self,
        C: float = 1.0,
        gamma: float | None = None,
        *,
        kernel: Literal["rbf", "linear"] = "rbf",
        memory_bytes: int = 1 << 30,
        tolerance: float = 1e-4,
    ) -> None:
        if kernel not in ("rbf", "linear"):
            raise InvalidInputError(f'kernel must be "rbf" or "linear", not {kernel!r}')
        self.C = real("C", C, positive=True)
        self.gamma = None if gamma is None else real("gamma", gamma, positive=True)
        self.kernel = kernel
        self.memory_bytes = whole("memory_bytes", memory_bytes, 0)
        self.tolerance = real("tolerance", tolerance, positive=True)

    def _gamma(self, rows: F64) -> float:
        return self.gamma or 1 / max(int(rows.shape[1]), 1)

    def fit(self, features: Any, labels: Any, queries: Any) -> Self:
        """Rows of one query with different labels form a pair. Rows may come in any order."""
        rows, pairs = training_rows(features, labels, queries)
        # A shift changes no pair's margin under either kernel, and centred rows round less.
        origin = rows.sum(axis=0) / max(len(rows), 1)
        rows -= origin
        with serial_blas():
            if self.kernel == "linear":  # Q = XXᵀ, which is never formed
                beta, converged = solve(lambda v: rows @ (v @ rows), pairs, self.C, self.tolerance)
                rows, beta = (beta @ rows)[None], np.ones(1)
            else:
                gram = RbfGram(rows, self._gamma(rows), self.memory_bytes)
                beta, converged = solve(gram, pairs, self.C, self.tolerance)
        self._support, self._coefficients, self._origin = rows, beta, origin
        if not converged:
            advice = "scale the features, lower C or raise tolerance"
            warnings.warn(f"{self!r} did not converge; {advice}", RuntimeWarning, stacklevel=2)
        return self

    def predict(self, features: Any) -> F64:
        """A score for each row; higher is better (equation 2.9)."""
        self._require_fitted()
        rows = feature_rows(features)
        if rows.shape[1] != len(self._origin):
            raise InvalidInputError(
                f"features has {rows.shape[1]} columns, but the model has {len(self._origin)}"
            )
        if self.kernel == "linear":
            return rows @ (self._coefficients @ self._support)
        with serial_blas():
            rows = rows - self._origin
            return rbf_scores(rows, self._support, self._coefficients, self._gamma(rows))
