"""Text becomes words, and edits leave the lists of words whole."""

import random

import numpy as np
import pyarrow as pa
import pytest

from freshrank.lists.page import recommend
from freshrank.lists.requests.queries import RecommendQuery
from freshrank.models.online import tables as t
from freshrank.models.online.ledger import span_bounds
from freshrank.store.live.tokens import tokens
from freshrank.store.live.write.build import Builder
from freshrank.store.live.write.writer import Writer
from freshrank.store.records.events import event_table
from tests.rules import put


@pytest.fixture
def writer():
    return Writer(Builder(event_table([])).state(None))


def words(text):
    found = tokens(pa.array([text]), np.zeros(1, np.int32), np.array([1000], np.int32))
    return " ".join(found.words.column().to_pylist())


def words_of(state, item):
    span = span_bounds(int(state.ledger.items["words"][state.item_ids.find_one(item)]))
    return [state.word_ids.text(word) for word in state.ledger.postings["word"][slice(*span)]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Café CAFE cafe\u0301 ｃａｆé 𝐂𝐚𝐟𝐞", "cafe cafe cafe cafe cafe"),
        ("Straße STRASSE Smørrebrød Łódź Œuf", "strasse strasse smorrebrod lodz oeuf"),
        ("İSTANBUL ılık Đường", "istanbul ilik duong"),
        ("ΚΑΦΈΣ καφές", "καφεσ καφεσ"),
        ("Ёлка мой мои мои\u0306", "елка мой мои мой"),
        ("قَهْوَة قهـوه أحمد ٣٨", "قهوه قهوه احمد 38"),
        ("שָׁלוֹם", "שלום"),
        ("किताब कताब", "किताब कताब"),
        ("ｶﾞﾗｽ ガラス がらす からす", "がら らす がら らす がら らす から らす"),
        ("커피잔", "커피 피잔"),
        ("绿茶", "绿 绿茶 茶"),
        ("𞤀𞤣", "𞤢𞤣"),
        ("Kaffee\u00adtasse tea\u200bcup Acme™ ❤\ufe0f", "kaffeetasse tea cup acme"),
        ('<p class="a>b">Soft<br/>wool</p><ul><li>c<b>a</b>p</li></ul>', "soft wool cap"),
        ("caf&eacute;&nbsp;&amp; t&#233; &lt;p&gt;mug&amp;amp;cup", "cafe te mug cup"),
        ("<style>p {color: red}</style><!-- note -->mug<script>go()</script>", "mug"),
        ('[vc_row][gallery ids="1,2"]mug[/vc_row]<![CDATA[cup]]>', "mug cup"),
        ("see https://a.example/b?c=1 or www.a.example, ask me@a.example", "see or ask"),
        ("Mug <Limited Edition> [Blu-ray] 3<5 R&D", "mug limited edition blu ray 3 5 r d"),
        (f'<div style="{"margin: 0; " * 100}">{" " * 300}linen <a href="cut', "linen"),
        (f"&#{'9' * 5000}; mug", "mug"),
    ],
    ids=lambda text: text[:20],
)
def test_text_is_words(text, expected):
    assert words(text) == expected


def test_no_more_is_read_of_long_texts_than_an_item_keeps(writer):
    chance = random.Random(0)

    def chinese():
        return "".join(chr(chance.randrange(0x4E00, 0x9FA0)) for _ in range(500))

    texts = [{f"t{n}": chinese() for n in range(10)} for _ in range(50)]
    put(writer, [{"item": str(n), "attributes": own} for n, own in enumerate(texts)])
    assert words_of(writer.state, "7") == words(texts[7]["t0"]).split()[:48]
    assert len(writer.state.word_ids) < 50 * 100


def test_texts_without_words_leave_room_for_later_ones(writer):
    pictures = [f"https://a.example/{n:0>80}.jpg" for n in range(30)]
    put(writer, [{"item": "a", "title": "Mug", "attributes": {"pictures": pictures, "b": "Acme"}}])
    assert words_of(writer.state, "a") == ["mug", "acme"]


def test_flipping_a_text_loses_no_match(writer):
    def stock(value):
        put(writer, [{"item": str(n), "attributes": {"stock": value}} for n in range(2000)])

    def matches():
        query = RecommendQuery(recent=["0"], k=50)
        return sum(int(one["item"]) % 2 == 0 for one in recommend(writer.state, query)["items"])

    titles = ("red wool scarf", "steel tea pot")
    put(writer, [{"item": str(n), "title": titles[n % 2], "attributes": {}} for n in range(2000)])
    stock("in")
    before = matches()
    for value in ("out", "in") * 3:
        stock(value)
    assert matches() == before == 50


def test_each_words_list_holds_just_its_items_in_the_order_in_which_they_got_it(writer):
    chance, lists = random.Random(0), {word: [] for word in "abcdef"}
    for _ in range(300):
        item, own = str(chance.randrange(12)), chance.sample(sorted(lists), chance.randrange(5))
        put(writer, [{"item": item, "title": " ".join(own), "attributes": {}}])
        state = writer.state
        for word, items in lists.items():
            if (word in own) != (item in items):
                (items.append if word in own else items.remove)(item)
            row, found = state.word_ids.find_one(word), []
            at = state.ledger.words["first"][row] - 1 if row >= 0 else t.NONE
            while at != t.NONE:
                found.append(state.item_ids.text(state.ledger.postings["item"][at]))
                at = state.ledger.postings["next"][at]
            assert found == items
