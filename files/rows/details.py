"""The fields that an event can do without: value, basket and via."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import values
from freshrank.files.cells.table import NO_ID, Chunk, Mask
from freshrank.files.options import ReadOptions
from freshrank.files.report import Report
from freshrank.store.records.events import EVENT_SCHEMA, HINTS, MAX_VALUE
from freshrank.store.records.tracking import VALUE_DIGITS

_DETAILS = EVENT_SCHEMA.names[EVENT_SCHEMA.names.index("id") + 1 :]


class Details:
    """A column may have such a name by chance, so a cell that does not fit is only left out,
    unless the column was asked for or the file is in the API's own form.
    """

    def __init__(
        self, options: ReadOptions, max_id_bytes: int, report: Report, *, native: bool
    ) -> None:
        self._options, self._max_id_bytes = options, max_id_bytes
        self._report, self._native = report, native

    def read(self, chunk: Chunk, quantity: pa.Array, earning: Mask | None) -> list[pa.Array]:
        """The columns after `id`. Rows that are `earning` get a value from their price."""
        found = {name: self._column(chunk, name) for name in _DETAILS}
        if earning is not None and earning.any():
            price, discount = (self._column(chunk, name) for name in ("price", "discount"))
            total = np.asarray(price) * np.abs(np.asarray(quantity.fill_null(1)))
            total = (total - np.asarray(discount.fill_null(0))).clip(0).round(VALUE_DIGITS)
            computed = pa.array(total, mask=~(earning & (total <= MAX_VALUE)))
            found["value"] = pc.coalesce(found["value"], computed)
        return list(found.values())

    def _column(self, chunk: Chunk, field: str) -> pa.Array:
        kind = EVENT_SCHEMA.field(field).type if field in EVENT_SCHEMA.names else pa.float64()
        if field not in chunk.cells:
            return pa.nulls(len(chunk), kind)
        native = self._native and self._report.columns[field] == field in EVENT_SCHEMA.names
        strict = field not in HINTS and (native or self._options.column(field))
        judged = chunk if strict else Chunk(chunk.lines, chunk.cells)
        if kind == pa.string():
            cells = values.text(judged, field, self._max_id_bytes)
            judged.refuse(chunk.misfits.get(field, judged.bad), field, NO_ID)
        else:
            cells = values.numbers(judged, field, 0, MAX_VALUE, values.parse_amount)
        if not judged.bad.any():
            return cells
        if not strict:
            self._report.note(f"Some cells of {field} make no sense; their rows were kept without.")
        return pc.if_else(judged.bad, None, cells)
