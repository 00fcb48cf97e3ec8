"""The command line: settings, ordinary mistakes, and the commands that call a service."""

import contextlib
import json
import os
import pty
import socket
import subprocess

import pytest

from freshrank.files.reader import read_items
from freshrank.settings import load_settings
from tests.harness import COMMAND, STILL, environment, free_port, grouped_events, run_command


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path, monkeypatch):
    (config := tmp_path / "settings.toml").write_text(
        "port = 1\nworkers = 2\nmax-k = 3\n"
        "[event_types]\nshare = {weight = 3}\ncart = {level = 3}\n"
    )
    monkeypatch.setenv("FRESHRANK_PORT", "10")
    monkeypatch.setenv("FRESHRANK_WORKERS", "20")
    monkeypatch.setenv("FRESHRANK_ROLE", "api,updater")
    monkeypatch.setenv("FRESHRANK_ADMIN_KEY", "007")
    settings = load_settings({"port": "100", "rank": "8"}, config)
    assert (settings.port, settings.workers, settings.max_k) == (100, 20, 3)
    assert (settings.roles, settings.fixed()) == (("api", "updater"), {"rank": 8})
    assert (settings.types()["share"], settings.types()["cart"]) == ((3, 1), (2, 3))
    assert settings.admin_key.get_secret_value() == "007"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("serve --port {taken}", "--port"),
        ("serve --load missing.csv", "missing.csv"),
        ("serve --workers many", "workers"),
        ("serve --config typo.toml", "wrokers"),
        ("serve --redis-url http://:hunter2@127.0.0.1", "redis_url"),
        ("serve --wrokers 2", "--workers"),
        ("import missing.csv --url {nobody}", "missing.csv"),
        ("import bad.csv --dry-run --item-column sku", "sku"),
        ("status --url {nobody}", "freshrank serve"),
    ],
)
def test_a_mistake_gives_one_line_with_the_remedy(tmp_path, arguments, words):
    (tmp_path / "typo.toml").write_text("wrokers = 2")
    (tmp_path / "bad.csv").write_text("user,item\nu,i\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        places = {"taken": taken.getsockname()[1], "nobody": f"http://127.0.0.1:{free_port()}"}
        result = run_command(*arguments.format(**places).split(), cwd=tmp_path)
    assert result.returncode != 0
    assert result.stderr.count("\n") == 1, result.stderr
    assert words in result.stderr
    assert "hunter2" not in result.stderr


def test_a_bad_file_stops_serve_and_stores_nothing(serve, tmp_path):
    (path := tmp_path / "bad.csv").write_text("user,item,rating\nu,i,4\nu,j,lots\n")
    service = serve("--load", path, ready=False)
    assert service.process.wait(300) == 1
    assert "line 3" in service.log()
    assert "Traceback" not in service.log()
    service.flags.append("--skip-bad-rows")
    assert service.start().status()["events"] == 1


@pytest.mark.parametrize(
    ("named", "saved", "title"),
    [
        ("cp1251", "cp1251", "Книга"),
        ("cp1251", "utf-8", "Книга"),
        ("cp1251", "utf-16", "Книга"),
        ("utf-8", "cp1252", "Café"),
    ],
)
def test_the_encoding_of_events_serves_a_catalogue_that_needs_it(tmp_path, named, saved, title):
    (path := tmp_path / "items.csv").write_text(f"item,title\na,{title}\n", saved)
    settings = load_settings({"load": "events.csv", "items": path, "encoding": named}, None)
    with read_items(path, settings.read_options(items=True)) as file:
        assert file.table()["title"].to_pylist() == [title]


def test_evaluate_does_not_look_for_the_columns_of_events_in_the_catalogue(tmp_path):
    (events := tmp_path / "events.csv").write_text("user;Code\nann;a\n")
    (items := tmp_path / "items.csv").write_text("item,title\na,Mug\n")
    flags = "--item-column", "Code", "--delimiter", ";"
    said = run_command("evaluate", events, "--items", items, *flags).stderr
    assert "item = item, title = title" in said
    assert "too few to evaluate" in said


def test_a_dry_run_compares_ids_with_the_catalogue_if_a_service_answers(local, tmp_path):
    service, path = local(*STILL), tmp_path / "events.csv"
    service.put({"item": "41", "title": "Plain Pin"})

    def dry_run(content, url=service.url):
        path.write_text(content)
        result = run_command("import", path, "--dry-run", "--url", url)
        assert result.stdout == "Would import 1 events and skip 0; nothing stored.\n"
        return result.stderr

    assert "has only 0 of this file's 1 items" in dry_run("user,item\nhal,PIN\n")
    assert "catalogue" not in dry_run("user,item\nhal,41\n")
    said = dry_run("Order Number,Email (Billing),SKU,Item Name,Item Cost\n1,hal,,Plain Pin,2\n")
    assert "by title: 1." in said and '"item": "41"' in said
    assert service.export() == []
    said = dry_run("user,item\nhal,PIN\n", f"http://127.0.0.1:{free_port()}")
    assert "not compared with the catalogue: no service answers" in said


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    env = environment(TERM="xterm")
    with subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=theirs, env=env):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError), os.fdopen(ours, "rb", 0) as screen:
            while piece := screen.read(4096):
                shown += piece
    return shown.decode()


def test_import_status_retrain_and_recommend(local, tmp_path):
    service = local(*STILL)
    url = "--url", service.url
    (path := tmp_path / "events.csv").write_text(
        "Customer;SKU\n" + "".join(f"{e['user']};{e['item']}\n" for e in grouped_events())
    )
    dry = run_command("import", path, "--dry-run", *url)
    assert "user = Customer, item = SKU" in dry.stderr
    assert "\x1b" not in dry.stderr
    assert service.status()["events"] == 0
    assert "Importing" in on_a_terminal("import", path, *url)
    assert "320 were already stored" in run_command("import", path, *url).stdout

    assert run_command("retrain", *url).stdout == "Model 1 is live.\n"
    assert "events     320" in run_command("status", *url).stdout
    assert json.loads(run_command("status", "--json", *url).stdout)["model"] == 1
    best = service.recommend(user="a-u1", k=3)
    service.put({"item": best[0], "title": "\x1b[2Jclear"})
    lines = run_command("recommend", "a-u1", "-k", 3, *url).stdout.splitlines()
    assert [line.split()[1] for line in lines] == best
    assert "\\x1b[2Jclear" in lines[0]
