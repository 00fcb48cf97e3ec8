"""Exact top ten at rank 64 on one thread, beside `implicit` and a flat `faiss` index."""

from dataclasses import replace
from typing import Any

import faiss
import numpy as np
import scipy.sparse as sp
from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

from benchmarks.catalogues import trained_catalogue
from benchmarks.common import hardware, report, time_interleaved
from freshrank.lists import page as lists
from freshrank.lists.requests.queries import RecommendQuery
from freshrank.models.online.ledger import user_events
from freshrank.models.online.recipe import BLEND_WEIGHTS
from freshrank.models.online.tables import ITEMS, USERS

QUERIES = 200


def recommend(state: Any, user: str | None) -> Any:
    return lists.recommend(state, RecommendQuery(user=user))["items"]


def compare(items: int) -> None:
    _, builder, model = trained_catalogue(items)
    blended = builder.state(model)
    plain = builder.state(
        replace(model, recipe=replace(model.recipe, **dict.fromkeys(BLEND_WEIGHTS, 0)))
    )
    user_factors = plain.factors.users[: plain.count(USERS)].copy()
    item_factors = plain.factors.items[: plain.count(ITEMS)].copy()
    rows = np.random.default_rng(0).choice(np.flatnonzero(user_factors.any(axis=1)), QUERIES)
    names = [plain.user_ids.text(row) for row in rows]
    seen = sp.csr_matrix(builder.matrices.weights)
    seen_rows = [seen[row] for row in rows]

    with threadpool_limits(1):
        als: Any = AlternatingLeastSquares(factors=64, num_threads=1)
        als.user_factors, als.item_factors = user_factors, item_factors
        faiss.omp_set_num_threads(1)
        index = faiss.IndexFlatIP(64)
        index.add(item_factors)

        for name, row in zip(names[:20], rows, strict=False):
            ours = [entry["score"] for entry in recommend(plain, name)]
            own = plain.ledger.events["item"][user_events(plain.ledger, row)]
            theirs = als.recommend(row, seen[row], filter_items=own)[1]
            np.testing.assert_allclose(ours, theirs, rtol=1e-4)
        timings = time_interleaved(
            {
                "Freshrank, the same scores": lambda: [recommend(plain, n) for n in names],
                "Freshrank, all heads": lambda: [recommend(blended, n) for n in names],
                "implicit": lambda: [
                    als.recommend(r, s) for r, s in zip(rows, seen_rows, strict=True)
                ],
                "faiss, flat": lambda: [index.search(user_factors[[r]], 10) for r in rows],
            },
            repeats=5 if items < 500_000 else 3,
        )
    report(f"Top ten among {len(item_factors):,} items", timings, QUERIES)


if __name__ == "__main__":
    print(hardware())
    for size in (100_000, 1_000_000):
        compare(size)
