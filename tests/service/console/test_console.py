"""The console and the API page, in headless Chromium against real services."""

import json
import os
import re

import pytest
from selenium.webdriver import ActionChains, Keys

from tests.harness import STILL, grouped_events, wait_for
from tests.local import LocalService

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    """Groups a and b. Every title and category holds markup."""
    with LocalService(tmp_path_factory.mktemp("films") / "data", *STILL) as service:
        service.send(grouped_events(users=30, items=20))
        items = [f"{group}{n}" for group in "ab" for n in range(20)]
        service.put([{"item": i, "title": f"{i} {MARKUP}", "categories": [MARKUP]} for i in items])
        service.retrain()
        yield service


def test_pages_have_a_strict_policy_and_are_not_in_the_schema(films):
    for path in ("/", "/docs"):
        response = films.http.get(path)
        policy = response.headers["content-security-policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy
        links = re.findall(r'(?:src|href)="([^"]*)"', response.text)
        assert links and not [link for link in links if link.startswith(("/", "http"))]
    assert films.http.get("/console/missing.js").status_code == 404
    assert not {"/", "/docs", "/console/{name}"} & set(films.get("/openapi.json")["paths"])


def test_both_pages_link_to_every_section(films):
    shown = r"<a [^>]*(?<! hidden)>([^<]+)</a>"  # only an operator with tenants sees their link
    console, docs = (
        re.findall(shown, films.http.get(path).text.partition("</nav>")[0])
        for path in ("/", "/docs")
    )
    assert console == docs and "Rules" in docs


def test_sampled_users_are_distinct_and_not_erased(films):
    films.send({"user": "gone", "item": "a1"})
    films.call("DELETE", "/v1/users/gone", wait=True)
    users = films.get("/v1/admin/users", k=1000)["users"]
    assert len({entry["user"] for entry in users}) == len(users) == films.status()["users"]
    assert {"user": "a-u0", "events": 8} in users
    assert len(films.get("/v1/admin/users", k=3)["users"]) == 3


def test_a_visitor_changes_the_list_and_is_erased(page, films):
    page.open(films)
    page.see("#source", "Trending")
    visitor = page.see("#stored code")
    page.find("#search").send_keys("b17")
    wait_for(lambda: page.texts("#found .title") == [f"b17 {MARKUP}"])
    page.click("#found .like")
    page.see("#pulse", "Learnt in")
    assert page.listed() == films.recommend(user=visitor)
    assert page.listed()[0].startswith("b") and page.texts("#list .move")
    assert page.texts("#list .why")[0] == f"Because you liked b17 {MARKUP}"
    assert page.texts("main img") == []

    for button, verb in (("dislike", "Disliked"), ("rate-4", "Rated"), ("click", "Clicked")):
        page.click(f"#list .{button}")
        page.see("#pulse", verb)
    page.click("#history .undo")
    page.see("#pulse", "Took back")
    events = films.get(f"/v1/users/{visitor}")["events"]
    assert [event["type"] for event in events] == ["rating", "dislike", "like"]
    assert events[0]["rating"] == 4

    page.driver.refresh()
    page.click("#erase")
    page.see("#pulse", "erased")
    assert films.http.get(f"/v1/users/{visitor}").status_code == 404


def test_a_real_user_by_keyboard(page, films):
    page.open(films)
    page.see("#people button", "-u")
    page.find("#user").send_keys("a-u1", Keys.ENTER)
    page.see("#list-title", "a-u1")
    assert page.listed() == films.recommend(user="a-u1")
    assert "Careful" in page.see("#stored") and page.texts("#erase, #history .undo") == []
    first = page.listed()[0]
    to_second_star = Keys.TAB * 5 + Keys.ARROW_RIGHT
    ActionChains(page.driver).send_keys(to_second_star, Keys.ENTER).perform()
    page.see("#pulse", "Rated")
    newest = films.get("/v1/users/a-u1")["events"][0]
    assert (newest["item"], newest["rating"]) == (first, 2)
    assert page.run("return document.activeElement.matches('#list li:first-child .rate-2')")


def test_undo_never_reaches_a_real_users_own_event_in_another_spelling(page, films):
    films.send({"user": "speller", "item": "b17", "type": "Liked"})
    page.open(films)
    page.find("#user").send_keys("speller", Keys.ENTER)
    page.see("#list-title", "speller")
    page.find("#search").send_keys("b17")
    wait_for(lambda: page.texts("#found .title") == [f"b17 {MARKUP}"])
    page.click("#found .like")
    page.see("#pulse", "Liked")
    assert page.texts("#history .undo") == []


def test_health_plots_traffic(page, films):
    page.open(films, "#health")
    page.see("#processes", "updater")

    def all_plotted():
        films.send({"user": os.urandom(4).hex(), "item": "a2"})
        films.recommend(user="a-u2")
        return len(page.texts(".plot:has(.series-0 .line)")) == 5

    wait_for(all_plotted)
    assert float(page.see(".legend strong")) > 0
    page.see("#totals", f"Events{films.status()['events']:,}")


def test_retrain_and_roll_back(page, films):
    old = films.status()["model"]
    page.open(films, "#models")
    page.see(".model.active .plot .line")
    ActionChains(page.driver).double_click(page.find("#retrain")).perform()
    page.see("#job-outcome", f"made model {old + 1}")
    assert films.settled()["model"] == old + 1
    page.click(f"#model-{old}:not(.active) button")
    page.see("#models .notice", f"Model {old} is held")
    wait_for(lambda: films.status()["model"] == old)  # the hold shows before the switch ends


def execute(page, **parameters):
    """The answer to the route that is open. Swagger UI takes in what is typed after a pause."""
    for name, value in parameters.items():
        page.find(f".is-open [data-param-name={name}] input").send_keys(value)
        wait_for(lambda v=value: v in page.run("return JSON.stringify(ui.getState().get('spec'))"))
    page.click(".is-open .execute")
    return page.see(".is-open .live-responses-table pre", "{")


def test_api_page_lists_every_route_and_sends(page, films):
    page.open(films, "docs#/recommendations/recommend")
    answer = json.loads(execute(page, user="b-u1"))
    assert [entry["item"] for entry in answer["items"]] == films.recommend(user="b-u1")
    routes = sum(map(len, films.get("/openapi.json")["paths"].values()))
    assert len(page.texts(".opblock")) == routes
    page.click(".is-open .opblock-summary-control")
    page.click("#operations-events-send_events .opblock-summary-control")
    page.see(".is-open textarea", "sku-1")
    assert json.loads(execute(page))["accepted"] == 1


def test_api_page_shows_every_digit_of_a_large_integer(page, films):
    films.put({"item": "huge-1", "attributes": {"code": 2**53 + 1}})
    page.open(films, "docs")
    page.click("#operations-items-get_item_by_query .opblock-summary-control")
    assert json.loads(execute(page, item="huge-1"))["attributes"] == {"code": 2**53 + 1}
    films.call("DELETE", "/v1/items/huge-1", wait=True)


def test_phone_width_and_dark_mode(page, films):
    emulate = page.driver.execute_cdp_cmd
    size = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    emulate("Emulation.setDeviceMetricsOverride", size)
    views = {"": ".item", "#health": ".plot", "#models": ".model", "#data": "#drop"}
    for path, content in (views | {"docs#/recommendations/recommend": ".parameters"}).items():
        page.open(films, path)
        page.see(content)
        assert page.run("return document.documentElement.scrollWidth") <= 360, path
    reds = []
    for value in ("dark", "light"):
        scheme = {"name": "prefers-color-scheme", "value": value}
        emulate("Emulation.setEmulatedMedia", {"features": [scheme]})
        colour = page.run("return getComputedStyle(document.body).backgroundColor")
        reds.append(int(re.search(r"\d+", colour)[0]))
    assert reds[0] < 64 and reds[1] > 192
    emulate("Emulation.clearDeviceMetricsOverride", {})


def test_from_a_locked_empty_service_to_recommendations(page, local, tmp_path):
    service = local(env={"FRESHRANK_API_KEY": "api", "FRESHRANK_ADMIN_KEY": "admin"}, key="admin")
    page.open(service)
    for key, complaint in (("wrong", "not right"), ("api", "needs the admin key")):
        page.find("#key").send_keys(key, Keys.ENTER)
        page.see("#unlock-error", complaint)
    page.find("#key").send_keys("admin", Keys.ENTER)
    page.see("#try-empty", "Nothing to recommend")
    stored = page.run(
        "return [Object.values(sessionStorage), localStorage.length, document.cookie]"
    )
    assert stored == [["admin"], 0, ""]
    page.click("nav [href='#models']")
    page.see("#models", "No model yet")

    titles, orders = tmp_path / "titles.csv", tmp_path / "orders.csv"
    titles.write_text("sku,name\n" + "".join(f"{g}{n},Film {n}\n" for g in "ab" for n in range(15)))
    rows = [f"{event['user']},{event['item']},01/02/2024\n" for event in grouped_events()]
    orders.write_text("".join(["who,sku,date\n", *rows, f"ann,a1,{MARKUP}\n"]))
    page.click("nav [href='#data']")
    page.find("#files").send_keys(str(titles))
    page.see(".upload .primary", "Import 30 items")
    page.click(".upload .primary")
    page.see(".upload .notice", "Imported 30 items")
    page.click(".upload .small")

    page.click("nav [href='#try']")
    page.see("#pulse", "Nothing is known about you yet")
    page.click("#list .like")
    page.see("#pulse", "Learnt in")
    assert page.see("#source") == "Personal · no model yet"
    assert page.texts("#list .why")[0] == "Described like what you chose"
    page.click("#erase")
    page.see("#pulse", "erased")
    page.click("nav [href='#data']")

    page.find("#files").send_keys(str(orders))
    page.see(".upload .notice", "no user column")
    page.find("[name=user_column]").send_keys("who", Keys.TAB)
    page.see(".upload .notice", "choose the date order")
    page.find("[name=date_order]").send_keys("Day")
    page.see(".upload td", MARKUP)
    assert not page.find(".upload .primary").is_enabled()
    page.click("[name=skip_bad_rows]")
    page.see(".upload .primary:enabled", "Import 320 events")
    assert service.status()["events"] == 0
    page.click(".upload .primary")
    page.see("#data-next", "is live")
    assert service.export()[0]["timestamp"].startswith("2024-02-01")

    page.click("#data-next a")
    page.click("#list .like")
    page.see("#list .why", "Because you liked Film")
    page.click("nav [href='#health']")
    page.see("#totals", "StateReady")
    wait_for(lambda: page.texts(".legend strong")[1] == "0")
    service.stop()
    page.see("#outage", "does not answer")
    page.see("#totals", "StateNo answerEvents–")
    assert set(page.texts(".legend strong")) == {"–"} and "updater" not in page.see("#processes")
