"""Data that version 2 stored must open, whole, in every later release.

`format_2/redis` is the folder of an embedded server that `freshrank serve` filled with synthetic
events, and was then killed. Values, baskets, list ids, attributes and scenarios stand both in the
archive and in the log. `answers.json` is what that service answered. Never regenerate these.
"""

import json
import shutil
from pathlib import Path

from tests.harness import STILL

SAMPLE = Path(__file__).parents[1] / "format_2"
ANSWERS = json.loads((SAMPLE / "answers.json").read_text("utf-8"))


def assert_whole(service):
    assert service.export() == ANSWERS["export"]
    catalogue = service.http.get("/v1/admin/export?catalogue=true").content
    assert [json.loads(line) for line in catalogue.splitlines()] == ANSWERS["catalogue"]
    assert service.get("/v1/admin/scenarios") == ANSWERS["scenarios"]
    assert service.get("/v1/admin/scenarios/home/results")["variants"] == ANSWERS["results"]
    assert sorted(service.recommend(user="a-u1", scenario="cheap")) == ANSWERS["cheap"]


def test_a_stored_service_opens(serve, tmp_path):
    shutil.copytree(SAMPLE / "redis", tmp_path / "old" / "redis")
    service = serve(*STILL, name="old")
    assert service.get("/v1/admin/models") == ANSWERS["models"]
    assert_whole(service)

    assert service.http.post("/v1/admin/import", content=ANSWERS["file"]).json()["imported"] == 0
    service.send({"user": "a-u1", "item": "b1", "id": "remembered-a-u1"})
    service.call("POST", "/v1/admin/models/1/activate", wait=True)
    service.snapshot()
    assert service.retrain() == 3
    assert_whole(service)
