"""Columns of events whose names are not known, but which plainly hold times, types or money.

One that can mean only one thing is read. If it can mean several, the file is refused.
"""

import re
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import pyarrow as pa

from freshrank.files.cells.amounts import read_amounts
from freshrank.files.cells.table import Mapping, Table
from freshrank.files.cells.times import looks_like_date
from freshrank.files.cells.values import CellError, parse_number
from freshrank.files.columns.layout import read_columns
from freshrank.files.columns.names import EACH, EVENT_FIELDS, word
from freshrank.files.columns.reading import Reading
from freshrank.files.options import ReadOptions
from freshrank.files.platforms.events import EVENTS, ORDERS
from freshrank.files.report import BadFileError, listing, printable
from freshrank.store.records.vocabulary import PURCHASE, REFUND, meaning

MAX_COLUMNS = 200
_ROWS = 1000
_YEAR_S = 365 * 86_400

# These are searched for in a column's name, written as lower-case words with spaces between.
_TIME = re.compile(r"time|stamp|date|datum|zeit|fecha|epoch|unix|\b(t|ts|dt|day|when)\b| (at|on)$")
_OTHER_TIME = re.compile(
    r"birth|ship|deliver|fulfil|dispatch|updat|modif|sign ?up|regist|join|releas|publish|launch|"
    r"expir|cancel|refund|return|export|\b(dob|end|ended|stop|finish|due|since|first|last)\b"
)
_NUMBERING = re.compile(r"(id|\bno|\bnr|num|number|code|key|ref|phone|mobile|hash|session)$")
_SALES = re.compile(r"revenue|sales|turnover|umsatz|\b(spend|spent|paid|gmv|line total)\b")
_SUM = re.compile(_SALES.pattern + r"|total|amount|value|betrag|montant|importe|\b(amt|sum)\b")
_PRICE = re.compile(r"price|preis|prix|precio")
_NOT_EARNED = re.compile(
    r"tax|ship|disc(?!ounted)|coupon|cost|refund|qty|units|"
    r"quantity|\bcount|items|weight|point|profit|margin|compare|regular|original|lifetime|time|"
    r"second|minute|\b(vat|fees?|tips?|list|rank|rep|views|plays|clicks|orders|id)\b"
)
# This only says how an amount was reckoned, as in "Total incl. VAT".
_RECKONED = re.compile(r" (incl?|excl?|ex|with|after|before) (tax|vat|discount)s?| tax (in|ex)cl")
_BOUGHT = re.compile(r"^(purchased?|bought|sold) (amount|price|value|time|timestamp|at|on)$")
_DISCOUNT = re.compile(r"\b(discounts?|disc|rabatt|remise)\b(?! (code|id|type|name))")
_ORDER = re.compile(r"\b(order|invoice|basket|cart|grand)\b")
_RATE = re.compile(r"%|percent|\b(pct|rate)\b")


def _mostly(cells: list[str], test: Callable[[str], object]) -> bool:
    return sum(bool(test(cell)) for cell in cells) > 0.8 * len(cells)


def _number(cell: str) -> float | None:
    try:
        return parse_number(cell.removeprefix("'"))
    except CellError:
        return None


def _amounts(cells: Iterable[str]) -> list[float]:
    """Those of these cells that are amounts or percentages."""
    texts = pa.array([cell.strip("% ") for cell in cells], pa.string())
    return list(read_amounts(texts).numbers.drop_null().to_pylist())


