"""Readings that make no sense are refused, with a remedy that works."""

import re

import pytest


def orders(header, line, sizes=(2,), count=300):
    rows = [
        line.format(order=order, user=f"c{order % 40}", place=n + 1, sku=f"S{(order * 7 + n) % 31}")
        for order in range(count)
        for n in range(sizes[order % len(sizes)])
    ]
    return "\n".join([header, *rows])


def remedy(error):
    flag, value = re.search(r"give --([a-z-]+) '?([^',;]+?)'?(?:,| to|$)", str(error)).groups()
    return {flag.replace("-", "_"): value}


@pytest.mark.parametrize("sizes", [(2,), (1, 2, 5)])
def test_line_numbers_are_refused_for_the_column_that_holds_the_items(events, refusal, sizes):
    content = orders(
        "order_id,customer,Item #,paid,Ware", "{order},{user},{place},9.5{order},{sku}", sizes
    )
    error = refusal(content)
    assert "makes no sense" in str(error)
    assert len({row[1] for row in events(content, **remedy(error))[0]}) == 31


def test_with_no_better_column_the_reading_can_be_confirmed(events, refusal):
    content = orders("order_id,customer,item", "{order},{user},{place}")
    assert len(events(content, **remedy(refusal(content)))[0]) == 600


def test_two_users_in_a_shop_are_refused(events, refusal):
    content = orders("order_id,customer,sku,Konto", "{order},kind {place},{sku},{user}")
    assert len({row[0] for row in events(content, **remedy(refusal(content)))[0]}) == 40


@pytest.mark.parametrize(("name", "cell"), [("Item #", "{place}"), ("item_id", "9{order}{place}")])
def test_line_numbers_give_way_to_a_known_column(events, name, cell):
    rows, report = events(orders(f"customer,{name},sku", f"{{user}},{cell},{{sku}}"))
    assert (rows[0][1], report.columns["item"]) == ("S0", "sku")
    assert "numbers the lines" in report.notes[0]


def test_small_ids_and_small_catalogues_are_no_fault(events):
    lines = "".join(f"u{n},{n % 3 + 1},S{n % 3}\n" for n in range(300))
    assert events("user,item_id,sku\n" + lines)[1].columns["item"] == "item_id"
    rows, report = events("user,item\n" + "".join(f"u{n},{n % 2}\n" for n in range(300)))
    assert len(rows) == 300
    assert "only 2 different items" in report.notes[-1]


@pytest.mark.parametrize(
    "content",
    [
        "milk,rye bread,tea\nrye bread,tea\ntea,jam,milk\njam\nmilk,jam\n",
        "milk;rye bread;tea\nrye bread;tea;\ntea;jam;milk\njam;;\nmilk;jam;\n",
        "milk,rye; bread,tea\nrye bread,tea\ntea,jam,milk\njam\nmilk,jam\n",
        "1 2 3 4\n2 3\n3 1 4\n4\n1\n",
    ],
)
def test_one_basket_a_line(events, refusal, content):
    error = refusal(content)
    assert "items of one basket" in str(error)
    rows, _ = events(content, **remedy(error))
    assert (len(rows), len({row[8] for row in rows}), rows[0][2]) == (11, 5, "purchase")
    assert events(content * 2, platform="baskets")[0][:11] == rows


@pytest.mark.parametrize("wrapped", ["sep=,\n{}", "```csv\n{}```\n"])
def test_what_stands_around_baskets_is_no_item(events, wrapped):
    rows, _ = events(wrapped.format("milk,tea\njam\ntea,jam\n"), platform="baskets")
    assert [row[1] for row in rows] == ["milk", "tea", "jam", "tea", "jam"]


def test_order_numbers_that_a_spreadsheet_rewrote_are_noted(events):
    notes = events("order_id,user,sku\n1.23457E+12,ann,a\n")[1].notes
    assert any("basket ids look like numbers" in note for note in notes)


def test_users_who_follow_users_are_no_baskets(events):
    assert len(events("ann,bob\nbob,cy\ncy,ann\nann,cy\n")[0]) == 4


def test_a_line_for_each_user(events, refusal):
    content = "".join(f"u{n} " + " ".join(map(str, range(n + 1))) + "\n" for n in range(6))
    assert "with --user-column 1" in str(refusal(content))
    rows, _ = events(content, platform="baskets", user_column="1", event_type="view")
    assert [row[:3] for row in rows[:3]] == [
        (u, i, "view") for u, i in (("u0", "0"), ("u1", "0"), ("u1", "1"))
    ]


def test_an_export_is_never_doubted(events):
    line = '{{"user": "u", "item": "1", "type": "purchase", "basket": "{}"}}\n'.format
    assert len(events("".join(map(line, range(300))))[0]) == 300
