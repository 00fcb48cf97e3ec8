"""Turns chunks of cells into checked events."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import shaping, values
from freshrank.files.cells.amounts import parse_amounts
from freshrank.files.cells.table import NO_ID, Chunk, Mask, Table, present, truth, where
from freshrank.files.cells.times import Times
from freshrank.files.cells.values import numbers, quantities
from freshrank.files.checked import Findings
from freshrank.files.columns.names import word
from freshrank.files.columns.reading import Reading
from freshrank.files.options import ReadOptions
from freshrank.files.platforms.platform import REFUNDED
from freshrank.files.report import BadFileError, Report, listing
from freshrank.files.rows import amounts, orders
from freshrank.files.rows.identities import Identities
from freshrank.models.arrays import F64
from freshrank.store.records.batches import ANY
from freshrank.store.records.events import (
    EVENT_SCHEMA,
    HINTS,
    MAX_PLACE,
    MAX_RATING,
    MAX_TYPE_BYTES,
    MAX_VALUE,
    VALUE_DIGITS,
)
from freshrank.store.records.tracking import pays_back
from freshrank.store.records.vocabulary import (
    KNOWN_TYPES,
    PREFER,
    PURCHASE,
    RATING,
    REFUND,
    VIEW,
    meaning,
    type_in_file,
)

MAX_UNKNOWN_TYPES = 1000
_DETAILS = EVENT_SCHEMA.names[EVENT_SCHEMA.names.index("id") + 1 :]


def means(kinds: pa.Array, *wanted: str) -> Mask:
    """Which of these types stand for one of those known types."""
    return where(kinds, lambda kind: meaning(kind) in wanted)


class EventRows:
    """One pass over a file of events."""

    schema = EVENT_SCHEMA

    def __init__(
        self,
        table: Table,
        reading: Reading,
        options: ReadOptions,
        max_id_bytes: int,
        report: Report,
    ) -> None:
        self._table, self._reading, self._platform = table, reading, reading.platform
        self._options, self._report, self._max_id_bytes = options, report, max_id_bytes
        native = reading.native
        self._exact_types = native and report.columns.get("type") == "type"
        self._default_type = _default_type(options) or (PURCHASE if self._platform.orders else None)
        self._findings = Findings(self._platform)
        self._columns = reading.by_name(table.names)[1]
        self._identities = Identities(table.names, reading, max_id_bytes, self._findings)
        self._statuses = orders.Statuses(self._platform)
        self.times = Times(options.date_order, report, native=native, micros=table.stored_layout)
        self._renamed: dict[str, str] = {}
        self._untimed = self._unrated = self._unlisted = 0

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The good rows. The others are counted in the report."""
        chunks = self._table.chunks(self._reading.mapping)
        if self._platform.orders:
            roles = self._reading.mapping.keys()
            shares = not roles.isdisjoint(amounts.OF_ORDERS)
            wide = self._platform.sparse or "status" in roles or shares
            chunks = orders.whole_orders(shaping.windows(chunks, orders.WINDOW_ROWS * wide))
            chunks = orders.unsplit(chunks) if shares else chunks
        return map(self._check, chunks)

    def _check(self, chunk: Chunk) -> pa.RecordBatch:
        report, unreadable = self._report, chunk.bad.copy()
        tips = orders.tips(chunk, self._columns if self._platform.orders else {})
        self._identities.settle(chunk)
        user, item, over, event_id = (
            values.text(chunk, field, self._max_id_bytes)
            for field in ("user", "item", "over", "id")
        )
        given = self._types(chunk)
        if (whole := ~present(item)).any():  # the refund of a whole order needs none
            whole &= means(given, REFUND) & truth(pc.not_equal(chunk.text("basket"), ""))
        chunk.refuse(~present(item) & ~whole, "item", "is empty, but every row needs an item")
        rating = self._ratings(chunk, given)
        kind = self._resolve(chunk, item, given, rating, over)
        timestamp = self.times.read(chunk)
        self._identities.note_times(chunk, timestamp)
        quantity, negative = quantities(chunk)
        units = np.abs(np.asarray(quantity.fill_null(pa.scalar(1, quantity.type))))
        kept = orders.share_kept(chunk, partial(self._amount, chunk), units)
        undone = self._statuses.undone(chunk, units, kept) | {"with a tip": tips}
        parts = present(chunk.get("part of"))
        columns = [
            user,
            item,
            kind,
            rating,
            over,
            timestamp,
            event_id,
            *self._details(chunk, units, kept, ~(tips | parts | negative), kind),
        ]
        batch = pa.record_batch(columns, schema=EVENT_SCHEMA)

        counted = np.ones(len(chunk), bool)

        def skip(rows: Mask) -> int:
            skipped = int((rows & counted).sum())
            counted[rows] = False
            return skipped

        def keep_aside(rows: Mask, kept: list[pa.RecordBatch]) -> None:
            if (rows := rows & counted & ~chunk.bad).any():
                kept.append(batch.filter(rows))

        keep_aside(whole, self._findings.whole_refunds)
        report.returns += skip(whole)
        if self._platform.sparse:
            idle = ~present(item) | (self._platform.tracked & ~present(given))
            report.leave_out("with no item", skip(idle & ~unreadable))
        report.leave_out("that are parts of another line", skip(parts))
        if self._platform.tracked:
            earning = means(kind, PURCHASE, REFUND)
            for reason, rows in undone.items():
                report.leave_out(reason, skip(rows & earning))
        report.no_user += skip(~present(user) & ~unreadable)
        if not self._exact_types:
            keep_aside(refunds := means(given, REFUND), self._findings.refunds)
            report.returns += skip(refunds)
        if negative.any():
            bought = means(kind, PURCHASE) | ("type" not in chunk.cells and not self._default_type)
            keep_aside(negative & bought, self._findings.refunds)
        report.returns += skip(negative)
        if self._platform.orders:
            for reason, rows in undone.items():
                keep_aside(rows, self._findings.undone)
                keep_aside(rows & (reason == REFUNDED), self._findings.refunded)
                report.leave_out(reason, skip(rows))
        chunk.account(report, counted)

        good = counted & ~chunk.bad
        if "paid back" in chunk.cells:
            amount = self._amount(chunk, "paid back")
            self._note_balances(
                batch, good & (amount > 0), item=pa.repeat(ANY, len(chunk)), value=pa.array(amount)
            )
        self._note_balances(batch, good & (kept < 1))
        batch = batch if good.all() else batch.filter(good)
        self._untimed += batch["timestamp"].null_count
        self._unrated += batch["rating"].null_count
        if "type" in chunk.cells or not meaning(self._default_type or VIEW):
            self._count_unknown(batch["type"])
        if not self._table.typed:
            for field in ("user", "item", "basket"):
                values.note_rewritten_ids(batch[field], field, self._report)
        return batch

    def _note_balances(self, batch: pa.RecordBatch, rows: Mask, **columns: pa.Array) -> None:
        if rows.any():
            columns["type"] = pa.repeat(REFUND, len(batch))
            given = [columns.get(name, batch[name]) for name in EVENT_SCHEMA.names]
            batch = pa.record_batch(given, schema=EVENT_SCHEMA)
            rows = rows & present(batch["basket"]) & present(batch["value"])
            self._findings.balances.append(batch.filter(rows))

    def finish(self) -> Findings:
        self.times.finish()
        report, columns = self._report, self._report.columns
        if self._renamed:
            pairs = [f"{word} as {kind}" for word, kind in self._renamed.items()]
            report.note(f"Types were read: {listing(pairs)}.")
        if self._untimed:
            report.note(f"Rows with no time, which get the time of import: {self._untimed:,}.")
        if self._unlisted:
            report.note(f"Rows with yet other types: {self._unlisted:,}; check --type-column.")
        if report.rows and "type" not in columns and not self._default_type:
            if "rating" in columns and self._unrated and "over" not in columns:
                report.note(f"Rows with no rating, which count as views: {self._unrated:,}.")
            elif "rating" not in columns and "over" not in columns:
                report.note("Every row counts as a view; for orders, give --event-type purchase.")
        if self._findings.refunds or self._findings.undone:
            report.note(
                "Refunds and orders that do not count cancel the purchases that they match."
            )
        self._identities.finish(report)
        self._statuses.finish(report)
        return self._findings

    def _details(
        self, chunk: Chunk, units: F64, kept: F64, goods: Mask, kinds: pa.Array
    ) -> list[pa.Array]:
        """The columns after `id`. Purchases and refunds get a value from their price."""
        found = {name: self._detail(chunk, name) for name in _DETAILS}
        priced = not chunk.cells.keys().isdisjoint(amounts.PRICED_BY)
        if priced and (earning := means(kinds, PURCHASE, REFUND)).any():
            total = amounts.earned(chunk, partial(self._amount, chunk), units, goods & earning)
            total = (total * kept).round(VALUE_DIGITS)
            computed = pa.array(total, mask=~(earning & (total <= MAX_VALUE)))
            found["value"] = pc.coalesce(found["value"], computed)
        if "refund total" in chunk.cells and (paid_back := where(kinds, pays_back)).any():
            _, rows, counts = np.unique(chunk.lines, return_inverse=True, return_counts=True)
            total = self._amount(chunk, "refund total")
            total = pa.array(total, mask=~(paid_back & (counts[rows] == 1) & (total <= MAX_VALUE)))
            found["value"] = pc.coalesce(found["value"], total)
        return list(found.values())

    def _amount(self, chunk: Chunk, role: str) -> F64:
        """With NaN where there is none. Some write a discount or a refund as negative."""
        if role not in chunk.cells:
            return np.full(len(chunk), np.nan)
        unit = 100 if word(self._columns[role]).endswith("cents") else 1
        if "discount" in role or role == "refund total":
            unjudged = Chunk(chunk.lines, chunk.cells)
            found = pc.abs(numbers(unjudged, role, 0, np.inf, amounts.parse_discounts))
        else:
            found = self._detail(chunk, role)
        return np.asarray(np.asarray(found) / unit)

    def _detail(self, chunk: Chunk, field: str) -> pa.Array:
        """A column may have such a name by chance, so a cell that does not fit is only left out,
        unless the column was asked for or the file is in the API's own form.
        """
        kind = EVENT_SCHEMA.field(field).type if field in EVENT_SCHEMA.names else pa.float64()
        if field not in chunk.cells:
            return pa.nulls(len(chunk), kind)
        native = (
            self._reading.native and self._report.columns.get(field) == field in EVENT_SCHEMA.names
        )
        native &= field != "place"  # which may well be a town
        strict = field not in HINTS and (native or self._options.column(field))
        judged = chunk if strict else Chunk(chunk.lines, chunk.cells)
        if kind == pa.string():
            cells = values.text(judged, field, self._max_id_bytes)
            judged.refuse(chunk.misfits.get(field, judged.bad), field, NO_ID)
        elif field == "place":
            cells = numbers(judged, field, 0, MAX_PLACE)
            whole = truth(pc.and_(pc.equal(cells, pc.floor(cells)), pc.greater(cells, 0)))
            judged.refuse(present(cells) & ~whole, field, "is not a whole number from 1 on")
            cells = pc.if_else(whole & ~judged.bad, cells, None).cast(kind)
        else:
            cells = numbers(judged, field, 0, MAX_VALUE, parse_amounts)
        if not judged.bad.any():
            return cells
        if not strict:
            self._report.note(f"Some cells of {field} make no sense; their rows were kept without.")
        return pc.if_else(judged.bad, None, cells)

    def _ratings(self, chunk: Chunk, kinds: pa.Array) -> pa.Array:
        """A column of events' values holds a rating in those rows that are ratings."""
        if "event value" in chunk.cells and "rating" not in chunk.cells:
            rates = means(kinds.fill_null(self._default_type or VIEW), RATING)
            chunk.cells["rating"] = pc.if_else(rates, chunk.cells["event value"], None)
        return numbers(chunk, "rating", -MAX_RATING, MAX_RATING)

    def _types(self, chunk: Chunk) -> pa.Array:
        cells = values.text(chunk, "type", MAX_TYPE_BYTES)
        if self._exact_types:
            return cells
        return values.convert(chunk, "type", cells, self._rename, pa.string())

    def _rename(self, word: str) -> str:
        kind = type_in_file(word)
        if kind != word and len(self._renamed) < MAX_UNKNOWN_TYPES:
            self._renamed[word] = kind
        return kind

    def _resolve(
        self, chunk: Chunk, item: pa.Array, given: pa.Array, rating: pa.Array, over: pa.Array
    ) -> pa.Array:
        """`records.events.resolve_type`, for a column at a time."""
        if chunk.cells.keys().isdisjoint(("type", "rating", "over")) and (
            self._default_type not in (RATING, PREFER)
        ):
            return pa.repeat(self._default_type or VIEW, len(chunk))
        rated, compared = present(rating), present(over)
        implied = self._default_type or pc.if_else(rated, RATING, VIEW)
        kind = pc.coalesce(given, pc.if_else(compared, PREFER, implied))
        prefers = truth(pc.equal(kind, PREFER))
        chunk.refuse(compared & ~prefers, "over", "belongs to type 'prefer' only")
        chunk.refuse(compared & rated, "rating", "cannot go with 'over'; use two rows")
        chunk.refuse(truth(pc.equal(item, over)), "over", "is the row's own item")
        chunk.refuse(prefers & ~compared, "over", "is empty, but 'prefer' needs the item that lost")
        unrated = truth(pc.equal(kind, RATING)) & ~rated
        chunk.refuse(unrated, "rating", "is empty, but type 'rating' needs a number")
        return kind

    def _count_unknown(self, kinds: pa.Array) -> None:
        unknown, counts = self._report.unknown_types, kinds.value_counts()
        for kind, count in zip(*(part.to_pylist() for part in counts.flatten()), strict=True):
            if meaning(kind):
                continue
            if kind in unknown or len(unknown) < MAX_UNKNOWN_TYPES:
                unknown[kind] = unknown.get(kind, 0) + count
            else:
                self._unlisted += count


def _default_type(options: ReadOptions) -> str | None:
    if options.event_type and len(options.event_type.encode()) > MAX_TYPE_BYTES:
        raise BadFileError(f"--event-type is over {MAX_TYPE_BYTES} bytes long; shorten it")
    kind = options.event_type or None
    return kind.lower() if kind and kind.lower() in KNOWN_TYPES else kind
