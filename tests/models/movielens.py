"""ml-latest-small with every fifth data row held out, and three measures of a ranking on it.

`scores` is always a dense users × items array.
"""

import functools

import numpy as np
import scipy.sparse as sp

from tests.needs import data_file

CUTOFF = 10
_DISCOUNTS = 1 / np.log2(np.arange(CUTOFF) + 2)


@functools.cache
def _ratings():
    path = data_file("ml-latest-small/ratings.csv")
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 2))


def split():
    """The training and the held-out ratings, as CSR matrices of one shape."""
    table = _ratings()
    users, items = (np.unique(ids, return_inverse=True)[1].astype(np.int32) for ids in table.T[:2])
    shape = (users.max() + 1, items.max() + 1)
    held_out = np.arange(len(table)) % 5 == 4
    return tuple(
        sp.csr_array((table[part, 2].astype(np.float32), (users[part], items[part])), shape=shape)
        for part in (~held_out, held_out)
    )


def _rows(matrix):
    for user in range(matrix.shape[0]):
        span = slice(matrix.indptr[user], matrix.indptr[user + 1])
        yield user, matrix.indices[span], matrix.data[span]


def _ndcg(scores, gains):
    found = gains[np.argsort(-scores, kind="stable")[:CUTOFF]]
    ideal = np.sort(gains)[::-1][:CUTOFF]
    return found @ _DISCOUNTS[: len(found)] / (ideal @ _DISCOUNTS[: len(ideal)])


def catalogue_ndcg(scores, train, test):
    """Mean NDCG@10 over all items a user has not rated in `train`. A hit is rated 4 or more."""
    scores = np.array(scores, dtype=np.float64)
    scores[train.nonzero()] = -np.inf
    hits = (test.toarray() >= 4).astype(np.float64)
    return float(np.mean([_ndcg(scores[u], hits[u]) for u in np.flatnonzero(hits.any(axis=1))]))


def held_out_ndcg(scores, test):
    """Mean NDCG@10 among each user's held-out ratings, with gains of 2^rating − 1."""
    return float(
        np.mean(
            [
                _ndcg(scores[user, items], 2.0**ratings - 1)
                for user, items, ratings in _rows(test)
                if len(items) > 1
            ]
        )
    )


def pairwise_error(scores, test):
    """The share of differently rated held-out pairs of a user that the scores fail to order."""
    wrong = pairs = 0
    for user, items, ratings in _rows(test):
        better = ratings[:, None] > ratings
        own = scores[user, items]
        wrong += np.count_nonzero(better & (own[:, None] <= own))
        pairs += np.count_nonzero(better)
    return wrong / pairs
