import gzip
import io
import json
import random
from datetime import date, datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from freshrank.files import FileTooLargeError
from freshrank.files.reader import read_events
from freshrank.store.records.events import EVENT_SCHEMA, LATEST_US, Event, format_timestamp
from freshrank.store.records.times import parse_timestamp

ODD = ["NULL", "NA", "1.0", " ", " a b", "007", "商品", 'a"}{\\', "a\nb", "\u2028", "\0", "Total"]


def odd_events():
    """Ratings, ids and comparisons appear only late."""
    rng, found = random.Random(0), []
    for number in range(60):
        kind = rng.choice(["Purchase", "addtocart", "return", " ", "view"])
        rating = rng.uniform(-5, 5) if 30 < number < 50 else None
        over = "x" if number > 55 else None
        time = rng.choice([0, 1, LATEST_US - 1, rng.randrange(LATEST_US)])
        event_id = rng.choice(ODD) if number > 40 else None
        user, item = rng.choices(ODD, k=2)
        found.append(Event(user, item, "prefer" if over else kind, rating, over, time, event_id))
    return found


def exported(event):
    record = event._asdict() | {"timestamp": format_timestamp(event.timestamp)}
    return {key: value for key, value in record.items() if value is not None}


def parquet(table):
    pq.write_table(table, out := io.BytesIO())
    return out.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


@pytest.mark.parametrize(
    "dump",
    [
        lambda rows: "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows),
        lambda rows: "\n".join(json.dumps(row, indent=1) for row in rows),
        lambda rows: json.dumps(rows),
        lambda rows: json.dumps({"count": 60, "events": rows, "next": None}, indent=2),
    ],
    ids=["ndjson", "indented", "array", "wrapped"],
)
def test_an_export_comes_back_exactly(events, small_blocks, dump):
    rows, _ = events(dump(list(map(exported, odd_events()))))
    assert [Event(*row) for row in rows] == odd_events()


def test_stored_parquet_comes_back_exactly_and_is_still_checked(events, refusal):
    rows = [*odd_events(), Event("a", "b", "view", None, None, None, None)]
    records = [row._asdict() for row in rows]
    found, _ = events(parquet(pa.Table.from_pylist(records, EVENT_SCHEMA)))
    assert [Event(*row) for row in found] == rows
    records[1]["timestamp"], records[2]["rating"] = LATEST_US, float("nan")
    report = refusal(parquet(pa.Table.from_pylist(records, EVENT_SCHEMA))).report
    assert [(row.line, row.column) for row in report.bad_rows] == [(2, "timestamp"), (3, "rating")]


def test_json_integers_mean_their_text(events):
    users = [7, "007", 2**70, -1]
    rows, _ = events(json.dumps([{"user": user, "item": 1} for user in users]))
    assert [row[:2] for row in rows] == [(str(user), "1") for user in users]


@pytest.mark.parametrize("item", ["a", "{b}", "},{", "}", "c\\", {"user": "x"}])
def test_braces_in_text_do_not_split_an_array(events, item):
    records = [{"user": "u", "item": "i", "note": item}, {"user": str(item), "item": "j"}]
    assert [row[:2] for row in events(json.dumps(records))[0]] == [("u", "i"), (str(item), "j")]


@pytest.mark.parametrize("gap", [",", ',\n  // a "{" in a remark\n', ", // so\n"])
def test_nested_objects_of_an_array_end_where_their_braces_do(events, small_blocks, gap):
    records = [{"user": 'a\\"}', "item": n, "x": {"y": [{}, {"z": "{"}]}} for n in range(20)]
    content = '{"data": [' + gap.join(map(json.dumps, records)) + '], "next": {"item": 1}}'
    assert [row[:2] for row in events(content)[0]] == [('a\\"}', str(n)) for n in range(20)]


def test_a_key_that_is_needed_may_come_late(events, small_blocks):
    rows, report = events('{"sku": "a"}\n' * 30 + '{"sku": "b", "userId": 1, "id": 5}\n')
    assert (rows, report.no_user) == ([("1", "b", "view", None, None, None, None)], 30)


