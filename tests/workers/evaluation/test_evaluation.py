import io
import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from rich.console import Console

from freshrank.models.errors import InvalidInputError
from freshrank.store.live.write.writer import Writer
from freshrank.workers.evaluation import evaluate, protocol_split
from freshrank.workers.evaluation.results import interval
from tests.harness import grouped_events, run_command
from tests.workers.histories import groups, listed, table, trained, walks


@pytest.fixture(scope="module")
def events():
    return walks(4000, 200)


@pytest.fixture(scope="module")
def evaluation(events):
    return evaluate(events)


def test_the_split_keeps_first_events_as_views_in_order_of_time():
    rows = [
        ("u", n, {"timestamp": 500 - n // 2, "type": "rating", "rating": 1}) for n in range(198)
    ]
    rows = [("u", "undated"), *rows, ("u", 0, {"timestamp": 1}), ("v", 0, {"timestamp": 2})]
    past, future = protocol_split(table(rows))
    assert (len(past), len(future)) == (180, 20)
    assert past["item"].to_pylist()[:4] == ["0", "0", "196", "197"]
    assert future["item"].to_pylist()[-2:] == ["1", "undated"]
    assert (set(past["type"].to_pylist()), past["rating"].null_count) == ({"view"}, 180)


@pytest.mark.parametrize("rows", [[], [("u", "i")] * 500])
def test_too_small_a_file_is_refused(rows):
    with pytest.raises(InvalidInputError, match="too few to evaluate"):
        evaluate(table(rows))


def test_the_smallest_file_gives_finite_figures():
    result = evaluate(groups()[:100])
    json.dumps(result.to_json(), allow_nan=False)
    assert "nan" not in result.html("small")


def test_rows_and_intervals(evaluation):
    figures = json.loads(json.dumps(evaluation.to_json(), allow_nan=False))
    rows = {row["name"]: row for row in figures["rows"]}
    assert list(rows) == [
        "popular",
        "trending",
        "eals_frozen",
        "eals_online",
        "item_knn",
        "walk",
        "freshrank",
    ]
    assert (
        min(rows[name]["ndcg10"] for name in ("item_knn", "walk")) > 5 * rows["trending"]["ndcg10"]
    )
    assert max(rows, key=lambda name: rows[name]["ndcg10"]) == "freshrank"
    assert figures["summary"].startswith("Freshrank beats")
    assert sum(group["events"] for group in figures["histories"]) == figures["replayed"]
    for row in rows.values():
        assert row["ndcg10"] <= row["hr10"] <= row["hr100"]
        assert all(low <= row[name] <= high for name, (low, high) in row["intervals"].items())


def test_freshrank_s_row_is_what_serving_gives(events, evaluation):
    past, future = protocol_split(events)
    _, state = trained(past)
    writer, total = Writer(state), 0.0
    for n, event in enumerate(future.to_pylist()):
        items = listed(state, event["user"])
        total += event["item"] in items and 1 / np.log2(items.index(event["item"]) + 2)
        writer.learn(writer.encode(future[n : n + 1]))
    assert evaluation.to_json()["rows"][-1]["ndcg10"] == pytest.approx(total / len(future))


def test_intervals_cover_the_truth_when_users_differ():
    rng, users, covered = np.random.default_rng(0), np.repeat(np.arange(60), 30), 0
    for _ in range(400):
        low, high = interval((rng.random(len(users)) < rng.random(60)[users]) * 1.0, users)
        covered += low < 0.5 < high
    assert 0.92 < covered / 400 < 0.98


def test_the_table_fits_a_terminal(evaluation):
    console = Console(file=io.StringIO(), width=80)
    console.print(evaluation.table())
    text = console.file.getvalue()
    assert f"{evaluation.to_json()['rows'][-1]['ndcg10']:.4f}" in text
    assert "…" not in text


def test_the_report_stands_alone_and_escapes_its_title(evaluation):
    page = evaluation.html("<script>&.csv")
    assert "&lt;script&gt;&amp;.csv" in page
    assert not re.search(r"<script|src=|href=|url\(", page)
    plots = [ElementTree.fromstring(svg) for svg in re.findall(r"<svg.*?</svg>", page)]
    assert [len(plot.findall(".//polyline")) for plot in plots] == [0, 7, 7, 7]


def test_the_command_takes_a_catalogue_and_measures_items_with_no_events(tmp_path):
    events, items, report = (tmp_path / name for name in ("events.csv", "items.csv", "out.html"))
    kinds = ["mug", "lamp", "sock", "book", "kite", "vase", "belt", "drum"]
    rows = grouped_events(users=10, items=40, each=10, groups=kinds)
    events.write_text("user,item\n" + "".join(f"{e['user']},{e['item']}\n" for e in rows))
    titles = [f"{kind}{n},A {kind}\n" for kind in kinds for n in range(40)]
    unsold = [f"rug{n},A rug\n" for n in range(1000)]
    items.write_text("item,title\n" + "".join(titles + unsold) + "mug0,A blue mug\n")
    result = run_command("evaluate", events, "--items", items, "--json", "--report", report)
    assert result.returncode == 0, result.stderr
    figures = json.loads(result.stdout)
    sold = len({event["item"] for event in rows}) / figures["items"]
    assert all(0 < row["coverage"] <= sold < 0.25 for row in figures["rows"][:-1])
    similar, shelf = figures["shelves"]
    assert similar["name"] == "similar" and similar["figure"] in report.read_text()
    assert shelf["name"] == "new_items" and shelf["label"] in report.read_text()
    assert shelf["recalls"]["Chance"] < 0.4 and shelf["recalls"]["Freshrank"] > 0.9
