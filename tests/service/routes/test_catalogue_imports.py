"""Catalogues through the service: what a file changes, and what answers hold. All are synthetic."""

import pytest

from freshrank.store.records.attributes import is_private
from tests.harness import STILL


@pytest.fixture
def shop(local):
    return local(*STILL)


def load(shop, body, **options):
    params = {"catalogue": True} | options
    response = shop.http.post("/v1/admin/import", content=body, params=params)
    assert response.status_code == 200, response.text
    return response.json()["report"]


def listed(shop, **body):
    return {entry["item"] for entry in shop.call("POST", "/v1/trending", body)["items"]}


def test_the_names_that_are_private():
    private = """cost Cost_of_goods costPrice unit_cost COGS wholesale_price supplier supplierEmail
        Download_1_URL download_link file_url purchase_price margin Einkaufspreis vendor_email"""
    public = "price shipping_cost costume downloads downloadable vendor url image_url costa_rica"
    assert [name for name in private.split() if not is_private(name)] == []
    assert [name for name in public.split() if is_private(name)] == []


def test_a_private_attribute_is_only_in_answers_that_name_it(shop):
    load(shop, "sku,title,price,Wholesale price,supplier_email\na,Mug,9,3,x@example.com\n")
    shop.put({"item": "b", "attributes": {"price": 9, "cost": 4, "downloadUrl": "s3://b/f"}})
    found = [*shop.get("/v1/search/items")["items"], shop.get("/v1/items/a")]
    assert [item["attributes"] for item in found] == [{"price": 9}] * 3
    assert shop.get("/v1/items/b", fields="cost")["attributes"] == {"price": 9, "cost": 4}
    body = {"filter": {"wholesale_price": 3}, "fields": ["supplier_email"]}
    (entry,) = shop.call("POST", "/v1/trending", body)["items"]
    assert entry["attributes"] == {"supplier_email": "x@example.com"}
