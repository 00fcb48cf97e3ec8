"""Columns whose names are not known, but which plainly hold times, types or money."""

import datetime
import io
import json

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from freshrank.files.reader import read_events
from freshrank.store.records.vocabulary import meaning
from tests.files.test_sense import remedy
from tests.needs import data_file

TEN = 1767607200 * 10**6  # 2026-01-05 10:00


def values(rows):
    return [(*row, None)[7] for row in rows]


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("Start Time", "2026-01-05 10:00:00"),
        ("transaction_timestamp", "2026-01-05T10:00:00Z"),
        ("Zeitpunkt", "1767607200"),
        ("tstamp", "1767607200"),
        ("clickedAt", "1767607200000"),
        ("x", "5 Jan 2026 10:00"),
        ("Visit date", "46027.41666667"),
        ("Start Time,End Time", "2026-01-05 10:00,2026-01-05 11:00"),
        ("Birth date,Seen", "1990-02-03,2026-01-05 10:00"),
        ("Visit day,Visit time", "2026-01-05,10:00"),
    ],
)
def test_a_column_that_is_plainly_times_is_read(events, names, cells):
    assert events(f"user,item,{names}\nann,a,{cells}\n")[0][0][5] == TEN


def test_times_are_found_in_json_and_parquet(events):
    assert events(json.dumps({"user": "a", "item": "b", "at": "2026-01-05T10:00Z"}))[0][0][5] == TEN
    moment = datetime.datetime(2026, 1, 5, 10, tzinfo=datetime.UTC)
    columns = {"user": ["a"], "item": ["b"], "blob": [b"\xff"], "vector": [[1.0]], "at": [moment]}
    pq.write_table(pa.table(columns), parquet := io.BytesIO())
    assert events(parquet.getvalue())[0][0][5] == TEN


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("Opened,Closed", "2026-01-05 10:00,2026-01-06 10:00"),
        ("Ship date", "2026-01-05 10:00"),
        ("x", "1767607200"),
        ("day,Seen", "5,2026-01-05 10:00"),
    ],
)
def test_times_that_are_in_doubt_are_refused_with_a_remedy(events, refusal, names, cells):
    content = f"user,item,{names}\nann,a,{cells}\n"
    flag, value = str(refusal(content)).split("give --")[1].split(" or ")[0].split(" ", 1)
    assert flag == "timestamp-column"
    assert events(content, timestamp_column=value.strip("'"))[0][0][5] == TEN
    assert events(content, timestamp_column="none")[0][0][5] is None


def test_times_that_cannot_be_read_are_not_passed_over(refusal):
    assert "is not a time" in str(refusal("user,item,Datum\nann,a,5. März 2026\n"))
    assert "join them" in str(refusal("user,item,year,month,day\nann,a,2026,1,5\n"))
    assert "--timestamp-column 'x'" in str(refusal("user,item,x\nann,a,20260105\n"))


def test_ids_and_durations_are_no_times(events):
    content = "user,item,store_id,phone,watch_time,year\nann,a,1767607200,1767607200,3600,1999\n"
    assert events(content)[1].columns.keys() == {"user", "item"}


def test_algolia_s_events(events):
    rows, _ = events("userToken,timestamp,objectID,eventType\nu1,2026-01-05T10:00:00Z,a,click\n")
    assert rows == [("u1", "a", "click", None, None, TEN, None)]


