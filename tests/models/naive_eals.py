"""eALS on dense float64 matrices, as the paper first states it, with no caches."""

import numpy as np


def dense(weights, c):
    """The targets r, and the weight of every entry, observed or missing."""
    entries = weights.tocoo()
    targets, every = np.zeros(weights.shape), np.tile(np.float64(c), (weights.shape[0], 1))
    targets[entries.row, entries.col] = 1
    every[entries.row, entries.col] = entries.data
    return targets, every


def objective(targets, every, P, Q, user_reg, item_reg):
    """Equation 7."""
    P, Q = np.float64(P), np.float64(Q)
    penalty = np.sum(user_reg * (P**2).sum(axis=1)) + np.sum(item_reg * (Q**2).sum(axis=1))
    return np.sum(every * (targets - P @ Q.T) ** 2) + penalty


def gradients(targets, every, P, Q, user_reg, item_reg):
    P, Q = np.float64(P), np.float64(Q)
    errors = every * (P @ Q.T - targets)
    return 2 * (errors @ Q + user_reg[:, None] * P), 2 * (errors.T @ P + item_reg[:, None] * Q)


def sweep(row, other, targets, every, reg, relaxation=1.0):
    """Equations 5 and 6, for each coordinate of one row in turn."""
    row, other = np.array(row, np.float64), np.float64(other)
    for f, column in enumerate(other.T):
        without = other @ row - row[f] * column
        best = np.sum((targets - without) * every * column) / (np.sum(every * column**2) + reg)
        row[f] += relaxation * (best - row[f])
    return row


def best_rows(other, targets, every, reg):
    """Equation 3, for each row."""
    other, identity = np.float64(other), np.eye(other.shape[1])
    return np.array(
        [
            np.linalg.solve((other.T * w) @ other + ridge * identity, other.T @ (w * r))
            for r, w, ridge in zip(targets, every, reg, strict=True)
        ]
    )


def iterate(targets, every, P, Q, c, user_reg, item_reg, relaxation):
    """One iteration of Algorithm 1, each half in the eigenbasis of the cache that it reads."""

    def half(rows, other, scale, targets, every, reg):
        basis = np.linalg.eigh((other.T * scale) @ other)[1][:, ::-1]
        other = other @ basis
        problems = zip(rows @ basis, targets, every, reg, strict=True)
        return np.array([sweep(x, other, *rest, relaxation) for x, *rest in problems]), other

    P, Q = half(np.float64(P), np.float64(Q), c, targets, every, user_reg)
    Q, P = half(Q, P, 1.0, targets.T, every.T, item_reg)
    return P, Q
