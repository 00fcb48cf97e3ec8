"""Slow twins of the pairwise models. They list every pair and use dense float64 algebra."""

import numpy as np


def implied_pairs(levels, groups):
    """(winners, losers) as positions: same group, higher level first."""
    levels, groups = np.asarray(levels), np.asarray(groups)
    return np.nonzero((groups[:, None] == groups) & (levels[:, None] > levels))


def differences(winners, losers, count):
    """The matrix that turns scores into each pair's margin."""
    return np.eye(count)[winners] - np.eye(count)[losers]


def hinge(margins, scores):
    """The loss, its gradient and its Hessian."""
    slack = np.maximum(0, 1 - margins @ scores)
    active = margins[slack > 0]
    return slack @ slack, -2 * margins.T @ slack, 2 * active.T @ active


def ridge_ranker(margins, reg):
    """The w that minimises reg/2 |w|² + Σ max(0, 1 − margins·w)², by exact Newton steps."""

    def value(w):
        return reg / 2 * w @ w + hinge(margins, w)[0]

    w = np.zeros(margins.shape[1])
    for _ in range(100):
        _, gradient, hessian = hinge(margins, w)
        step = np.linalg.solve(hessian + reg * np.eye(len(w)), gradient + reg * w)
        while value(w - step) > value(w):
            step /= 2
        w -= step
        if np.abs(step).max() < 1e-10:
            break
    return w


def of_users(comparisons, start, stop):
    """The comparisons of a span of users, who are numbered from 0."""
    indptr, pairs = comparisons.indptr[start : stop + 1], comparisons.pair_indptr[start : stop + 1]
    graded, explicit = slice(indptr[0], indptr[-1]), slice(pairs[0], pairs[-1])
    return comparisons._replace(
        indptr=indptr - indptr[0],
        items=comparisons.items[graded],
        levels=comparisons.levels[graded],
        scales=comparisons.scales[graded],
        pair_indptr=pairs - pairs[0],
        winners=comparisons.winners[explicit],
        losers=comparisons.losers[explicit],
    )


def triples(comparisons):
    """(users, winners, losers) of every pair, implied or explicit."""
    found = []
    for user in range(comparisons.n_users):
        own = of_users(comparisons, user, user + 1)
        above, below = implied_pairs(own.levels, own.scales)
        winners = np.concatenate([own.items[above], own.winners])
        losers = np.concatenate([own.items[below], own.losers])
        found.append([np.full(len(winners), user), winners, losers])
    return np.concatenate(found, axis=1)


def objective(comparisons, user_factors, item_factors, reg):
    users, winners, losers = triples(comparisons)
    a, b = user_factors.astype(float), item_factors.astype(float)
    slack = np.maximum(0, 1 - np.sum(a[users] * (b[winners] - b[losers]), axis=1))
    return slack @ slack + reg / 2 * (np.sum(a * a) + np.sum(b * b))


def best_users(comparisons, item_factors, reg):
    users, winners, losers = triples(comparisons)
    margins = item_factors[winners].astype(float) - item_factors[losers]
    return np.array([ridge_ranker(margins[users == u], reg) for u in range(comparisons.n_users)])


def best_items(comparisons, user_factors, reg):
    users, winners, losers = triples(comparisons)
    margins = differences(winners, losers, comparisons.n_items)[:, :, None]
    margins = (margins * user_factors[users][:, None, :]).reshape(len(users), -1)
    return ridge_ranker(margins, reg).reshape(comparisons.n_items, -1)
