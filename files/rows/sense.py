"""Whether a reading makes sense: line numbers are no items, and nor are two values in a shop."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import Table
from freshrank.files.columns.layout import read_columns
from freshrank.files.columns.names import EVENT_FIELDS, word
from freshrank.files.columns.reading import Reading
from freshrank.files.options import ReadOptions
from freshrank.files.report import BadFileError, Report, listing, printable

# With fewer rows than this, anything may be chance.
ENOUGH_ROWS = 200
_TOO_FEW = 2
_LONGEST_ORDER = 200
_FIRST_ROWS = 20_000
_MOST_CANDIDATES = 50
# Names under which exports give a line's number or a line's own id.
_NUMBER_NAMES = ("item", "itemno", "itemnumber")
_LIKELY = {
    "item": re.compile("sku|prod|item|art|code|name|title|desc"),
    "user": re.compile("user|cust|client|member|buyer|mail|account|phone"),
}


def _count_from_one(values: list[str]) -> bool:
    return len(values) <= _LONGEST_ORDER and {*values} == {str(n + 1) for n in range(len(values))}


def line_numbers(table: Table, options: ReadOptions, report: Report) -> int | None:
    """The item's column, if it numbers the lines of orders and another column names the items."""
    reading = read_columns(table, EVENT_FIELDS, options)
    position = None if options.item_column or reading.native else reading.mapping.get("item")
    if position is None or (name := word(table.names[position])) not in (*_NUMBER_NAMES, "itemid"):
        return None
    other = read_columns(table, EVENT_FIELDS, options, position).mapping.get("item")
    if other is None or other == position:
        return None
    cells = pa.table([*table.first_cells([position, other]).values()], ["a", "b"]).drop_null()
    ours, theirs = (pc.unique(column).to_pylist() for column in cells.columns)
    pairs = len(cells.group_by(cells.column_names, use_threads=False).aggregate([]))
    # An item has one id, but stands on any line of an order.
    numbers = _count_from_one(ours) and (
        pairs > max(len(ours), len(theirs)) * 1.2
        or (name in _NUMBER_NAMES and len(theirs) > len(ours))
    )
    repeats = len(ours) == len(cells) >= 2 * len(theirs) and len(cells) >= 8
    if numbers or (repeats and all(map(str.isdigit, ours))):
        report.note(
            f"{printable(table.names[position])} numbers the lines and names no items; "
            "--item-column overrides that."
        )
        return position
    return None


class Variety:
    """Keeps the users and the items of a file for as long as they are few, and its first rows."""

    def __init__(self) -> None:
        self._values: dict[str, set[str]] = {"item": set(), "user": set()}
        self._first: pa.RecordBatch | None = None

    def add(self, batch: pa.RecordBatch) -> None:
        self._first = self._first or batch[:_FIRST_ROWS]
        for field, values in self._values.items():
            if len(values) <= _LONGEST_ORDER:
                values.update(pc.unique(batch[field])[: _LONGEST_ORDER + 1].to_pylist())

    def judge(
        self,
        table: Table,
        reading: Reading,
        unused: list[int],
        options: ReadOptions,
        report: Report,
    ) -> None:
        """Refuses a reading that makes no sense, unless the column was asked for."""
        if not self._first:
            return
        if pc.match_substring_regex(self._first["user"][:1000], r"^[^@\s]+@\S+\.\w+$").true_count:
            report.note(
                "User ids are e-mail addresses. Those are personal data, and lists must be asked "
                "for by the same addresses; --user-column chooses another column."
            )
        if report.rows < ENOUGH_ROWS or reading.native:
            return
        orders = pc.count_distinct(self._first["basket"]).as_py() >= ENOUGH_ROWS / 4
        for field, values in self._values.items():
            few = len(values) <= _TOO_FEW
            if options.column(field) or not (few or (field == "item" and self._are_places())):
                continue
            column = table.names[reading.mapping[field]]
            said = (
                f"{report.rows:,} rows hold only {len(values)} different {field}s in "
                f"{printable(column)} ({listing(sorted(values))})"
            )
            # One user's history, or one item's reviews, may well have other columns.
            doubtful = orders or (field == "item" and len(values) > 1)
            better = _better_column(table, unused, field, len(values)) if doubtful else None
            if better:
                raise BadFileError(
                    f"{said}, which makes no sense; give --{field}-column {better!r}, "
                    "or name the column that is right"
                )
            if orders:
                raise BadFileError(
                    f"{said}, which makes no sense; export a column of {field}s too, or if this "
                    f"is right, give --{field}-column {column!r}"
                )
            report.note(f"{said}; check --{field}-column.")

    def _are_places(self) -> bool:
        """Whether the items are 1, 2, 3 and so on, and nearly every order has one 1."""
        if not self._first or not _count_from_one(list(self._values["item"])):
            return False
        orders: int = pc.count_distinct(self._first["basket"]).as_py()
        firsts: int = pc.equal(self._first["item"], "1").true_count
        return orders >= ENOUGH_ROWS / 4 and orders >= firsts >= 0.98 * orders


def _better_column(table: Table, unused: list[int], field: str, distinct: int) -> str | None:
    """A column with more values than `distinct`, which repeat as users and items do."""
    positions, ranked = unused[:_MOST_CANDIDATES], []
    cells = table.first_cells(positions)
    for position in positions:
        column, name = cells[position], table.names[position]
        count = pc.count_distinct(column).as_py()
        likely = bool(_LIKELY[field].search(word(name)))
        if count > distinct and column.null_count < len(column) / 2:
            repeating = count <= len(column) / 2
            measures = pc.match_substring_regex(column, r"^[-\d]+[-.,/:]\d").true_count
            if (likely or repeating) and measures < len(column) / 2:
                ranked.append((likely, repeating, count, -position, name))
    return max(ranked)[-1] if ranked else None
