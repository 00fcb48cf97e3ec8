"""Data of format 1 must open, whole, in every later release.

`format_1/redis` is the folder of an embedded server that `freshrank serve` filled with synthetic
events: two models, two snapshots, a catalogue and every kind of log entry. `answers.json` is what
that service answered. The estimators were saved at the same time. Never regenerate these.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import freshrank
from tests.harness import STILL

SAMPLE = Path(__file__).parents[1] / "format_1"
ANSWERS = json.loads((SAMPLE / "answers.json").read_text())


def test_a_stored_service_opens(local, tmp_path):
    shutil.copytree(SAMPLE / "redis", tmp_path / "old" / "redis")
    service = local(*STILL, name="old")
    assert "snapshot" not in service.log()
    assert service.export() == ANSWERS["export"]
    assert service.get("/v1/admin/models") == ANSWERS["models"]
    assert service.get("/v1/items/a1").items() >= ANSWERS["item"].items()
    # Version 0.1's trend faded by events and not by time, which swapped the first two.
    best = service.get("/v1/recommend", user="a-u1", k=3)["items"]
    assert [best[n]["item"] for n in (1, 0, 2)] == ANSWERS["best"]
    rating = service.call("POST", "/v1/ratings/predict", {"user": "a-u1", "items": ["a1"]})
    assert rating["items"][0]["expected"] == pytest.approx(ANSWERS["rating"], abs=1e-3)

    assert service.http.post("/v1/admin/import", content=ANSWERS["file"]).json()["imported"] == 0
    service.call("POST", "/v1/admin/models/1/activate", wait=True)
    assert service.status()["events"] == len(ANSWERS["export"])
    service.send({"user": "a-u1", "item": "b1", "id": "remembered"})
    service.snapshot()
    assert service.retrain() == 3
    assert service.export() == ANSWERS["export"]


@pytest.mark.parametrize("name", ["EALS", "PrimalCR", "OrdinalMF", "KernelRankSVM"])
def test_a_saved_estimator_opens(name):
    model = getattr(freshrank, name).load(SAMPLE / f"{name}.safetensors")
    if name == "KernelRankSVM":
        answer = model.predict(np.eye(2))
    elif name == "OrdinalMF":
        answer = model.expected([0, 1], [1, 2])
    else:
        answer = model.item_factors[:2] @ model.user_factors[0]
    assert answer == pytest.approx(ANSWERS[name], abs=1e-5)
