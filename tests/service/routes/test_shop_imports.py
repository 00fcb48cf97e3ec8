"""Shops' exports through the service: the readings, importing again, refunds and retention."""

import json
import time
from collections import Counter

import pytest

from freshrank.files.reader import read_events
from freshrank.store.records.vocabulary import meaning
from tests.harness import STILL, run_command
from tests.local import LocalService
from tests.needs import data_file


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with LocalService(tmp_path_factory.mktemp("imports") / "data", *STILL) as service:
        yield service
        print(service.log())


def upload(service, body, **options):
    response = service.http.post("/v1/admin/import", content=body, params=options)
    assert response.status_code == 200, response.text
    return response.json()


def counts(answer):
    return answer["imported"], answer["refunded"]


def history(service, user):
    events = service.get(f"/v1/users/{user}")["events"][::-1]
    return [(event["item"], meaning(event["type"])) for event in events]


def shopify(user, *orders):
    """Each order is its number, its status and its items."""
    header = "Name,Email,Financial Status,Created at,Lineitem name,Lineitem sku,Lineitem price\n"
    return header + "".join(
        f"#{number},{user},{'' if n else status},2026-03-0{number} 09:00:30 -0500,Name,{sku},9\n"
        for number, status, skus in orders
        for n, sku in enumerate(skus)
    )


CASES = {
    "shopify_orders.csv": (8, 4, {"purchase": 8}),
    "shopify_orders_blank_email.csv": (8, 4, {"purchase": 8}),
    "shopify_orders_no_sku.csv": (8, 4, {"purchase": 8}),
    "shopify_orders.zip": (8, 4, {"purchase": 8}),
    "ml-tiny.zip": (12, 4, {"rating": 12}),
    "woo_orders_advanced_export.csv": (7, 4, {"purchase": 7}),
    "woo_orders_line_per_row.csv": (12, 6, {"purchase": 12}),
    "woo_orders_wide.csv": (20, 4, {"purchase": 20}),
    "ga4_bigquery.ndjson": (12, 3, {"view": 3, "cart": 3, "purchase": 6}),
    "ga4_flat_unnested.csv": (12, 3, {"impression": 2, "remove_from_cart": 2, "purchase": 2}),
    "segment_track.ndjson": (15, 3, {"view": 3, "cart": 3, "remove_from_cart": 3, "purchase": 6}),
    "personalize_ratings.csv": (12, 4, {"rating": 12}),
    "kaggle_ecommerce.csv": (12, 3, {"remove_from_cart": 3, "purchase": 3}),
    "groceries_member.csv": (12, 4, {"purchase": 12}),
}


def case(name):
    return data_file(f"../cases/exports/{name}")


@pytest.mark.parametrize("name", CASES)
def test_the_sample_exports_need_no_flags(service, name):
    rows, users, kinds = CASES[name]
    with read_events(case(name)) as file:
        read = file.table().to_pylist()
    assert (len(read), len({event["user"] for event in read})) == (rows, users)
    assert kinds.items() <= Counter(meaning(event["type"]) for event in read).items()
    answer = upload(service, case(name).read_bytes())
    assert answer["imported"] + answer["already_stored"] == rows  # some hold the same orders
    assert service.get("/v1/users", user=read[0]["user"])["total"]


def test_the_sample_catalogues_need_no_flags(service):
    def item(name, item):
        upload(service, case(name).read_bytes(), catalogue=True)
        found = service.get(f"/v1/items/{item}")
        return found | found["attributes"]

    assert item("shopify_products.csv", "POT-1")["hidden"]
    large = item("shopify_products.csv", "TEA-L")
    assert (large["title"], large["price"], large["group"]) == ("Green Tea", 9, "green-tea")
    tin = item("woo_products.csv", "TIN-L")
    assert (tin["in_stock"], tin["categories"]) == (False, ["Tea"])
    assert item("merchant_feed.tsv", "I3")["in_stock"] is False
    assert item("personalize_items.csv", "I1")["categories"] == ["Kitchen", "Gifts"]


def test_tomorrows_export_adds_what_is_new_and_cancels_what_was_refunded(service, tmp_path):
    today = shopify("ann", (1, "paid", "ab"), (2, "paid", "a"))
    tomorrow = shopify("ann", (1, "refunded", "ab"), (2, "paid", "a"), (3, "paid", "c"))
    assert counts(upload(service, today)) == (3, 0)
    (path := tmp_path / "orders.csv").write_text(tomorrow)
    assert run_command("import", path, "--url", service.url).stdout == (
        "Imported 1 events and skipped 2; 1 were already stored; 2 purchases no longer count.\n"
    )
    kinds = ["purchase"] * 2 + ["refund"] * 2 + ["purchase"] * 2
    assert history(service, "ann") == list(zip("ababac", kinds, strict=True))
    refund = service.get("/v1/users/ann")["events"][2]
    assert (refund["basket"], refund["value"]) == ("#1", 9)
    # A spreadsheet drops the seconds, and the zone with them.
    for again in (tomorrow, today, tomorrow.replace(":30 -0500", "")):
        assert counts(upload(service, again)) == (0, 0)


