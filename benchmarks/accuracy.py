"""Online accuracy on the real logs, what the reranker adds, and what tuning costs.

python -m benchmarks.accuracy [--only accuracy|retrains|taste] [--log NAME]
"""

import argparse
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.common import DATA, REAL_LOGS, duration, hardware
from store.build import Builder
from store.files import read_events
from store.queries import recommend
from store.state import State
from workers.evaluation import evaluate, protocol_split
from workers.evaluation.results import Row
from workers.tuning import Live, Outcome, train
from workers.tuning.replay import ndcg, replay


def load(name: str) -> Any:
    path = DATA / name / REAL_LOGS[name]
    if not path.exists():
        raise SystemExit(f"{path} is missing; set FRESHRANK_TEST_DATA to the folder of the logs")
    with read_events(path) as checked:
        return checked.table()


def line(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def heading(*cells: str) -> None:
    print()
    line(*cells)
    line(*["---"] * len(cells))


def accuracy(names: list[str]) -> None:
    heading("NDCG@10", *Row.LABELS.values(), "95% interval", "HR@10", "HR@100", "Coverage")
    for name in names:
        rows = evaluate(load(name)).to_json()["rows"]
        line(
            name,
            *(f"{row['ndcg10']:.4f}" for row in rows),
            "{:.3f} to {:.3f}".format(*rows[-1]["intervals"]["ndcg10"]),
            *(f"{rows[-1][measure]:.3f}" for measure in ("hr10", "hr100", "coverage")),
        )


def second_stage(builder: Builder, outcome: Outcome, future: Any) -> list[str]:
    """The same model without and with its reranker."""
    off, on = (
        replay(builder.state(model), builder, future, np.ones(len(future))).ndcg10()
        for model in (replace(outcome.model, reranker=None), outcome.model)
    )
    return [f"{off:.4f}", f"{on:.4f}", f"{on / off - 1:+.1%}"]


def cost(builder: Builder, outcome: Outcome, past: Any) -> list[str]:
    """A tuned retrain beside the plain one that follows it, and beside one with no reranker."""
    tuned, cells = outcome.metrics["seconds"], []
    for reranked in (outcome.model.reranker is not None, False):
        live, started = Live(outcome.model.recipe, reranked, True), time.perf_counter()
        train(builder, past, tune=False, live=live, fixed={})
        plain = time.perf_counter() - started
        cells += [duration(plain), f"{tuned / plain:.1f}"]
    return [duration(tuned), *cells]


def retrains(names: list[str]) -> None:
    costs = ("Tuned", "Plain", "Tuned ÷ plain", "Plain, no reranker", "Tuned ÷ that")
    heading("NDCG@10", "Blend", "Reranked", "Gain", *costs)
    for name in names:
        past, future = protocol_split(load(name))
        builder = Builder(past)
        outcome = train(builder, past, tune=True, live=None, fixed={})
        line(name, *second_stage(builder, outcome, future), *cost(builder, outcome, past))


def shuffled_split(ratings: Any) -> tuple[Any, Any]:
    """Every fifth row held out; the others shuffled, and without their timestamps."""
    rows = np.arange(len(ratings))
    past = ratings.take(np.random.default_rng(0).permutation(rows[rows % 5 != 4]))
    column = past.schema.get_field_index("timestamp")
    return past.set_column(column, "timestamp", pa.nulls(len(past), pa.int64())), ratings.take(
        rows[4::5]
    )


def catalogue_ndcg(state: State, held_out: Any) -> float:
    """Mean NDCG@10 of each user's list, where a hit is a held-out item rated 4 or more."""
    favourites = held_out.filter(pc.field("rating") >= 4).group_by("user")
    discounts, values = ndcg(np.arange(10)), []
    for row in favourites.aggregate([("item", "list")]).to_pylist():
        hits = [entry["item"] in row["item_list"] for entry in recommend(state, row["user"])[0]]
        values.append(discounts @ hits / discounts[: len(row["item_list"])].sum())
    return float(np.mean(values))


def taste(names: list[str]) -> None:
    if "ml-latest-small" not in names:
        return
    heading("ml-latest-small, shuffled", "NDCG@10")
    past, held_out = shuffled_split(load("ml-latest-small"))
    builder = Builder(past)
    for name, fixed in (("No settings", {}), ("Without the taste head", {"taste_weight": 0.0})):
        model = train(builder, past, tune=True, live=None, fixed=fixed).model
        line(name, f"{catalogue_ndcg(builder.state(model), held_out):.4f}")


def main() -> None:
    parts = {"accuracy": accuracy, "retrains": retrains, "taste": taste}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--log", choices=REAL_LOGS, action="append")
    arguments = parser.parse_args()
    print(hardware())
    for name, part in parts.items():
        if arguments.only in (None, name):
            part(arguments.log or list(REAL_LOGS))


if __name__ == "__main__":
    main()
