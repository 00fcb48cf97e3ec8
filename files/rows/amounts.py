"""What each purchase earned: its price and quantity, less its share of the discounts."""

from collections.abc import Callable

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import shaping
from freshrank.files.cells.amounts import parse_amounts
from freshrank.files.cells.table import Chunk, Integers, Mask
from freshrank.files.cells.values import convert
from freshrank.files.columns.lines import PLACE
from freshrank.models.arrays import F64

# Roles of amounts that hold for a whole order, though each of its lines may repeat them.
OF_ORDERS = ("order total", "shipping", "order discount", "all discounts")
PRICED_BY = ("price", "line total", "order total")


class _Allocation(msgspec.Struct):
    amount: float


def _allocated(cell: str) -> float | None:
    try:
        parts = msgspec.json.decode(cell, type=list[_Allocation], strict=False)
    except msgspec.MsgspecError:
        return None
    return sum(part.amount for part in parts)


def parse_discounts(chunk: Chunk, field: str, cells: pa.Array) -> pa.Array:
    """Each is an amount or a percentage, or the sum of a list of them as Shopify gives it."""
    listed = pc.starts_with(cells, "[")
    sums = convert(chunk, field, pc.if_else(listed, cells, None), _allocated, pa.float64())
    single = pc.utf8_trim(pc.if_else(listed, None, cells), "-−()% ")
    return pc.coalesce(sums, parse_amounts(chunk, field, single))


def _orders(chunk: Chunk) -> Integers:
    """A number for each order. A row with no basket is an order of its own."""
    if PLACE in chunk.cells:
        return np.cumsum(np.asarray(chunk.cells[PLACE].cast(pa.int64())) == 0)
    baskets = shaping.codes(chunk.get("basket"))
    return np.where(baskets < 0, np.arange(len(chunk)) + len(chunk), baskets)


def earned(chunk: Chunk, amount: Callable[[str], F64], quantity: F64, goods: Mask) -> F64:
    """Each row's value, or NaN. `amount` gives a role's numbers, with NaN for none.

    What is taken off a whole order is shared among its `goods`, in proportion to their worth.
    """
    listed = amount("line total")
    listed = np.where(np.isnan(listed), amount("price") * quantity, listed)
    rate = np.fmax(amount("discount share"), amount("discount percent") / 100)
    off = np.nan_to_num(amount("discount")) + listed * np.nan_to_num(rate)
    value: F64 = (listed - off).clip(0)
    if chunk.cells.keys().isdisjoint(OF_ORDERS):
        return value
    orders = _orders(chunk)

    def total(numbers: F64) -> F64:
        return np.asarray(np.bincount(orders, np.nan_to_num(numbers))[orders], np.float64)

    def of_order(role: str) -> F64:
        found = np.full(orders.max() + 1, np.nan)
        if role in chunk.cells:
            given = ~np.isnan(amounts := amount(role))
            found[orders[given]] = amounts[given]
        return np.asarray(found[orders])

    paid = of_order("order total") - np.nan_to_num(of_order("shipping"))
    with np.errstate(invalid="ignore", divide="ignore"):
        if chunk.cells.keys().isdisjoint(("price", "line total")):
            return paid * quantity / total(quantity * goods)
        stated = np.fmax(of_order("order discount"), of_order("all discounts") - total(off))
        shared = np.nan_to_num(np.fmin(stated, total(value) - paid)).clip(0)
        value *= 1 - np.nan_to_num(shared / total(value * goods)).clip(0, 1)
    return value
