import gzip
import os
import random
import subprocess
import sys
import threading

import pyarrow.compute as pc
import pytest

from freshrank.files import BadFileError, ReadOptions
from freshrank.files.reader import read_events, read_items
from freshrank.models.errors import InvalidInputError
from freshrank.store.records.events import EVENT_SCHEMA
from tests.needs import data_file


def test_batches_are_bounded_ordered_and_repeatable(saved):
    path, fractions = saved("user,item\n" + "".join(f"u,{n}\n" for n in range(200_000))), []
    with read_events(path, progress=fractions.append) as checked:
        path.unlink()
        for one, other in zip(checked.batches(), checked.batches(), strict=True):
            assert (one, one.schema) == (other, EVENT_SCHEMA)
            assert 0 < len(one) <= 65_536
        assert checked.table()["item"].to_pylist() == list(map(str, range(200_000)))
    assert 0 < fractions[0] < fractions[-1] == 1
    assert fractions == sorted(fractions)


def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[gzip.compress(b"ann,a\n")])
    writer.start()
    with read_events(pipe) as checked:
        assert checked.table()["user"].to_pylist() == ["ann"]
    writer.join()


def test_the_length_of_ids_is_a_setting(saved):
    with pytest.raises(BadFileError, match="'abcd' is over 3 bytes"):
        read_events(saved("user,item\nann,abcd\n"), max_id_bytes=3)


@pytest.mark.parametrize(
    "content",
    [
        "user,item",
        "user,item\r\n\r\n",
        "[]",
        " [\n]\n",
        "",
        "\ufeff \n\n",
        gzip.compress(b"", mtime=0),
    ],
)
def test_no_rows_is_no_error(events, content):
    rows, report = events(content)
    assert (rows, report.skipped) == ([], 0)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"user,item\na,b\n")[:-6], "cut short"),
        (random.Random(0).randbytes(5000), "binary data"),
        (b"<!DOCTYPE html>\n<p>Sign in, please", "is HTML"),
        (b"Just a few words\n", "is not a table"),
        (b"[1, 2]", "array of objects"),
        (b"{'user': 'a', 'item': 'b'}", "is not a JSON object"),
        (b'{"a": 1}', "no user or item column among a"),
        (b"user,item\n" + b"x" * (5 << 20), "line 2 is over"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused(refusal, content, cause):
    assert cause in str(refusal(content))


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InvalidInputError, match="absent: no such file"):
        read_events(tmp_path / "absent")
    with pytest.raises(InvalidInputError, match="is a folder"):
        read_items(tmp_path)


@pytest.mark.parametrize("option", [{"encoding": "zlib"}, {"delimiter": '"'}])
def test_unusable_options(refusal, option):
    assert f"--{next(iter(option))}" in str(refusal("user,item\n", **option))


def test_options_and_errors_come_without_the_reader():
    script = "import sys, freshrank.files; print({'numpy', 'pyarrow', 'numba'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_every_option_is_described():
    assert all(field.description for field in ReadOptions.model_fields.values())


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("ml-latest-small/ratings.csv", (100_836, 610, 9_724, 0, 0)),
        ("movietweetings-100k/ratings.dat", (100_000, 16_554, 10_506, 0, 0)),
        ("amazon-toys/ratings.csv.gz", (167_597, 19_412, 11_924, 0, 0)),
        ("online-retail/online_retail.csv.gz", (397_924, 4_339, 3_665, 135_080, 8_905)),
    ],
)
def test_real_events_need_no_flags(name, counts):
    with read_events(data_file(name)) as checked:
        table, report = checked.table(), checked.report
    users, items = (pc.count_distinct(table[field]).as_py() for field in ("user", "item"))
    assert (len(table), users, items, report.no_user, report.returns) == counts
    assert table["timestamp"].null_count == 0
    assert table["rating"].null_count == (len(table) if "retail" in name else 0)


@pytest.mark.parametrize(
    ("name", "rows", "distinct", "fields"),
    [
        ("ml-latest-small/movies.csv", 9_742, 9_742, ["item", "title", "categories"]),
        ("movietweetings-100k/movies.dat", 10_506, 10_506, ["item", "title", "categories"]),
        ("online-retail/online_retail.csv.gz", 541_909, 4_070, ["item", "title"]),
    ],
)
def test_real_items_need_no_flags(name, rows, distinct, fields):
    with read_items(data_file(name)) as checked:
        table = checked.table()
        assert list(checked.report.columns) == fields
    assert (len(table), pc.count_distinct(table["item"]).as_py()) == (rows, distinct)
