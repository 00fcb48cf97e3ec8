"""Checking rows of features, and their labels and queries."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from freshrank.models.arrays import F64
from freshrank.models.errors import InvalidInputError
from freshrank.models.estimator import finite
from freshrank.models.pairwise import Pairs
from freshrank.models.ranksvm.solver import arrange

_LARGEST = 1e50  # the solver takes sixth powers of the features, which must stay finite


def _numbers(name: str, values: Any, dimensions: int) -> F64:
    problem = InvalidInputError(f"{name} must be a {dimensions}-dimensional array of real numbers")
    try:
        array = np.asarray(values.toarray() if sp.issparse(values) else values)
    except ValueError:
        raise problem from None
    if array.ndim != dimensions or array.dtype.kind not in "biuf":
        raise problem
    return finite(name, array.astype(np.float64, copy=False))


def feature_rows(features: Any) -> F64:
    """A dense matrix of rows × features, checked."""
    rows = _numbers("features", features, 2)
    if np.abs(rows).max(initial=0) > _LARGEST:
        raise InvalidInputError(f"features holds a value beyond {_LARGEST:g}; scale it down")
    return rows


def training_rows(features: Any, labels: Any, queries: Any) -> tuple[F64, Pairs]:
    """The rows that are in some pair, and those pairs. The others have β = 0 at the optimum."""
    features, labels = feature_rows(features), _numbers("labels", labels, 1)
    queries = np.asarray(queries)
    if not (len(features),) == labels.shape == queries.shape:
        raise InvalidInputError("labels and queries must have one entry for each row of features")
    if queries.dtype.kind == "f":
        finite("queries", queries)
    try:
        rows, pairs = arrange(labels, queries)
    except TypeError:
        raise InvalidInputError("queries must be all numbers or all strings") from None
    return features[rows], pairs