def test_a_refunded_order_stays_out_but_a_failed_one_may_be_paid(service):
    assert counts(upload(service, shopify("bob", (4, "refunded", "a"), (5, "failed", "b")))) == (
        0,
        0,
    )
    assert counts(upload(service, shopify("bob", (4, "paid", "a"), (5, "paid", "b")))) == (1, 0)
    assert history(service, "bob") == [("b", "purchase")]


def test_an_order_that_is_placed_again_on_the_same_day_is_another(service):
    def orders(user, *statuses):
        rows = (f"{n},{user},a,2026-03-01,{status}\n" for n, status in enumerate(statuses))
        return counts(upload(service, "order_id,user,sku,date,status\n" + "".join(rows)))

    assert [orders("jo", "paid"), orders("jo", "refunded", "paid")] == [(1, 0), (1, 1)]
    assert [orders("kim", "refunded"), orders("kim", "refunded", "paid")] == [(0, 0), (1, 0)]
    assert orders("kim", "refunded", "paid") == (0, 0)
    assert [orders("lu", "paid", "paid"), orders("lu", "refunded", "paid")] == [(2, 0), (0, 1)]


def test_a_refund_follows_a_merge(service):
    upload(service, shopify("max", (6, "paid", "m")))
    service.call("POST", "/v1/users/merge", {"from": "max", "into": "account"}, wait=True)
    assert counts(upload(service, shopify("max", (6, "refunded", "m")))) == (0, 1)
    assert history(service, "account") == [("m", "purchase"), ("m", "refund")]


def test_a_refund_does_not_bring_back_an_erased_user(service):
    upload(service, shopify("cy", (6, "paid", "a")))
    service.call("DELETE", "/v1/users/cy", wait=True)
    assert counts(upload(service, shopify("cy", (6, "refunded", "a")))) == (0, 0)
    assert service.http.get("/v1/users/cy").status_code == 404


def test_an_order_that_came_live_is_neither_doubled_nor_refunded_twice(service):
    order = {"user": "dee", "type": "Order Completed", "basket": "#7"}
    service.send([order | {"item": "a"}, order | {"item": "b"}])
    assert counts(upload(service, shopify("dee", (7, "paid", "ab")))) == (0, 0)
    service.send(order | {"item": "a", "type": "refund"})
    assert counts(upload(service, shopify("dee", (7, "refunded", "ab")))) == (0, 1)


def test_a_row_that_is_a_refund_cancels_the_purchase_before_it(service):
    rows = "user,item,event,date\neve,a,buy,2026-01-01\neve,b,return,2026-01-02\n"
    assert counts(upload(service, rows)) == (1, 0)
    rows += "eve,a,Refunded,2026-01-03\neve,c,buy,2026-01-04\neve,c,refund,2026-01-04\n"
    assert counts(upload(service, rows)) == (1, 2)
    assert counts(upload(service, rows)) == (0, 0)
    assert history(service, "eve") == [(i, kind) for i in "ac" for kind in ("purchase", "refund")]


def test_a_visitor_who_logs_in_tomorrow_is_not_doubled(service):
    rows = "event_timestamp,event_name,user_id,user_pseudo_id,item_id\n1700000000,view_item,,v1,a\n"
    upload(service, rows)
    rows += "1700000060,view_item,fay,v1,b\n"
    assert [upload(service, rows)["imported"] for _ in range(2)] == [1, 0]
    assert history(service, "fay") == [("a", "view"), ("b", "view")]
    assert service.http.get("/v1/users/v1").status_code == 404


def woo(*orders):
    """Each order is its number, its status, its customer and that one's address."""
    header = "order_id,order_date,status,customer_id,billing_email,item_sku,item_total\n"
    return header + "".join(f"{n},2026-03-01,{s},{c},{e},sku-{n},9\n" for n, s, c, e in orders)


@pytest.mark.parametrize("guests", [1, 2])
def test_a_guests_order_that_moves_to_an_account_is_the_same_order(service, guests):
    account, address = f"9900{guests}", f"guest{guests}@example.com"
    others = [(3, "completed", 0, "other@example.com")][: guests - 1]
    today = woo((1, "completed", 0, address), (2, "completed", 0, address), *others)
    assert counts(upload(service, today)) == (1 + guests, 0)
    tomorrow = woo((1, "completed", account, address), (2, "refunded", account, address), *others)
    assert counts(upload(service, tomorrow.replace("-01,", "-01 09:00,"))) == (0, 1)
    assert [counts(upload(service, again)) for again in (tomorrow, today)] == [(0, 0)] * 2
    bought = [("sku-1", "purchase"), ("sku-2", "purchase"), ("sku-2", "refund")]
    assert sorted(history(service, account)) == bought
    assert service.http.get(f"/v1/users/{address}").status_code == 404


