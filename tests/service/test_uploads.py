"""Uploads in process."""

import asyncio
import contextlib
import threading
from types import SimpleNamespace as Stub

from freshrank.files import ReadOptions
from freshrank.files.importing import pace as pacing
from freshrank.serve import embedded
from freshrank.service import uploads
from freshrank.service.context import Context
from freshrank.service.host import Host
from freshrank.service.uploads import import_upload
from freshrank.settings import Settings
from freshrank.store.replica.folder import Replica


def test_a_dry_run_answers_without_redis_and_says_what_it_left_unchecked(tmp_path):
    (path := tmp_path / "upload").write_text("user,item\nann,a\n")
    replica, settings = Replica(tmp_path), Settings(redis_url=f"unix://{tmp_path}/none")
    with (
        path.open("rb") as file,
        embedded.shops(settings, replica) as shops,
        contextlib.closing(Host(settings, replica, shops, threading.Event())) as host,
    ):
        context = Context(host, shops.default)
        upload = import_upload(context, file, ReadOptions(), "events", dry_run=True)
        report = asyncio.run(upload)["report"]
    assert report["rows"] == 1
    assert "ids were not compared" in report["notes"][-1]


def test_an_import_keeps_pace_again_once_a_stalled_updater_moves(monkeypatch):
    state, clock = Stub(position=0), Stub(now=0, rate=0)

    def sleep(_):
        clock.now += 1
        state.position += clock.rate

    monkeypatch.setattr(pacing, "time", Stub(monotonic=lambda: clock.now, sleep=sleep))
    database = Stub(settings=Stub(store=None))
    pace = pacing.Pace(
        Stub(state=state), Stub(binds=lambda: False), database, patience_s=5, rows=110
    )
    for position in range(10, 110, 10):
        pace(0.0, position)
    assert 5 < clock.now < 10
    state.position = clock.rate = 1
    pace(0.0, 110)
    assert state.position == 100


def test_an_upload_has_no_name_that_a_kill_could_leave_behind(local, tmp_path, monkeypatch):
    service, found, store = local(), [], uploads.import_events
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))

    def look_and_store(*arguments, **options):
        found.append(list(folder.iterdir()))
        return store(*arguments, **options)

    monkeypatch.setattr(uploads, "import_events", look_and_store)
    assert service.http.post("/v1/admin/import", content="user,item\nann,a\n").status_code == 200
    assert found == [[]]


def test_an_import_whose_wait_times_out_is_202(local, monkeypatch):
    service = local("--wait-timeout-s", 0.05)
    reached = Context.reached
    monkeypatch.setattr(Context, "reached", lambda self, position: reached(self, position + 1))
    response = service.http.post("/v1/admin/import", content="user,item\nann,a\n")
    assert (response.status_code, response.json()["imported"]) == (202, 1)
    assert service.http.post("/v1/admin/import?dry_run=true", content="").status_code == 200
