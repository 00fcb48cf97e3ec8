"""An event's `value`, `basket` and `via`, by every way in and out."""

import json

import pytest

from tests.harness import STILL, run_command
from tests.local import LocalService

ORDER = {"user": "ann", "item": "mug", "type": "purchase", "timestamp": "2026-01-05T10:00:00Z"}
DETAILS = {"value": 19.99, "basket": "order-77", "via": "a-list"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with LocalService(tmp_path_factory.mktemp("details") / "data", *STILL) as service:
        yield service


def history(service, user):
    return service.get("/v1/users", user=user)["events"][::-1]


def upload(service, text, **query):
    return service.http.post("/v1/admin/import", content=text, params=query)


def test_they_last_through_snapshots_a_merge_and_an_export(service, local, tmp_path):
    sent = [ORDER | DETAILS, ORDER | {"item": "pot"}, ORDER | {"item": "tea", "value": 0.0}]
    service.send([event | {"user": "visitor"} for event in sent])
    service.snapshot()
    service.call("POST", "/v1/users/merge", {"from": "visitor", "into": "ann"}, wait=True)
    for _ in range(2):
        assert history(service, "ann") == sent
        service.snapshot()

    (file := tmp_path / "export.ndjson").write_text(
        run_command("export", "--url", service.url).stdout
    )
    other = local(*STILL)
    assert run_command("import", file, "--url", other.url).returncode == 0
    assert other.export() == service.export()
    assert upload(service, file.read_bytes()).json()["imported"] == 0


@pytest.mark.parametrize("value", [-1, "9", True, 1e300])
def test_a_value_that_is_no_amount_is_refused(service, value):
    answer = service.http.post("/v1/events", json=ORDER | {"value": value})
    assert (answer.status_code, answer.json()["errors"][0]["field"]) == (422, "[0].value")


@pytest.mark.parametrize("via", ["", "x" * 300, ["a"], {"a": 1}, 1.5, False])
def test_a_via_that_makes_no_sense_is_ignored(service, via):
    user = f"via {via}"[:50]
    service.send(ORDER | {"user": user, "via": via})
    assert upload(service, json.dumps(ORDER | {"user": user, "item": "pot", "via": via})).is_success
    assert history(service, user) == [
        ORDER | {"user": user, "item": item} for item in ("mug", "pot")
    ]


def test_a_file_has_them_in_columns_and_one_of_that_name_by_chance_does_no_harm(service):
    table = "user;item;Value;Basket\ncsv;a;9,50;7\ncsv;b;high;7\n"
    assert "'high'" in upload(service, table, value_column="Value").json()["detail"]
    assert "value" in " ".join(upload(service, table).json()["report"]["notes"])
    found = [(event.get("value"), event["basket"]) for event in history(service, "csv")]
    assert found == [(9.5, "7"), (None, "7")]
    assert upload(service, json.dumps(ORDER | {"value": -1})).status_code == 422
