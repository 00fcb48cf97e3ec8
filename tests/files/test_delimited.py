import csv
import gzip
import io
import random

import pytest

CLEAN = "user,item,rating,timestamp\n007,café,4.5,1700000000\nbob,0042,3,1700000060\n"
BODY = CLEAN.partition("\n")[2]
ROWS = [
    ("007", "café", "rating", 4.5, None, 1_700_000_000_000_000, None),
    ("bob", "0042", "rating", 3.0, None, 1_700_000_060_000_000, None),
]
SEMICOLONS = CLEAN.replace(",", ";").replace("4.5", "4,5")
SAVED_AS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decimal commas": SEMICOLONS,
    "decimal commas, no header": SEMICOLONS.partition("\n")[2],
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "sep line": "sep=;\r\n" + SEMICOLONS,
    "title": "Ratings, March\nExported by:,ann,,\n\n" + CLEAN,
    "title, no header": "Ratings\n" + BODY,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "padded": CLEAN.replace(",", " ,\u00a0 "),
    "padded quotes": CLEAN.replace(",café", ', "café"'),
    "trailing delimiter": CLEAN.replace("0\n", "0,\n"),
    "usual names": "Customer ID,STOCKCODE,Stars,Invoice_Date (UTC)\n" + BODY,
    "other order": "x,time,sku,rating,userId\n,1700000000,café,4.5,007\n,1700000060,0042,3,bob\n",
    "no header": BODY,
    "double colons": BODY.replace(",", "::"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": BODY.replace(",", " "),
    "totals": CLEAN + "Total,42,7.5,\n,,,\n",
    "joined files": CLEAN.replace("bob", "user,item,rating,timestamp\nbob"),
    "grouped digits": BODY.replace("1700000000", '"1,700,000,000"'),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(events, form):
    rows, report = events(SAVED_AS[form])
    assert (rows, report.skipped) == (ROWS, 0)


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Книга"), ("shift_jis", "カメラ"), ("gbk", "商品")]
)
def test_other_code_pages_need_naming(events, refusal, encoding, word):
    content = f"user,item\nann,a\nann,{word}\n".encode(encoding)
    assert "line 3 is neither UTF-8 nor Windows-1252" in str(refusal(content))
    assert "line 3 is not utf-8" in str(refusal(content, encoding="utf-8"))
    assert events(content, encoding=encoding)[0][1][1] == word


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("word", ["niño", "Größe", "£9", "9,50 €", "Tom’s", "ÄÖÜ", "Acme™", "É"])
def test_one_word_is_enough_wherever_it_stands(events, small_blocks, encoding, word):
    for above in (0, 40):
        rows, report = events(("user;item\n" + "a;b\n" * above + f"a;{word}\n").encode(encoding))
        assert rows[-1][1] == word
        assert any("Windows-1252" in note for note in report.notes) == (encoding == "cp1252")


@pytest.mark.parametrize("word", ["商品", "crème"])
def test_one_stray_byte_leaves_the_rest_as_utf8(events, word):
    rows, report = events(f"user,item\nann,{word}\n".encode() + b"ann,caf\xe9\n")
    assert [row[1] for row in rows] == [word, "café"]
    assert "first on line 3" in report.notes[0]


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_line_numbers_survive_quoted_line_ends_and_blocks(events, small_blocks, ending):
    rng, out = random.Random(1), io.StringIO()
    writer, good, bad_lines = csv.writer(out, lineterminator=ending), [], []
    writer.writerow(["user", "item", "rating", "review"])
    for number in range(150):
        out.write(ending * (rng.random() < 0.1))
        bad = number % 10 == 3
        (bad_lines if bad else good).append(out.getvalue().count("\n") + 1 if bad else str(number))
        review = rng.choice(["ok", "é", 'a "b", c', "x\ny", "long\n" * 50])
        writer.writerow(["ann", number, "five" if bad else 5, review])
    rows, report = events(out.getvalue(), skip_bad_rows=True)
    assert [row[1] for row in rows] == good
    assert [row.line for row in report.bad_rows] == bad_lines


def test_both_parsers_agree(events, small_blocks, monkeypatch):
    rng = random.Random(2)
    cells = ["a", "é", "", '"b,c"', '"d\ne"', '"f""g"', '""'] * 9 + ['"h', 'i"', ' "j"', "k,l"]
    rows = [
        ",".join(rng.choices(cells, k=3)) + rng.choice(["\n", "\r\n", "\n\n"]) for _ in range(200)
    ]
    content = "user,item,type\n" + "".join(rows)
    fast = events(content, skip_bad_rows=True)
    monkeypatch.setattr("freshrank.files.formats.dialect.Dialect.columns", lambda *_: None)
    assert events(content, skip_bad_rows=True) == fast
    assert min(fast[1].rows, fast[1].bad) > 20


def test_a_stray_quote_costs_one_row(events):
    content = 'user,item\nann,12" pizza\nann,"open\nbob,b\ncy,"c,d"\ndee,"last\n'
    rows, report = events(content, skip_bad_rows=True)
    assert [row[1] for row in rows] == ['12" pizza', "b", "c,d"]
    assert [row.line for row in report.bad_rows] == [3, 6]