def _is_numeric_time(cell: str) -> bool:
    if re.fullmatch(r"20[0-3]\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell):
        return True
    number, latest = _number(cell) or 0, time.time() + _YEAR_S
    return any(9e8 < number / unit < latest for unit in (1, 1e3, 1e6, 1e9))


def _may_be_a_time(cell: str) -> bool:
    """It holds a year, or is epoch seconds from 1980 on, or a spreadsheet's day number."""
    number = _number(cell) or 0
    year = re.search(r"^(19|20)\d\d[01]\d[0-3]\d|\d.*\b(19|20)\d\d\b(?<![.,]\d{4})", cell[:64])
    return bool(year) or number > 10 * _YEAR_S or 36_526 < number < 50_000


class _Unused:
    """The first cells of the columns that a reading leaves, and of some that it uses."""

    def __init__(self, table: Table, reading: Reading, positions: list[int]) -> None:
        self._names, self.positions, self._mapping = table.names, positions, reading.mapping
        self._order_a_row = bool(table.packed)
        used = [at for role, at in self._mapping.items() if role in ("timestamp", "type", "basket")]
        found = table.first_cells({*positions, *used})
        self._rows = {at: cells[:_ROWS].to_pylist() for at, cells in found.items()}
        self.cells = {at: [cell for cell in rows if cell] for at, rows in self._rows.items()}

    def named(self, pattern: re.Pattern[str], at: int) -> bool:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[^\w%]+|_", " ", self._names[at][:200])
        return bool(pattern.search(_RECKONED.sub("", " ".join(spaced.lower().split()))))

    def _refuse(self, positions: list[int], what: str, flag: str) -> BadFileError:
        names = [self._names[at] for at in positions]
        return BadFileError(
            f"has {what} in {listing(names)}; give --{flag}-column {names[0]!r} or the column "
            f"that is right, or give --{flag}-column none"
        )

    def _holds_times(self, at: int) -> bool:
        cells = self.cells[at][:100]
        if _mostly(cells, looks_like_date):
            return True
        if self.named(_NUMBERING, at):
            return False
        return _mostly(cells, _may_be_a_time if self.named(_TIME, at) else _is_numeric_time)

    def times(self) -> Mapping:
        read = self._mapping.get("timestamp")
        if read is not None and (self._holds_times(read) or "timestamp, else 1" in self._mapping):
            return {}
        if not (found := list(filter(self._holds_times, self.positions))):
            if {"year", "month", "day"} <= {*map(word, self._names)}:
                raise BadFileError(
                    "has the year, month and day in columns of their own; join them into one "
                    "date, or give --timestamp-column none"
                )
            return {}
        likely = [at for at in found if not self.named(_OTHER_TIME, at)]
        if len(likely) == 1 and read is None:
            at = likely[0]
            if self.named(_TIME, at) or _mostly(self.cells[at][:100], looks_like_date):
                clocks = [
                    other
                    for other in self.positions
                    if _mostly(self.cells[other], re.compile(r"\d\d?:\d\d").match)
                    and self.named(_TIME, other)
                    and not self.named(_OTHER_TIME, other)
                ]
                return {"timestamp": at} | ({"time of day": clocks[0]} if len(clocks) == 1 else {})
        raise self._refuse(likely or found, "times that may be those of its events", "timestamp")

    def types(self, *, orders: bool) -> Mapping:
        """In a table of orders, only a column that tells sales from refunds matters."""
        found = [
            at
            for at in self.positions
            if len(self.cells[at]) > len(self._rows[at]) / 2
            and _mostly(self.cells[at], meaning)
            and (not orders or {*map(meaning, self.cells[at])} == {PURCHASE, REFUND})
        ]
        if len(found) > 1:
            raise self._refuse(found, "words that may be its events' types", "type")
        return {"type": found[0]} if found else {}

    def _numeric(self, at: int) -> bool:
        return len(_amounts(self.cells[at])) >= len(self.cells[at]) / 2

    def money(self) -> list[int]:
        """Sums come before prices. An amount of 1, 2 or 3 is a quantity."""
        for pattern in (_SUM, _PRICE):
            found = [
                at
                for at in self.positions
                if self.named(pattern, at) and not self.named(_NOT_EARNED, at) and self._numeric(at)
                if word(self._names[at]) != "amount"
                or not _mostly(self.cells[at], {*"123"}.__contains__)
            ]
            if found:
                return found
        return []

    def _of_orders(self, at: int) -> bool:
        """Whether a column has one amount for each order, on every line of it or on just one."""
        if self._order_a_row or self.named(_ORDER, at):
            return True
        if "basket" not in self._mapping or self.named(re.compile("line|item|product|row"), at):
            return False
        orders: dict[str, list[str]] = {}
        for basket, cell in zip(self._rows[self._mapping["basket"]], self._rows[at], strict=True):
            orders.setdefault(basket, []).append(cell)
        longer = [set(filter(None, cells)) for cells in orders.values() if len(cells) > 1]
        amounts = [cells for cells in longer if any(_amounts(cells))]
        # Where everything costs the same, so do the lines of an order.
        varied = len(set(self.cells[at])) > 1
        return bool(amounts) and varied and all(len(cells) == 1 for cells in amounts)

    def values(self, *, orders: bool) -> Mapping:
        found = self.money()
        found = [at for at in found if not self._of_orders(at)] or found
        if len(found) > 1:
            kinds = self.cells[self._mapping["type"]] if "type" in self._mapping else ()
            if orders or PURCHASE in map(meaning, kinds):
                raise self._refuse(found, "amounts that may be what each row earned", "value")
        if len(found) != 1:
            return {}
        if not self.named(_SUM, at := found[0]):
            return {"price": at}
        return {"order total" if self._of_orders(at) else "line total": at}

    def discounts(self, positions: list[int]) -> Mapping:
        found = [at for at in positions if self.named(_DISCOUNT, at) and self._numeric(at)]
        found = [at for at in found if any(_amounts(self.cells[at])) or len(found) == 1]
        roles: Mapping = {}
        for at in found:
            numbers = _amounts(self.cells[at])
            bare, most = not (self.named(_SUM, at) or self.named(_ORDER, at)), max([0, *numbers])
            if self.named(_RATE, at) or "%" in "".join(self.cells[at]):
                role = "discount share" if 0 < most < 1 else "discount percent"
            elif bare and 0 < most <= 100 and (most < 1 or all(map(str.isdigit, self.cells[at]))):
                raise BadFileError(
                    f"{printable(self._names[at])} may hold amounts or rates; call it 'Discount "
                    f"rate', or for amounts give --discount-column {self._names[at]!r}"
                )
            else:
                role = "order discount" if self._of_orders(at) else "discount"
            if roles.setdefault(role, at) != at:
                raise self._refuse(found, "several discounts", "discount")
        return roles


def completed(
    table: Table, reading: Reading, options: ReadOptions, passed_over: int | None
) -> Reading:
    """The reading, with those unused columns that it should not do without."""
    names, used = table.names, {*reading.mapping.values(), *table.packed}
    positions = [at for at, name in enumerate(names) if at not in used and EACH not in name]
    if not positions or table.unnamed_rows or not reading.mapping.keys() >= {"user", "item"}:
        return reading
    plain = reading.platform in (EVENTS, ORDERS) and not reading.native
    if not plain and reading.mapping.keys() >= {"timestamp", "price"}:
        return reading
    unused, found = _Unused(table, reading, positions[:MAX_COLUMNS]), Mapping()

    def wants(*roles: str) -> bool:
        return not any(role in reading.mapping or options.column(role) for role in roles)

    if not options.timestamp_column:
        found |= unused.times()
    if plain and wants("type", "rating", "over") and not options.event_type:
        found |= unused.types(orders=reading.platform.orders)
        sold = any(unused.named(_SALES, at) or not wants("quantity") for at in unused.money())
        sold |= any(unused.named(_BOUGHT, at) for at in unused.positions)
        if sold and "type" not in found and reading.platform is EVENTS and not options.platform:
            as_orders = options.model_copy(update={"platform": ORDERS.name})
            reading = read_columns(table, EVENT_FIELDS, as_orders, passed_over)
    orders = reading.platform.orders
    if orders or (plain and "type" in reading.mapping | found):
        if wants("value", "price", "line total"):
            found |= unused.values(orders=orders)
        if plain and wants("discount", "value") and "price" in reading.mapping | found:
            found |= unused.discounts(unused.positions)
        elif plain and wants("discount") and not options.value_column:
            # A line's total is after its own discount, but not after that of its order.
            found |= unused.discounts([at for at in unused.positions if unused.named(_ORDER, at)])
    mapping = reading.mapping | found
    if "order discount" in found and "value" in mapping:
        mapping["line total"] = mapping.pop("value")
    return replace(reading, mapping=mapping)


def overlooked(
    table: Table, reading: Reading, options: ReadOptions, passed_over: int | None
) -> set[str]:
    """The fields that the usual names of columns would not have given as this reading does."""
    unaided = options.model_copy(update={"timestamp_column": None, "type_column": None})
    usual = read_columns(table, EVENT_FIELDS, unaided, passed_over)
    fields = {"timestamp", "type"} & reading.mapping.keys() - usual.mapping.keys()
    return fields | ({"type"} if reading.platform.orders > usual.platform.orders else set())
