"""Services whose store is on a real S3 server."""

import pytest

from freshrank.store.archive.bucket import Bucket
from freshrank.store.archive.objects import StoreError, WrongStoreError
from freshrank.workers.updater import store_watch
from tests.faults import driver
from tests.faults.store_faults import STORE_FAULTS
from tests.harness import STILL, free_port, grouped_events, wait_for
from tests.s3 import S3Server


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with S3Server(tmp_path_factory.mktemp("s3")) as server:
        yield server
        assert server.addresses() == {"127.0.0.1"}


def test_a_wrong_login_stops_the_start(s3, serve):
    env = s3.env | {"AWS_SECRET_ACCESS_KEY": "not-the-secret"}
    refused = serve("--store", "s3://shop/login", "--role", "updater", env=env, ready=False)
    assert refused.process.wait(200) == 1
    assert "refuses us (SignatureDoesNotMatch); check AWS_ACCESS_KEY_ID" in refused.log()
    assert "not-the-secret" not in refused.log()


@pytest.mark.parametrize(
    ("bucket", "changes", "kind", "words"),
    [
        ("missing", {}, WrongStoreError, "(NoSuchBucket); make the bucket"),
        (
            "shop",
            {"ENDPOINT_URL": "http://{closed}"},
            StoreError,
            "http://{closed} does not answer",
        ),
        ("shop", {"ENDPOINT_URL": "{closed}"}, WrongStoreError, "must be like https://host:port"),
        ("shop", {"ACCESS_KEY_ID": "key\n"}, WrongStoreError, "may hold a line break"),
        ("shop", {"ACCESS_KEY_ID": None, "SECRET_ACCESS_KEY": None}, WrongStoreError, "no login"),
    ],
)
def test_a_mistake_in_the_variables_is_named(s3, monkeypatch, bucket, changes, kind, words):
    closed = f"127.0.0.1:{free_port()}"
    for name, value in (s3.env | {"AWS_METADATA_ENDPOINT": f"http://{closed}"}).items():
        monkeypatch.setenv(name, value)
    for name, value in changes.items():
        if value is None:
            monkeypatch.delenv(f"AWS_{name}")
        else:
            monkeypatch.setenv(f"AWS_{name}", value.format(closed=closed))
    with pytest.raises(StoreError) as raised:
        Bucket(f"s3://{bucket}/mistakes").get("object")
    assert raised.type is kind
    assert words.format(closed=closed) in str(raised.value)


def test_a_store_that_hangs_is_reported_and_holds_up_no_event(s3, local, monkeypatch):
    def warnings():
        return [text for text in service.status()["warnings"] if "s3://shop/hangs" in text]

    for name, value in s3.env.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(store_watch, "ANSWER_S", 0.1)
    monkeypatch.setattr(store_watch, "SLOW_S", 1.0)
    service = local("--store", "s3://shop/hangs", *STILL)
    service.send(grouped_events())
    service.snapshot()
    s3.pause()
    try:
        assert "takes over 1 s to answer" in wait_for(warnings)[0]
        assert "\nfreshrank_store_up 0.0" in service.http.get("/metrics").text
        service.send(grouped_events(groups="cd"))
        assert service.status()["events"] == 640
    finally:
        s3.pause(False)
    wait_for(lambda: not warnings())
    service.snapshot()
    assert len(service.export()) == 640


@pytest.mark.slow
def test_seeded_faults_of_the_store_lose_and_double_nothing(s3, tmp_path):
    audit = driver.run_with_store(s3, tmp_path / "data", seed=1, faults=4, kills=("updater",))
    assert {kind for kind, _ in audit.faults} == {*STORE_FAULTS, "updater"}
    assert audit.acknowledged > 3000
    assert audit.reads > 100
    assert audit.restored > 1 and audit.strays == 0
    assert (audit.lost, audit.doubled, audit.miscounted, audit.failed_reads) == (0, 0, 0, 0)
    assert audit.problems == []