def test_rows_of_the_wrong_width_are_bad(refusal):
    report = refusal("user,item,rating,note\na,b,1,x\na,b,1\na,b\na,b,4,5,x\n").report
    assert report.rows == 2
    assert [(row.line, row.value) for row in report.bad_rows] == [(4, "a,b"), (5, "a,b,4,5,x")]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("ann,a\nbob,b\n", ("ann", "a", "view", None, None, None, None)),
        ("1,2,5\n", ("1", "2", "rating", 5, None, None, None)),
        ("1,2,1700000000\n", ("1", "2", "view", None, None, 17 * 10**14, None)),
        ("1,2,share\n3,4,share\n", ("1", "2", "share", None, None, None, None)),
        ("1,2,90210,buy,1700000000\n", ("1", "2", "purchase", None, None, 17 * 10**14, None)),
        ("1970-01-02,1,2,4\n", ("1", "2", "rating", 4, None, 86_400 * 10**6, None)),
    ],
)
def test_without_a_header_content_decides(events, content, expected):
    assert events(content)[0][0] == expected


def test_without_a_header_a_doubtful_order_is_refused(events, refusal):
    content = "1700000000,4.5,10,1\n1700000060,3.5,11,2\n"
    assert "--user-column" in str(refusal(content))
    rows, _ = events(content, user_column="4", item_column="3")
    assert rows[0] == ("1", "10", "rating", 4.5, None, 17 * 10**14, None)


def test_unknown_names_are_not_taken_for_a_row(events, refusal):
    content = "Kunde;Artikel;Note\nk1;a1;4\nk2;a2;5\n"
    assert str(refusal(content)) == (
        "f: found no user or item column among Kunde, Artikel, Note; "
        "choose with --user-column and --item-column"
    )
    rows, report = events(content, user_column="kunde", item_column="2", rating_column="Note")
    assert [row[:4] for row in rows] == [("k1", "a1", "rating", 4), ("k2", "a2", "rating", 5)]
    assert report.columns == {"user": "Kunde", "item": "Artikel", "rating": "Note"}
    assert len(events(content, header="no", rating_column="none")[0]) == 3


def test_flags_override_names(events, refusal):
    rows, _ = events(CLEAN, user_column="item", item_column="user", rating_column="none")
    assert rows[0][:4] == ("café", "007", "view", None)
    assert "--rating-column 'marks' matches no column" in str(refusal(CLEAN, rating_column="marks"))
    assert events(CLEAN.replace(",", "~~"), delimiter="~~")[0] == ROWS


def test_an_order_number_is_not_an_event_id(events):
    content = "id,user,item\n77,ann,a\n77,ann,b\n"
    assert [row[6] for row in events(content)[0]] == [None, None]
    assert [row[6] for row in events(content, id_column="id")[0]] == ["77", "77"]
    assert events("event_id,user,item\ne1,ann,a\n")[0][0][6] == "e1"


@pytest.mark.parametrize(
    "title", ['Called "Nook" by us, oiled', '12", oiled', 'Size 12"', 'a\\"b', 'two\n"lines"']
)
@pytest.mark.parametrize("escape", [None, "\\"])
def test_quotes_may_be_doubled_or_escaped(items, title, escape):
    out = io.StringIO()
    writer = csv.writer(out, doublequote=not escape, escapechar=escape, quoting=csv.QUOTE_ALL)
    writer.writerows(
        [["sku", "title", "price", "note"], ["a", title, 25, None], ["b", "B", 5, "x"]]
    )
    rows, report = items(out.getvalue())
    assert [row[:2] for row in rows] == [("a", title), ("b", "B")]
    assert report.sample[0]["attributes"] == {"price": 25}


def test_a_backslash_may_end_a_quoted_cell(events):
    assert [row[1] for row in events('user,item\nu,"C:\\a\\"\nu,"b"\n')[0]] == ["C:\\a\\", "b"]


@pytest.mark.parametrize("cell", ['"Called "Nook" by us, oiled"', "Nook, oiled"])
def test_columns_never_shift_into_an_empty_last_cell(refusal, cell):
    report = refusal(f"user,item,type,note\nu,a,view,\nu,{cell},view,\nu,b,view,x\n").report
    assert [row.line for row in report.bad_rows] == [3]


def test_a_no_break_space_in_an_id_is_a_space(events, items):
    assert events("user,item\na\u00a0b,TEA\u202f1\n")[0][0][:2] == ("a b", "TEA 1")
    assert items("sku,title\nTEA\u00a01,Tea\n")[0][0][0] == "TEA 1"


def test_an_accent_is_joined_to_its_letter_and_an_error_is_no_id(events):
    rows, report = events("user,item\nZoe\u0308,cafe\u0301\n#REF!,a\n")
    assert ([row[:2] for row in rows], report.no_user) == ([("Zoë", "café")], 1)


def test_the_preview_has_a_last_row_that_lacks_its_line_end(events, items):
    assert [row["item"] for row in events("user,item\nu,a\nu,b")[1].sample] == ["a", "b"]
    assert [row["item"] for row in items("sku,title\na,A\nb,B")[1].sample] == ["a", "b"]


@pytest.mark.parametrize(
    ("start", "row"),
    [
        ("user,item,rating\n", "x\n"),
        ("user,item,rating\n", "u,a,five\n"),
        ("order_id,status,user,item\n", '"x\n'),
        ('{"user":"u","item":"a"}\n', "{\n"),
    ],
)
def test_a_file_of_bad_rows_is_not_read_to_its_end(
    events, refusal, small_blocks, monkeypatch, start, row
):
    monkeypatch.setattr("freshrank.files.reader.MAX_BAD", 100)
    monkeypatch.setattr("freshrank.files.rows.orders.WINDOW_ROWS", 100)
    monkeypatch.setattr("freshrank.files.formats.delimited.MAX_ROW_BYTES", 200)
    error = refusal(start + row * 2000)
    assert "there are over 100" in str(error)
    assert [bad.line for bad in error.report.bad_rows] == list(range(2, 22))
    assert error.report.bad < 500
    assert events(start + row * 2000, skip_bad_rows=True)[1].bad == 2000
