"""Files that the release has loaded, however it read them, and today's command beside it."""

from tests.harness import run_command
from tests.upgrade.ledger import import_file
from tests.upgrade.release import TODAY

HEADER = "Order Number,Order Status,Order Date,Email (Billing),SKU,Item #,Item Cost\n"
ORDERS = HEADER + "".join(
    f"{order},Completed,2026-03-0{order} 09:00,c{order}@example.com,S{order + n},{n},9\n"
    for order in (1, 2, 3)
    for n in (1, 2)
)
BASKETS = "oat milk,tea,red jam\ntea,red jam\nred jam,tea,oat milk\noat milk,red jam\n"
PRODUCTS = 'ID,SKU,Name,Published,In stock?,Regular price,Categories\n1,S2,Mug,1,1,9,"A, B"\n'


def test_what_the_release_loaded_adds_nothing_and_a_longer_file_its_new_lines(
    release, launch, tmp_path
):
    orders, products, plain = (tmp_path / f"{name}.csv" for name in ("orders", "products", "plain"))
    orders.write_text(ORDERS)
    products.write_text(PRODUCTS)
    plain.write_text("user,item,basket,timestamp\nann,S9,b1,2026-03-02T09:00:00.000123Z\n")
    files = "--load", orders, "--items", products
    old = launch(release, tmp_path / "data", *files).wait_ready()
    assert {event["item"] for event in old.export()} == {"1", "2"}
    assert run_command("import", plain, "--url", old.url).stdout.startswith("Imported 1 events")
    assert old.get("/v1/users/ann")["events"][0]["timestamp"] == "2026-03-02T09:00:00.000123Z"
    assert import_file(old, BASKETS) == 4
    old.put({"item": "S2", "title": "Edited"})
    before = old.export()
    old.kill()

    new = launch(TODAY, tmp_path / "data", *files).wait_ready()
    assert (new.export(), new.get("/v1/items/S2")["title"]) == (before, "Edited")
    assert "version 0.1 loaded them" in new.log()

    def imported():
        return int(run_command("import", orders, "--url", new.url).stdout.split()[1])

    orders.write_text(ORDERS + "4,Completed,2026-03-04 09:00,c4@example.com,S5,1,9\n")
    assert [imported(), imported()] == [1, 0]

    products.write_text(PRODUCTS.replace(",9,", ",8,"))
    orders.write_text(BASKETS)  # refused today, which must not stop the start
    new.kill()
    mug = new.start().get("/v1/items/S2")
    assert (mug["categories"], mug["attributes"]["price"]) == (["A", "B"], 8)
    assert len(new.export()) == len(before) + 1
