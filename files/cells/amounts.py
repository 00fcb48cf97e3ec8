"""Reads a column of numbers as one, since only the other cells can say what `1.250` means."""

import re
import unicodedata
from collections import defaultdict
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import Chunk
from freshrank.files.cells.values import CellError, parse_number, parse_numbers

# As JSON writes numbers. Longer ones are ids, and a 0 in front must stay, so those are text.
PLAIN = r"^-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?$"
_THREE_DECIMALS = "BHD|IQD|JOD|KWD|LYD|OMR|TND"
_CURRENCY = rf"""[A-Z]{{0,3}}[$¢-¥֏৳฿៛₠-₿]|[円元원]|(?:kr|Fr|Rs|Rp|руб|лв)\.?|zł|Kč|Ft|lei|đ|RM?|TL
    |USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|KRW|VND|IDR
    |{_THREE_DECIMALS}"""
_AMOUNT = r"'?(-?)({0})?[ ]?([-+]?[0-9.,][0-9.,' ]*?(?:[eE][-+]?[0-9]+)?)(?:[.,]-+)?[ ]?({0})?"
# Outside a column of money, three capitals are seldom a currency, and `R5` is a model.
_MONEY = re.compile(_AMOUNT.format(_CURRENCY + "|[A-Z]{3}"), re.VERBOSE)
_OTHER = re.compile(_AMOUNT.format(_CURRENCY.replace("|RM?", "")), re.VERBOSE)
_CODE = re.compile(r"^[-+]?0[0-9]|^\+|[eE]|[0-9]{19}")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_LAKHS = re.compile(r"[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}(\.[0-9]+)?")
_USUAL = r"^[$€£]?[0-9]{1,15}([.,][0-9]{1,2})? ?[$€£]?$"  # which needs no other cell
_BARE_COMMA = r"^[-+' 0-9]+,[0-9]{3} *$"
_OTHER_MARK = {".": ",", ",": "."}


class Amounts(NamedTuple):
    # Null where a cell is no number.
    numbers: pa.Array
    # A cell that can be read in two ways, if no other cell and no currency settled it.
    doubt: str | None = None


def is_plain(cells: pa.Array) -> bool:
    return not pc.match_substring_regex(cells, PLAIN).false_count


def _usual_mark(currency: str, mark: str) -> str:
    """The decimal mark of an amount that has three digits after its only `mark`."""
    if re.fullmatch(_THREE_DECIMALS, currency):
        return mark
    return "." if re.fullmatch(r"(US)?[$£]?|USD|GBP", currency) else _OTHER_MARK[mark]


def read_amounts(cells: pa.Array, *, money: bool = True) -> Amounts:
    """Each currency's cells show its decimal mark. Outside `money`, a code is no number."""
    if is_plain(cells):
        return Amounts(cells.cast(pa.float64()))
    coded = cells.dictionary_encode()
    texts = coded.dictionary.to_pylist()
    numbers: list[float | None] = [None] * len(texts)
    marks, open_cells = defaultdict[str, set[str]](set), []
    for at, text in enumerate(texts):
        tidy = unicodedata.normalize("NFKC", text[:65]).replace("−", "-").replace("’", "'")
        found = len(text) <= 64 and (_MONEY if money else _OTHER).fullmatch(tidy)
        if not found or (not money and _CODE.search(found[3])):
            continue
        digits, currency = found[1] + found[3].strip(), found[2] or found[4] or ""
        if either := _EITHER.fullmatch(digits):
            open_cells.append((at, digits, currency, either[1]))
            continue
        try:
            number = parse_number(digits.replace(",", "") if _LAKHS.fullmatch(digits) else digits)
        except CellError:
            continue
        numbers[at] = number if number is not None and abs(number) < 2**63 else None
        if last := re.sub("[^.,]", "", digits)[-1:]:
            for key in (currency, ""):
                marks[key].add(last if digits.count(last) == 1 else _OTHER_MARK[last])
    doubt = None
    for at, digits, currency, mark in open_cells:
        settled = len(marks[currency]) == 1
        decimal = min(marks[currency]) if settled else _usual_mark(currency, mark)
        numbers[at] = float(digits.replace(mark, "." if mark == decimal else ""))
        if not (settled or currency or mark == "."):
            doubt = doubt or texts[at]
    return Amounts(pa.array(numbers, pa.float64()).take(coded.indices), doubt)


def parse_amounts(chunk: Chunk, field: str, cells: pa.Array) -> pa.Array:
    """A chunk is only a part of its column, so a comma that nothing settles is not guessed at."""
    coded = cells.dictionary_encode()
    if not pc.match_substring_regex(coded.dictionary, _USUAL).false_count:
        digits = pc.replace_substring(pc.utf8_trim(coded.dictionary, "$€£ "), ",", ".")
        return digits.cast(pa.float64()).take(coded.indices)
    numbers, doubt = read_amounts(coded.dictionary)
    if doubt:
        numbers = pc.if_else(pc.match_substring_regex(coded.dictionary, _BARE_COMMA), None, numbers)
    numbers = numbers.take(coded.indices)
    if numbers.null_count == cells.null_count:
        return numbers
    others = pc.if_else(numbers.is_null(), cells, None)
    return pc.coalesce(numbers, parse_numbers(chunk, field, others))
