"""A program that was written against the release keeps working: its surface may only grow."""

import copy
import json

import pytest
import typer

from tests.harness import grouped_events
from tests.upgrade import surface
from tests.upgrade.release import TODAY
from tests.upgrade.surface import Surface

EVENT = "POST /v1/events body application/json"


@pytest.fixture(scope="module")
def services(release, launch_for_module, tmp_path_factory):
    """The release and today's code, each used enough to show all its metrics."""
    root = tmp_path_factory.mktemp("contract")
    both = launch_for_module(release, root / "old"), launch_for_module(TODAY, root / "new")
    for service in both:
        service.wait_ready().send(grouped_events())
        service.retrain(tune=False)
        service.settled()
    return both


def assert_kept(old, new, *samples):
    """The samples guard against a listing that has silently become empty."""
    assert not set(samples) - old.offers
    breaks = [line for line in new.breaks(old) if "anew" not in line]  # removed in 0.3.0
    assert not breaks, "\n".join(breaks)


def test_routes_parameters_and_fields_stay(services):
    assert_kept(
        *(surface.of_openapi(service.get("/openapi.json")) for service in services),
        "GET /v1/recommend query include_seen",
        "GET /v1/recommend 200 application/json .items [] .because [] .title",
        "GET /v1/admin/jobs/{id} 200 application/json .state = 'rejected'",
        f"{EVENT} [] .over",
    )


@pytest.mark.parametrize("path", ["/", "/docs"])
def test_the_pages_outside_openapi_stay(services, path):
    assert [service.http.get(path).status_code for service in services] == [200, 200]


def test_metrics_stay(services):
    assert_kept(
        *(surface.of_metrics(service.http.get("/metrics").text) for service in services),
        "gauge freshrank_lag_events",
        "freshrank_jobs_total by outcome",
        "freshrank_request_seconds_bucket by route",
    )


def test_commands_settings_and_exports_stay(release):
    assert_kept(
        *(Surface.from_json(code.python(surface.__file__)) for code in (release, TODAY)),
        "freshrank serve --no-rerank",
        "freshrank import argument 0",
        "freshrank status $FRESHRANK_URL",
        "setting .api_key $FRESHRANK_API_KEY",
        "setting .log_format = 'json'",
        "freshrank.EALS.update() weight = 1.0",
        "freshrank.EALS.load() path at 0",
        "freshrank.KernelRankSVM.gamma",
        "freshrank.OrdinalMF.thresholds",
        "freshrank.FreshrankError is Exception",
    )


def test_the_comparison_notices_what_an_api_loses(services):
    released = services[0].get("/openapi.json")
    old = surface.of_openapi(released)

    def breaks(change):
        document = copy.deepcopy(released)
        change(document["paths"], document["components"]["schemas"])
        return surface.of_openapi(document).breaks(old)

    assert "gone: GET /v1/trending" in breaks(lambda paths, _: paths.pop("/v1/trending"))
    assert "gone: GET /v1/trending query k" in breaks(
        lambda paths, _: paths["/v1/trending"]["get"]["parameters"].clear()
    )
    assert f"gone: {EVENT} [] .over" in breaks(lambda _, s: s["EventIn"]["properties"].pop("over"))
    assert "gone: GET /v1/recommend 200 application/json .source = 'trending'" in breaks(
        lambda _, s: s["Recommendations"]["properties"]["source"]["enum"].remove("trending")
    )
    for name in ("type", "novelty"):
        found = breaks(lambda _, s, name=name: s["EventIn"]["required"].append(name))
        assert f"now required: {EVENT} [] .{name}" in found

    # Harmless: a schema's new name, and an optional field, even one that contains its parent.
    renamed = json.loads(json.dumps(released).replace("EventIn", "SentEvent"))
    fields = renamed["components"]["schemas"]["SentEvent"]["properties"]
    fields["cause"] = {"$ref": "#/components/schemas/SentEvent"}
    fields["place"] = {"type": "object", "properties": {"x": {}}, "required": ["x"]}
    assert surface.of_openapi(renamed).breaks(old) == []


def test_the_comparison_notices_what_a_command_or_a_class_loses():
    def of(function):
        found, app = Surface(), typer.Typer(add_completion=False)
        app.command()(function)
        surface.add_command(found, "run", typer.main.get_command(app))
        surface.add_export(found, "Model", type("Model", (), {"fit": staticmethod(function)}))
        return found

    old = of(lambda rank="8", seed="0": None)
    assert of(lambda rank="8", seed="0", more="": None).breaks(old) == []
    assert {"gone: run --seed", "gone: Model.fit() seed"} <= {*of(lambda rank="8": 0).breaks(old)}
    assert "gone: Model.fit() rank at 0" in of(lambda seed="0", rank="8": None).breaks(old)
    assert of(lambda rank="9", seed="0": None).breaks(old) == ["gone: Model.fit() rank = '8'"]
    assert "now required: Model.fit() rank" in of(lambda rank, seed="0": None).breaks(old)
