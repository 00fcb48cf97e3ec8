import itertools
import json

import pytest

from freshrank.files import Report
from freshrank.store.records.events import FieldError, resolve_type


def test_types_resolve_as_in_the_api(events):
    kinds = [None, "view", "rating", "prefer", "review"]
    cases = list(itertools.product(kinds, [None, 4.0], [None, "a", "b"]))
    expected = []
    for case in cases:
        try:
            expected.append((resolve_type("a", *case), *case[1:]))
        except FieldError:
            continue
    lines = [{"user": "u", "item": "a", "type": t, "rating": r, "over": o} for t, r, o in cases]
    rows, report = events("\n".join(map(json.dumps, lines)), skip_bad_rows=True)
    assert [row[2:5] for row in rows] == expected
    assert report.bad == len(cases) - len(expected)


def test_usual_words_become_known_types_and_others_are_listed(events):
    words = ["VIEW", "addtocart", "Add to Cart", "transaction", "Share", "Share", "refund", ""]
    content = "visitorid,itemid,event\n" + "".join(f"1,2,{word}\n" for word in words)
    rows, report = events(content, event_type="click")
    kinds = ["view", "cart", "cart", "purchase", "Share", "Share", "click"]
    assert [row[2] for row in rows] == kinds
    assert (report.unknown_types, report.returns) == ({"Share": 2}, 1)


def test_guests_and_returns_are_counted_not_refused(events):
    lines = ["a,x,2", ",x,1", "NULL,x,-1", "a,x,-0.5", "a,x,(3)", "a,x,3-", "a,y,0"]
    rows, report = events("customer_id,sku,qty\n" + "\n".join(lines))
    assert [row[1] for row in rows] == ["x", "y"]
    assert "Rows: 2 good, 5 skipped (2 with no user, 3 returned)" in report.lines()


def test_a_bad_row_refuses_the_file_unless_skipped(events, refusal):
    content = "user,item,Stars\nann,a,4\n\nann,b,five\nann,,3\n"
    error = refusal(content)
    assert str(error) == (
        "f: line 4, column Stars: 'five' is not a number. "
        "Correct or drop these 2 bad rows, or give --skip-bad-rows"
    )
    rows, report = events(content, skip_bad_rows=True)
    assert (len(rows), report.skipped, report) == (1, 2, error.report)
    assert Report.model_validate_json(report.model_dump_json()) == report
    assert report.model_dump()["skipped"] == 2


def test_only_the_first_bad_rows_are_kept(refusal, small_blocks):
    report = refusal("user,item,rating\n" + "a,b,x\na,,1\n" * 50).report
    assert (report.bad, [row.line for row in report.bad_rows]) == (100, list(range(2, 22)))


@pytest.mark.parametrize(
    ("field", "good", "bad"),
    [
        ("user", "é" * 128, "é" * 129),
        ("item", "x" * 256, "x" * 257),
        ("over", "x" * 256, "x" * 257),
        ("id", "x" * 256, "x" * 257),
        ("type", "x" * 64, "x" * 65),
        ("rating", -1e6, 1e6 + 1),
        ("rating", "4,5", "NaN"),
        ("rating", "1.234,5", "1,234"),
        ("rating", 0, True),
        ("user", 7, True),
        ("user", 7.0, 7.5),
        ("item", 10**30, ["a"]),
        ("timestamp", 0, 10**30),
    ],
)
def test_limits(refusal, field, good, bad):
    rows = [{"user": "u", "item": "i", field: value} for value in (good, bad)]
    report = refusal("\n".join(map(json.dumps, rows))).report
    assert report.rows == 1
    assert [(row.line, row.column) for row in report.bad_rows] == [(2, field)]


def test_control_characters_do_not_reach_the_terminal(refusal):
    report = refusal("user,item,rating,\x1b[2J\na,b,\x1b[31m,c\n").report
    assert all(line.isprintable() for line in report.lines())


def test_items_from_a_table(items):
    rows, _ = items(
        "movieId,title,genres,hidden\n"
        '01,"Heat, The",Crime| Drama|Crime,no\n'
        "2,NA,(no genres listed),TRUE\n"
        "3,,\"['a', 'b']\",\n"
        "01,Heat,Come\u0301die,0\n"
    )
    assert rows == [
        ("01", "Heat, The", ["Crime", "Drama"], False),
        ("2", "NA", [], True),
        ("3", None, ["a", "b"], None),
        ("01", "Heat", ["Comédie"], False),
    ]


def test_items_with_no_header(items):
    rows, _ = items('007::"Up", Down; Left::Drama|War\n8::Product::\n')
    assert rows == [
        ("007", '"Up", Down; Left', ["Drama", "War"], None),
        ("8", "Product", None, None),
    ]


def test_items_from_json(items):
    records = [
        {"id": 1, "name": " A ", "categories": ["a|b", 7]},
        {"id": "2", "categories": "x|y", "hidden": True},
        {"id": "3", "categories": []},
    ]
    assert items(json.dumps({"items": records}))[0] == [
        ("1", " A ", ["a|b", "7"], None),
        ("2", None, ["x", "y"], True),
        ("3", None, [], None),
    ]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("title", "x" * 2049),
        ("categories", list(range(101))),
        ("categories", ["x" * 257]),
        ("categories", [["a"]]),
        ("categories", {"a": 1}),
        ("hidden", "maybe"),
        ("item", ""),
    ],
)
def test_item_limits(items, field, value):
    rows, report = items(json.dumps([{"item": "a", field: value}]), skip_bad_rows=True)
    assert (rows, report.bad_rows[0].column) == ([], field)
