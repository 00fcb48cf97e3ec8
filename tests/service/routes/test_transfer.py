"""Import and export, over HTTP and from the command line."""

import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from freshrank.files import BadFileError
from freshrank.store.log.imported import INHERITED
from tests.harness import KEYS, STILL, run_command
from tests.needs import data_file


def upload(service, body, status=200, **options):
    response = service.http.post("/v1/admin/import", content=body, params=options)
    assert response.status_code == status, response.text
    return response.json()


def test_export_then_import_gives_the_same_events(shop, local):
    shop.send(
        [
            {
                "user": " a b",
                "item": "007",
                "rating": 0,
                "timestamp": "2020-01-01T00:00:00.000123Z",
            },
            {"user": "NULL", "item": "商品", "over": "a/b", "id": "o/1"},
            {"user": "line\nbreak", "item": '"', "type": "Purchase"},
            {"user": "twice", "item": "a1", "type": "dislike", "timestamp": 5},
            {"user": "twice", "item": "a1", "type": "dislike", "timestamp": 5},
        ]
    )
    exported = run_command("export", "--url", shop.url).stdout.encode()
    events, other = shop.export(), local(*STILL)
    assert events[0]["user"] == "twice"
    assert upload(other, exported)["imported"] == len(events) == shop.status()["events"]
    assert other.export() == events
    assert other.status()["events"] == len(events)
    assert upload(shop, exported)["imported"] == 0


def test_reruns_and_grown_files_add_only_what_is_new(shop):
    rows = ["r,a1\n", "r,a1\n", "r,a2\n"]
    assert upload(shop, "user,item\n" + "".join(rows))["imported"] == 3
    again = upload(shop, gzip.compress(("user,item\n" + "".join(rows)).encode()))
    assert (again["imported"], again["skipped"]) == (0, 3)
    assert upload(shop, "user,item\n" + "".join([*rows, "r,a1\n", "r,a3\n"]))["imported"] == 2
    assert shop.get("/v1/users/r")["total"] == 5


def test_a_file_of_events_that_were_sent_adds_nothing_even_after_an_erasure(shop):
    events = [
        {"user": "sent", "item": "a1", "id": "s/1"},
        {"user": "sent", "item": "a2", "timestamp": 9},
    ]
    shop.send(events)
    assert upload(shop, json.dumps(events))["imported"] == 0
    shop.call("DELETE", "/v1/users/sent", wait=True)
    assert upload(shop, json.dumps(events))["imported"] == 0


def test_a_restart_with_the_same_catalogue_keeps_later_edits(local, tmp_path):
    (path := tmp_path / "items.csv").write_text("item,title\nx,X\ny,Y\n")
    service = local("--items", path, *STILL)
    service.call("DELETE", "/v1/items/x", wait=True)
    service.stop()
    assert service.start().recommend() == ["y"]


def test_a_refused_file_stops_the_start_unless_version_0_1_may_have_loaded_it(local, tmp_path):
    (path := tmp_path / "events.csv").write_text("user,item\nann,a\n")
    service = local("--load", path, *STILL)
    path.write_text("milk,tea,jam\ntea,jam\njam,tea,milk\nmilk,jam\n")
    service.stop()
    with pytest.raises(BadFileError, match="one basket"):
        service.launch()
    with service.redis() as redis:
        redis.hset(f"{KEYS}head", INHERITED, 1)
    service.stop()
    assert len(service.start().export()) == 1
    assert "Nothing of it was stored now" in service.log()


def test_the_same_file_sent_twice_at_once_is_stored_once(shop):
    body = "user,item\n" + "".join(f"race-{n % 50},a{n % 30}\n" for n in range(45_000))
    before = shop.status()["events"]
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda _: upload(shop, body), range(2)))
    assert sum(answer["imported"] for answer in answers) == 45_000
    assert shop.settled()["events"] == before + 45_000


def test_a_bad_row_stores_nothing_unless_it_may_be_skipped(shop):
    body = "user,item,rating\nbad,a1,4\nbad,a2,lots\n,a3,2\n"
    detail = upload(shop, body, 422)["detail"]
    assert all(part in detail for part in ("line 3", "rating", "lots"))
    assert upload(shop, body, skip_bad_rows=True, dry_run=True)["imported"] == 0
    assert shop.http.get("/v1/users/bad").status_code == 404
    answer = upload(shop, body, skip_bad_rows=True)
    assert (answer["imported"], answer["skipped"]) == (1, 2)


def test_every_real_file_imports_with_no_flags(local):
    service, total = local(*STILL), 0
    for name, rows, skipped, refunds in [
        ("online-retail/online_retail.csv.gz", 397_924, 143_985, 7599),
        ("movietweetings-100k/ratings.dat", 100_000, 0, 0),
        ("ml-latest-small/ratings.csv", 100_836, 0, 0),
        ("amazon-toys/ratings.csv.gz", 167_597, 0, 0),
    ]:
        result = run_command("import", data_file(name), "--url", service.url)
        more = f"; {refunds:,} purchases no longer count" * bool(refunds)
        assert result.stdout == f"Imported {rows:,} events and skipped {skipped:,}{more}.\n", (
            result.stderr
        )
        total += rows + refunds
        assert service.status()["events"] == total
    for name, rows in [
        ("ml-latest-small/movies.csv", 9742),
        ("movietweetings-100k/movies.dat", 10_506),
    ]:
        assert upload(service, data_file(name).read_bytes(), catalogue=True)["imported"] == rows
    assert service.get("/v1/items/1")["title"] == "Toy Story (1995)"
    assert service.get("/v1/items/0004936")["categories"] == ["Comedy", "Short"]