def ga4(*rows):
    """Each row is its second, its user, its visitor and its item."""
    header = "event_timestamp,event_name,user_id,user_pseudo_id,item_id\n"
    return header + "".join(f"{1700000000 + s},view_item,{u},{v},{i}\n" for s, u, v, i in rows)


def test_a_visitors_row_that_names_the_user_tomorrow_is_the_same_row(service):
    upload(service, ga4((0, "", "v2", "a")))
    assert upload(service, ga4((0, "ned", "v2", "a"), (1, "ned", "v2", "b")))["imported"] == 1
    assert history(service, "ned") == [("a", "view"), ("b", "view")]


def test_each_daily_file_that_ties_a_visitor_to_a_user_merges_once(service):
    days = [ga4((n, "oz" * (n % 2), "v3", item)) for n, item in enumerate("abcde")]
    for day in [*days, days[1], days[3]]:
        upload(service, day)
    assert history(service, "oz") == [(item, "view") for item in "abcd"]
    assert history(service, "v3") == [("e", "view")]


def test_an_imported_id_stops_a_later_post(service):
    upload(service, "user,item,event_id\ngil,a,gil-1\n")
    service.send(
        [{"user": "gil", "item": item, "id": f"gil-{n}"} for n, item in enumerate("ab", 1)]
    )
    assert history(service, "gil") == [("a", "view"), ("b", "view")]


def test_orders_find_an_item_with_no_sku_in_the_catalogue(service):
    products = "ID,SKU,Name,Published,In stock?,Regular price\n41,,Plain Pin,1,1,2\n"
    upload(service, products, catalogue=True)
    orders = "Order Number,Email (Billing),SKU,Item Name,Item Cost\n1,hal,,Plain Pin,2\n"
    preview = upload(service, orders, dry_run=True)["report"]
    assert preview["sample"][0]["item"] == "41"
    assert preview["notes"][-1].endswith("from the catalogue, by title: 1.")
    assert [upload(service, orders)["imported"] for _ in range(2)] == [1, 0]
    assert history(service, "hal") == [("41", "purchase")]
    for dry_run in (True, False):
        notes = upload(service, "user,item\nhal,PIN\n", dry_run=dry_run)["report"]["notes"]
        assert "has only 0 of this file's 1 items" in notes[-1]


def test_a_dry_run_shows_rows_and_stores_nothing(service, tmp_path):
    (path := tmp_path / "orders.csv").write_text(
        shopify("ida", (8, "paid", "a"), (9, "voided", "b"))
    )
    answer = upload(service, path.read_bytes(), dry_run=True)
    assert (answer["imported"], answer["report"]["sample"][0]["basket"]) == (0, "#8")
    said = run_command("import", path, "--dry-run", "--url", service.url).stderr
    for words in ("Taken for: Shopify orders", "basket = Name", "(1 voided)", '{"user": "ida"'):
        assert words in said
    assert service.http.get("/v1/users/ida").status_code == 404


def test_the_catalogue_comes_back_whole_and_old_rows_are_dropped(service, local, tmp_path):
    other = local(*STILL, "--retention-days", "30")
    for query in ({}, {"catalogue": True}):
        empty = other.http.get("/v1/admin/export", params=query).content
        assert upload(service, empty, **query)["imported"] == 0

    odd = {
        "price": 19.99,
        "big": 2**53 + 1,
        "code": "007",
        "text": "true",
        "sizes": ["1"],
        "no": False,
    }
    odd |= {"title": "x", "hidden": "x", "deleted": "x", "Größe\n": "\u2028", "none": []}
    service.put(
        [{"item": i, "title": " A ", "categories": ["a|b"], "attributes": odd} for i in "xyz"]
    )
    service.put({"item": "y", "hidden": True, "attributes": {"code": None}})
    service.call("DELETE", "/v1/items/z", wait=True)
    exported = run_command("export", "--catalogue", "--url", service.url).stdout
    (path := tmp_path / "items.ndjson").write_text(exported)
    assert run_command("import", path, "--catalogue", "--url", other.url).returncode == 0
    other.send({"user": "u", "item": "z"})
    assert other.http.get("/v1/admin/export?catalogue=true").text == exported
    assert other.get("/v1/items/x")["attributes"] == odd
    assert other.get("/v1/items/y") == service.get("/v1/items/y")
    assert other.http.get("/v1/items/z").status_code == 404

    rows = [{"user": "old", "item": "x", "timestamp": time.time() - d * 86400} for d in (1, 40, 50)]
    assert upload(other, json.dumps(rows), dry_run=True)["too_old"] == 2
    answer = upload(other, json.dumps(rows))
    assert (answer["imported"], answer["too_old"], answer["skipped"]) == (1, 2, 2)
    assert other.get("/v1/users/old")["total"] == 1
    with other.redis() as redis:
        assert redis.hget("freshrank:tenant:default:head", "dropped") == b"2"
