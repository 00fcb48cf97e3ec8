"""The console's pages for rules and results, in headless Chromium. Every text holds markup."""

import json
from urllib.parse import quote

import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

from tests.harness import STILL, grouped_events, wait_for
from tests.local import LocalService

MARKUP = "<img src=x onerror=alert(1)>"
PATH = f"/v1/admin/scenarios/{quote(MARKUP)}"
LARGE = 2**53 + 1


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with LocalService(tmp_path_factory.mktemp("store") / "data", *STILL) as service:
        service.send(grouped_events(users=30, items=20))
        images = {"a1": f"{service.url}/console/icon.svg", "a2": "javascript:alert(1)"}
        offers = {
            f"{group}{n}": {"price": n, MARKUP: MARKUP + group, "code": LARGE, "sizes": [MARKUP]}
            for group in "ab"
            for n in range(20)
        }
        service.put(
            [
                {"item": i, "title": f"{i} {MARKUP}", "attributes": own | {"image": images.get(i)}}
                for i, own in offers.items()
            ]
        )
        service.retrain()
        yield service


def fill(page, selector, text):
    page.find(selector).send_keys(Keys.CONTROL, "a", Keys.NULL, text)


def shows(page, selector, items):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.dataset.item)"
    wait_for(lambda: page.run(script, f"{selector} li") == items, what=f"{items} in {selector}")


def add_rule(page, action, name, **fields):
    Select(page.find("#rule-action")).select_by_visible_text(action)
    Select(page.find("#rule-name")).select_by_visible_text(name)
    if source := fields.pop("source", None):
        Select(page.find("#rule-source")).select_by_visible_text(source)
    if test := fields.pop("test", None):
        Select(page.find("#rule-test")).select_by_visible_text(test)
    for field, text in fields.items():
        fill(page, f"#rule-{field}", text)
    page.click("#rule-form button")


def test_rules_are_tried_beside_the_plain_list_and_saved(page, store):
    page.open(store, "#rules")
    page.see("#plain .item")
    fill(page, "#rules-subject", "b-u1")
    add_rule(page, "Give a place to", "item", value="a1", amount="2")
    add_rule(page, "Keep only", "price", test="is under", value="12")
    add_rule(page, "Limit each", MARKUP, amount="3")
    rules = {
        "promote": [{"where": {"item": "a1"}, "places": [2]}],
        "filter": {"price": {"$lt": 12}},
        "at_most": {MARKUP: 3},
    }
    shows(page, "#steered", store.recommend(user="b-u1", **rules))
    shows(page, "#plain", store.recommend(user="b-u1"))
    assert page.texts("#steered li:nth-child(2) .badge") == ["promote[0]"]
    assert MARKUP in page.see("#steered .facts")
    wait_for(lambda: page.run("return document.querySelector('#steered .picture').naturalWidth"))
    fill(page, "#rules-search", "a2")
    shows(page, "#rules-found", ["a2"])
    sources = page.run("return [...document.querySelectorAll('main img')].map(e => e.src)")
    assert set(sources) == {f"{store.url}/console/icon.svg"}

    page.find("#scenario-name").send_keys(MARKUP, Keys.ENTER)
    page.see("#scenario-outcome", "Saved")
    assert store.get(PATH) == rules
    for text, region, expected in (
        ('{"filter":', "#rules-error", "not valid JSON"),
        (json.dumps({"filter": {"a": {MARKUP: 1}}}), "#rules-error", f"filter.a.{MARKUP}: is not"),
        (json.dumps({"filter": {MARKUP * 2: 1}}), "#rules-notes", MARKUP * 2),
    ):
        fill(page, "#rules", text)
        page.see(region, expected)

    page.driver.refresh()
    assert page.see("#rules-scenarios button:last-child", "<") == MARKUP
    page.see("#scenario-delete")
    assert json.loads(page.find("#rules").get_property("value")) == rules
    page.find("#scenario-delete").click()
    page.driver.switch_to.alert.accept()
    wait_for(lambda: store.http.get(PATH).status_code == 404)


def test_previews_neither_follow_the_default_scenario_nor_count(page, store):
    default, rules = "/v1/admin/scenarios/default", {"filter": {"price": {"$lt": 12}}}
    plain, steered = store.recommend(user="b-u1"), store.recommend(user="b-u1", **rules)
    control = {"control": {"share": 1, "source": "trending"}}
    store.call("PUT", default, {"filter": {"price": {"$lt": 2}}, "variants": control}, wait=True)
    try:
        page.open(store, "#rules")
        page.see("#plain .item")
        fill(page, "#rules-subject", "b-u1")
        fill(page, "#rules", json.dumps(rules))
        shows(page, "#steered", steered)
        shows(page, "#plain", plain)
        for path, item in (("trending", None), ("similar/items", "a1"), ("together", "a1")):
            answer = store.call("POST", f"/v1/admin/preview/{path}", {"item": item} if item else {})
            assert (list(answer), len(answer["items"])) == (["items"], 10)
        assert store.get(f"{default}/results")["variants"]["control"]["lists"] == 0
        assert store.http.get("/v1/recommend?scenario=").status_code == 422

        page.click("nav [href='#try']")
        page.find("#user").send_keys("b-u1", Keys.ENTER)
        page.see("#pulse", "The variant “control” gets the trending list")
    finally:
        store.call("DELETE", default, wait=True)


