"""The manual against the product."""

import json
import re
import subprocess

from freshrank.files import ReadOptions
from freshrank.service.settings import ApiSettings
from freshrank.settings import ServeSettings, Settings, load_settings
from freshrank.store.redis.database import DatabaseSettings
from freshrank.workers.settings import WorkerSettings
from tests.harness import wait_for
from tests.needs import ROOT, program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def settings_rows(model):
    for name, field in model.model_fields.items():
        default = "" if field.default in (None, "", [], {}) else f"`{json.dumps(field.default)}`"
        yield f"| `{name}` | {default.replace(chr(34), '')} | {field.description} |"


def test_the_settings_page_matches_the_code():
    groups = ServeSettings, ApiSettings, DatabaseSettings, WorkerSettings
    page = (ROOT / "docs/settings.md").read_text()
    listed = [line for line in page.splitlines() if line.startswith("| `")]
    assert listed == [row for group in groups for row in settings_rows(group)]
    assert len(listed) + len(ReadOptions.model_fields) == len(Settings.model_fields)
    files_page = (ROOT / "docs/your-data.md").read_text()
    assert [
        n for n in ReadOptions.model_fields if f"--{n.replace('_', '-')}" not in files_page
    ] == []


def test_the_settings_page_shows_a_file_that_loads(tmp_path):
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs/settings.md").read_text(), re.S)[1]
    (tmp_path / "freshrank.toml").write_text(example)
    assert load_settings({}, tmp_path / "freshrank.toml").types()["share"] == (3, 2)


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, (page.name, path, anchor)


def test_the_readmes_requests_work_on_the_demo_and_every_route_is_in_the_manual(serve):
    program("curl")
    service, answers = serve("--demo"), []
    for line in re.findall(r"^curl .*", (ROOT / "README.md").read_text(), re.M):
        command = line.replace("localhost:8000", f"127.0.0.1:{service.port}")
        result = subprocess.run(f"{command} -s --fail", shell=True, capture_output=True, check=True)
        answers.append(json.loads(result.stdout))
    fan, sent, mine = answers
    assert all(entry["item"].startswith("sci-fi") and entry["title"] for entry in fan["items"][:3])
    assert sent["accepted"] == 1
    assert mine["source"] == "personal"
    assert all(entry["item"].startswith("western") for entry in mine["items"][:3])
    assert mine["items"][0]["because"][0]["item"] == "western-1"
    wait_for(lambda: "/v1/recommend?user=me" in service.log())

    page = "".join(page.read_text() for page in PAGES)
    assert [path for path in service.get("/openapi.json")["paths"] if path not in page] == []
