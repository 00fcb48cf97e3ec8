import random
from datetime import UTC, datetime, timedelta

import pytest

from freshrank.store.records.events import FieldError
from freshrank.store.records.times import parse_timestamp


def column(*times):
    return "user\titem\ttime\n" + "".join(f"ann\ta\t{time}\n" for time in times)


@pytest.mark.parametrize(
    ("spelling", "iso"),
    [
        ("2026-01-25T22:30:05.123456789Z", "2026-01-25T22:30:05.123456"),
        ("2026-01-25 22:30:05.5+05:30", "2026-01-25T17:00:05.5"),
        ("2026-01-25 22:30:05 -0100", "2026-01-25T23:30:05"),
        ("2026-01-25 22:30:05 UTC", "2026-01-25T22:30:05"),
        ("2026/1/25", "2026-01-25"),
        ("25.01.2026 22:30", "2026-01-25T22:30"),
        ("1/25/26 12:05\u202fAM", "2026-01-25T00:05"),
        ("1/25/2026 12:05:09 pm", "2026-01-25T12:05:09"),
        ("25-Jan-99", "1999-01-25"),
        ("January 25th, 2026 at 3 PM", "2026-01-25T15:00"),
        ("Sun, 25 Jan 2026 22:30:05 GMT", "2026-01-25T22:30:05"),
        ("Sun Jan 25 22:30:05 +0000 2026", "2026-01-25T22:30:05"),
        ("2026年1月25日", "2026-01-25"),
        ("20260125T223005Z", "2026-01-25T22:30:05"),
        ("20260125", "2026-01-25"),
        ("20260125223005", "2026-01-25T22:30:05"),
        ("46047.5", "2026-01-25T12:00"),
        ("1769380205", "2026-01-25T22:30:05"),
        ("1769380205.25", "2026-01-25T22:30:05.25"),
        ("1769380205123", "2026-01-25T22:30:05.123"),
        ("1701011012345.0", "2023-11-26T15:03:32.345"),
        ("1.769380205E9", "2026-01-25T22:30:05"),
    ],
)
def test_spellings(events, spelling, iso):
    assert events(column(spelling))[0][0][5] == parse_timestamp(iso)
    if spelling != "46047.5":  # only a whole column shows that it counts a spreadsheet's days
        assert parse_timestamp(spelling) == parse_timestamp(iso)


def test_a_request_may_send_a_date_as_a_number_but_not_one_that_reads_two_ways():
    assert parse_timestamp(20260105) == parse_timestamp("2026-01-05")
    assert parse_timestamp(1769380205123456) == parse_timestamp("2026-01-25T22:30:05.123456")
    with pytest.raises(FieldError, match="the day or the month first"):
        parse_timestamp("01/02/2026")


@pytest.mark.parametrize(
    "time",
    [
        *("2026-01-25", "2026-01-25T22", "2026-01-25 22:30:05,5", "20260125T223005+0530"),
        *("2026-01-25T22:30:05.1234567-01:00", "99999999999.0", "100000000000", "1769380205.25"),
        *("2099-12-31T23:59:59.999999Z", "2100-01-01", "1970-01-01T00:00+01:00", "-1", "0"),
    ],
)
def test_a_file_and_a_request_agree(events, time):
    try:
        expected = [parse_timestamp(time)]
    except FieldError:
        expected = []
    assert [row[5] for row in events(column(time), skip_bad_rows=True)[0]] == expected


def test_mixed_spellings_agree_with_the_standard_library(events):
    rng, start = random.Random(0), datetime(1970, 1, 1, tzinfo=UTC)
    seconds = [rng.randrange(4_102_444_800) for _ in range(2000)]
    patterns = ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %I:%M:%S %p", "%A, %B %d, %Y %H:%M:%S"]
    times = [(start + timedelta(seconds=s)).strftime(rng.choice(patterns)) for s in seconds]
    assert [row[5] for row in events(column(*times))[0]] == [s * 10**6 for s in seconds]


@pytest.mark.parametrize(
    "time",
    ["soon", "2026-02-30", "2026-01-05 25:00", "1969-12-31", "2100-01-01", "-5", "1e400", "9" * 99],
)
def test_impossible_times_are_bad_rows(refusal, time):
    report = refusal(column("2026-01-05", time)).report
    assert [(row.line, row.column) for row in report.bad_rows] == [(3, "time")]


def test_an_unsettled_order_names_the_flag(events, refusal):
    content = column("01/01/2026", "01/02/2026")
    message = str(refusal(content, skip_bad_rows=True))
    assert "line 3, column time: '01/02/2026'" in message
    assert "--date-order dmy" in message
    assert events(content, date_order="dmy")[0][1][5] == parse_timestamp("2026-02-01")
    assert events(content, date_order="mdy")[0][1][5] == parse_timestamp("2026-01-02")


@pytest.mark.parametrize(
    ("last", "first"), [("13/02/2026", "2026-02-01"), ("02/13/2026", "2026-01-02")]
)
def test_the_last_row_settles_the_first(events, small_blocks, last, first):
    rows, _ = events(column(*["01/02/2026"] * 30, last))
    assert [row[5] for row in rows] == [parse_timestamp(t) for t in [first] * 30 + ["2026-02-13"]]


def test_both_orders_in_one_file_are_refused(refusal):
    error = refusal(column("13/02/2026", "14/02/2026", "02/15/2026"))
    assert "line 4, column time: '02/15/2026' is not a real time with the day first" in str(error)


def test_date_and_time_in_two_columns(events):
    rows, _ = events("user,item,Date,Time\nann,a,2026-01-05,10:30\nann,b,2026-01-06,\nann,c,,\n")
    expected = [parse_timestamp("2026-01-05T10:30"), parse_timestamp("2026-01-06"), None]
    assert [row[5] for row in rows] == expected
