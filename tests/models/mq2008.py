"""LETOR 4.0 MQ2008, fold 1, and the two measures of the kernel RankSVM paper."""

import gzip

import numpy as np

from tests.needs import data_file


def read(part):
    """(features, labels, queries) of "train", "vali" or "test"."""
    with gzip.open(data_file(f"mq2008/{part}.txt.gz"), "rt") as lines:
        rows = [line.partition("#")[0].split() for line in lines]
    features = np.zeros((len(rows), 46))
    for number, row in enumerate(rows):
        for cell in row[2:]:
            column, value = cell.split(":")
            features[number, int(column) - 1] = float(value)
    labels = np.array([int(row[0]) for row in rows])
    return features, labels, np.array([int(row[1].removeprefix("qid:")) for row in rows])


def pairwise_accuracy(scores, labels, queries):
    """The share of pairs whose better row scores strictly higher."""
    winners, losers = np.nonzero((queries[:, None] == queries) & (labels[:, None] > labels))
    return float(np.mean(scores[winners] > scores[losers]))


def mean_ndcg(scores, labels, queries):
    """NDCG averaged over every cut-off, then over queries. One with no relevant row counts 0."""
    means = []
    for query in np.unique(queries):
        gains = 2.0 ** labels[queries == query] - 1
        discounts = 1 / np.log2(np.maximum(2, np.arange(len(gains)) + 1))
        found = np.cumsum(gains[np.argsort(-scores[queries == query], kind="stable")] * discounts)
        ideal = np.cumsum(np.sort(gains)[::-1] * discounts)
        means.append(np.mean(found / ideal) if gains.any() else 0.0)
    return float(np.mean(means))