def test_variables_and_dates_need_no_json_and_are_previewed(page, store):
    spots = {f"a{n}": {"at": f"48.{n:02},2", "added": f"20{n + 10}-01-01"} for n in range(20)}
    store.put([{"item": item, "attributes": own} for item, own in spots.items()])
    store.call("PUT", "/v1/users", {"user": "b-u1", "attributes": {MARKUP: 15}}, wait=True)
    page.open(store, "#rules")
    page.see("#plain .item")
    Select(page.find("#rules-kind")).select_by_value("similar/items")
    fill(page, "#rules-subject", "a3")
    fill(page, "#rules-user", "b-u1")
    Select(page.find("#rule-source")).select_by_visible_text("The user's attribute")
    wait_for(lambda: page.texts("#rule-values button") == [MARKUP])  # in place of items' values
    add_rule(page, "Keep only", "price", test="is at most", value=MARKUP)
    own = {"source": "The item's attribute", "test": "is over", "value": "price", "times": "2"}
    add_rule(page, "Keep only", "price", **own)
    own = {"source": "The request's context", "test": "is near", "value": "at", "km": "12"}
    add_rule(page, "Keep only", "at", **own)
    page.see("#rules-notes", "The variable context.at has no value")
    fill(page, "#rules-context input", "48,2")
    page.run("document.querySelector('#rule-from').value = '2001-02-03T04:05'")
    add_rule(page, "Move up or down", "added", source="Some days ago", test="is from", value="14")
    page.see("#rule-list", f"price is at most the user's {MARKUP}")
    page.see("#rule-list", "price is over the item's price × 2")
    page.see("#rule-list", "where added is from 14 days ago, from 2001-02-03T04:05+")
    rules = json.loads(page.find("#rules").get_property("value"))
    assert rules["boost"][0]["where"] == {"added": {"$gte": {"$var": "now", "plus": -1209600}}}
    asked = {"item": "a3", "user": "b-u1", "context": {"at": "48,2"}} | rules
    items = [entry["item"] for entry in store.call("POST", "/v1/similar/items", asked)["items"]]
    assert items and set(items) <= {"a7", "a8", "a9", "a10"}
    shows(page, "#steered", items)
    fill(page, "#rules", "{}")


def test_house_rules_are_previewed_in_place_of_the_stored_ones_and_saved(page, store):
    plain = store.recommend(user="b-u1")
    store.call("PUT", "/v1/admin/rules", {"filter": {"price": {"$gt": 15}}}, wait=True)
    try:
        page.open(store, "#rules")
        page.see("#plain .item")
        fill(page, "#rules-subject", "b-u1")
        shows(page, "#plain", store.recommend(user="b-u1"))
        page.click("#rules-scenarios button:nth-child(2)")
        page.see("#rule-list", "price is over 15")
        shows(page, "#plain", plain)
        page.click("#rule-list button")
        page.click("#rule-lacking")
        own = {"source": "The user's attribute", "test": "is at most", "value": "limit"}
        add_rule(page, "Keep only", "price", **own)
        assert page.texts("#rule-list li") == ["No rules yet."]  # it lacks a default
        add_rule(page, "Keep only", "price", default="3")
        page.see("#rule-list", "price is at most the user's limit (or else 3) or price is not set")
        page.click("#scenario-save")
        page.see("#scenario-outcome", "Every list follows them")
        limit = {"price": {"$lte": {"$var": "user.limit", "default": 3}}}
        saved = {"filter": {"$or": [limit, {"price": {"$exists": False}}]}}
        assert store.get("/v1/admin/rules") == saved
        shows(page, "#steered", store.recommend(user="b-u1"))
        page.driver.refresh()
        page.see("#rules-scenarios [aria-pressed=true]", "House rules")
    finally:
        store.call("PUT", "/v1/admin/rules", {}, wait=True)


def test_an_edit_sends_only_what_was_changed(page, store):
    def field(name, part):
        rows = page.driver.find_elements("css selector", ".attribute")
        (row,) = [r for r in rows if r.find_element("name", "name").get_property("value") == name]
        return row.find_element("css selector", part)

    page.open(store, "#rules")
    fill(page, "#rules-search", "b17")
    shows(page, "#rules-found", ["b17"])
    page.click("#rules-found .edit")
    assert page.see("#editor-title") == f"b17 {MARKUP}"
    assert field("code", "[name=value]").get_property("value") == str(LARGE)
    store.put({"item": "b17", "attributes": {"sizes": ["meanwhile"]}})
    field(MARKUP, "button").click()
    page.click("#editor-add")
    page.driver.switch_to.active_element.send_keys("note", Keys.TAB, Keys.TAB, MARKUP)
    field("price", "[name=value]").send_keys(",5", Keys.ENTER)
    page.see("#editor-error", "“17,5” is not a number")
    field("price", "[name=value]").send_keys(Keys.BACKSPACE * 2, ".5", Keys.ENTER)
    page.see("#rules-found .facts", "price 17.5")
    expected = {"price": 17.5, "code": LARGE, "sizes": ["meanwhile"], "note": MARKUP}
    assert store.get("/v1/items/b17")["attributes"] == expected


def test_an_item_gets_its_first_attribute(page, store):
    store.put({"item": "bare"})
    page.open(store, "#rules")
    fill(page, "#rules-search", "bare")
    shows(page, "#rules-found", ["bare"])
    page.click("#rules-found .edit")
    page.find(".attribute [name=name]").send_keys("note", Keys.TAB, Keys.TAB, "new", Keys.ENTER)
    page.see("#rules-found .facts", "note new")
    store.call("DELETE", "/v1/items/bare", wait=True)


def test_an_items_editor_fits_a_phone(page, store):
    size = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    page.open(store, "#rules")
    page.click("#plain .edit")
    page.see(".attribute")
    assert page.run("return document.documentElement.scrollWidth") <= 360
    assert page.run(
        "const e = document.querySelector('#editor'); return e.scrollWidth <= e.clientWidth"
    )
    page.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