def test_a_column_that_is_plainly_types_is_read(events):
    rows, _ = events("user,item,verb\nann,a,viewed\nann,a,bought\n")
    assert [row[2] for row in rows] == ["view", "purchase"]
    rows, report = events("invoice,user,item,Kind\n1,ann,a,Sale\n2,ann,a,Refund\n")
    assert (len(rows), report.returns) == (1, 1)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("order_id,user,item,sales_value\n1,u,a,2.5\n1,u,b,4\n", [2.5, 4]),
        ("order_id,user,item,Net Amount,Tax Amount\n1,u,a,$2.50,1\n1,u,b,$4,1\n", [2.5, 4]),
        ("order_id,user,item,qty,Selling Price\n1,u,a,2,2.5\n", [5]),
        ("order_id,user,item,Net Amount\n1,u,a,#DIV/0!\n2,u,b,4\n", [None, 4]),
        ("user,item,Revenue\nu,a,9\n", [9]),
        ("user,item,event,revenue\nu,a,view,9\nu,a,purchase,9\n", [None, 9]),
        ("order_id,user,item,qty,Total\n1,u,a,1,8\n1,u,b,3,8\n2,u,a,1,2\n", [2, 6, 2]),
        ("order_id,user,item,Order Total,Amount\n1,u,a,12,4\n1,u,b,12,8\n", [4, 8]),
        ("order_id,user,item,Amount\n1,u,a,1\n1,u,b,2\n", [None, None]),
        ("user,item,purchase_amount\nu,a,9\n", [9]),
        ("order_id,user,item,Total incl. VAT,Total VAT\n1,u,a,12,2\n", [12]),
        ("order_id,user,item,Discounted Total\n1,u,a,12\n", [12]),
        ("order_id,user,item,amount_cents\n1,u,a,1990\n", [19.9]),
        ("user,item,total\nu,a,7\n", [None]),
    ],
)
def test_a_column_that_is_plainly_money_is_read(events, content, expected):
    assert values(events(content)[0]) == expected


def test_amounts_that_are_in_doubt_are_refused_with_a_remedy(events, refusal):
    content = "order_id,user,item,Net Amount,Gross Amount\n1,u,a,10,12\n"
    assert "give --value-column 'Net Amount'" in str(refusal(content))
    assert values(events(content, value_column="Net Amount")[0]) == [10]


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("Discount Amount", ("5", "0"), [15, 60]),
        ("Discount", ("-5.00", ""), [15, 60]),
        ("Discount", ("10%", "0%"), [18, 60]),
        ("Discount (%)", ("10", "50"), [18, 30]),
        ("Discount rate", ("0.1", "0"), [18, 60]),
        ("Order Discount", ("40", ""), [10, 30]),
        ("Discount Code", ("10", "10"), [20, 60]),
    ],
)
def test_discounts_in_any_table_of_orders(events, name, cells, expected):
    content = f"order_id,user,item,qty,price,{name}\n1,u,a,2,10,{{}}\n1,u,b,1,60,{{}}\n"
    assert values(events(content.format(*cells))[0]) == expected


def test_an_order_s_discount_comes_off_the_totals_of_its_lines(events):
    content = "order_id,user,item,line_total,order_discount\n1,u,a,20,40\n1,u,b,60,40\n"
    assert values(events(content)[0]) == [10, 30]


def test_a_discount_that_may_be_a_rate_is_refused(events, refusal):
    content = "order_id,user,item,qty,price,Discount\n1,u,a,2,10,5\n"
    assert values(events(content, **remedy(refusal(content)))[0]) == [15]


def test_the_grocer_s_year_loads_with_its_times_and_values():
    path = data_file("complete-journey/transactions.parquet")
    source = pq.read_table(path)
    source = source.filter(pc.greater(source["quantity"], 0))
    with read_events(path) as file:
        rows = file.table()
    assert rows["value"].equals(source["sales_value"])
    times = source["transaction_timestamp"].cast(pa.timestamp("us")).cast(pa.int64())
    assert rows["timestamp"].equals(times)
    assert pc.unique(rows["type"]).to_pylist() == ["purchase"]


def test_an_article_feed_loads_with_its_times_and_types():
    with read_events(data_file("deskdrop/users_interactions.csv.gz")) as file:
        rows = file.table()
    assert (len(rows), rows["timestamp"][0].as_py()) == (72_312, 1465413032 * 10**6)
    kinds = pc.unique(rows["type"]).to_pylist()
    assert {*kinds} == {"view", "like", "FOLLOW", "BOOKMARK", "COMMENT CREATED"}
    assert {meaning(kind) for kind in kinds if kind != "view"} == {"like"}