def test_broken_ndjson_lines_are_bad_rows(events):
    good = '{"user": "a", "item": "b"}'
    deep = '{"user":' + "[" * 10**5
    lines = ['m": "b"}', good, "", good[:-3], "[1]", good.replace("b", "\\ud800"), deep, good]
    rows, report = events("\n".join(lines), skip_bad_rows=True)
    assert (len(rows), [row.line for row in report.bad_rows]) == (2, [1, 4, 5, 6, 7])


def test_an_array_gives_true_lines_and_must_be_whole(refusal, small_blocks):
    text = json.dumps([{"user": "a", "item": "b"}] * 9 + [{"user": "a"}], indent=1)
    assert refusal(text).report.bad_rows[0].line == 38
    assert "cut short" in str(refusal(text[:-2], skip_bad_rows=True))
    assert "line 38" in str(refusal(text[:-8], skip_bad_rows=True))


def test_parquet_from_other_programs(events, items):
    table = pa.table(
        {
            "CustomerID": [17850.0, float("nan")],
            "itemId": [1, 2],
            "event": pa.array(["BUY", "view"]).dictionary_encode(),
            "rating": pa.array([4.1, 1], pa.float32()),
            "time": pa.array([1_700_000_000_123_456_789, 0], pa.timestamp("ns", "Asia/Tokyo")),
            "genres": [["a", "b"], None],
        }
    )
    rows, report = events(gzip.compress(parquet(table)))
    assert rows == [("17850", "1", "purchase", 4.1, None, 1_700_000_000_123_456, None)]
    assert (report.format, report.no_user) == ("Parquet in gzip", 1)
    assert items(parquet(table))[0] == [("1", None, ["a", "b"], None), ("2", None, None, None)]
    for time in (date(1970, 1, 2), 86_400):
        table = pa.table({"user": ["a"], "item": ["b"], "timestamp": [time]})
        assert events(parquet(table))[0][0][5] == 86_400 * 10**6


def test_a_workbook_with_notes_and_a_title(events, refusal):
    content = workbook(
        Notes=[["Read me"]],
        Data=[
            [],
            [None, "Ratings"],
            [None, "User", "Item", "Rating", "Date"],
            [None, 17850, "007", 4.5, datetime(2026, 1, 5, 10, 30)],
            [],
            [None, " bob ", 12, "good", date(2026, 1, 6)],
        ],
        Older=[["user", "item"], ["cy", "z"]],
    )
    rows, report = events(gzip.compress(content), skip_bad_rows=True)
    assert rows == [
        ("17850", "007", "rating", 4.5, None, parse_timestamp("2026-01-05T10:30"), None)
    ]
    assert str(report.bad_rows[0]) == "line 6, column Rating: 'good' is not a number"
    assert events(content, sheet="older")[0][0][:2] == ("cy", "z")
    assert "choose from Notes, Data, Older" in str(refusal(content, sheet="x"))


def test_baskets_in_a_workbook_are_not_taken_for_users_and_items(refusal):
    baskets = [["milk", "tea", "jam"], ["tea", "jam"], ["jam", "milk", "tea"], ["milk", "jam"]]
    assert "one basket; save it as CSV" in str(refusal(workbook(Data=baskets)))


def test_a_stray_cell_in_the_far_corner_is_refused(refusal):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "user", 1
    book.save(out := io.BytesIO())
    assert "stray cells" in str(refusal(out.getvalue()))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(b"user,item\n" + b"a,b\n" * 10**5),
        lambda: parquet(pa.table({"user": ["u" * 200] * 10**4, "item": ["i"] * 10**4})),
        lambda: workbook(Data=[["user", "item"]] + [["u" * 30_000, "i"]] * 10),
    ],
    ids=["gzip", "parquet", "xlsx"],
)
def test_the_limit_is_on_the_unpacked_size(saved, make):
    path = saved(make())
    assert path.stat().st_size < 10_000
    with pytest.raises(FileTooLargeError, match="100,000 bytes"):
        read_events(path, max_bytes=100_000)


def test_files_that_are_cut_short(refusal):
    for content in (parquet(pa.table({"user": ["a"]})), workbook(Data=[["user"]])):
        assert "cut short" in str(refusal(content[:-30]))
