"""One number for each order, however a file and history write it."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.checked import CheckedFile
from freshrank.files.importing.lookup import Lookup
from freshrank.store.records.batches import HASHED, ORDER_PREFIXES, hashed
from freshrank.store.records.columns import is_blank

# So many of a file's orders, those with the highest ids, can afterwards be named by either.
NEWEST_ORDERS = 20_000
_PREFIXES = "^" + "".join(f"(?:{re.escape(prefix)})?" for prefix in ORDER_PREFIXES)
_NO_PAIRS = pa.schema({"number": pa.string(), "id": pa.string()}).empty_table()


def _bare(baskets: Any) -> Any:
    """`order_number`, for a column."""
    if pc.any(pc.match_substring(baskets, "/")).as_py():
        return pc.replace_substring_regex(baskets, _PREFIXES, "")
    return pc.utf8_ltrim(baskets, "#")


class _ById:
    def __init__(self, numbers: Any, ids: Any) -> None:
        self._numbers, self._ids = numbers, Lookup(ids)

    def replaced(self, baskets: Any) -> Any:
        return pc.coalesce(self._numbers.take(self._ids.places(baskets)), baskets)


class OrderNumbers:
    def __init__(self, file: CheckedFile) -> None:
        self._file, both = file, pa.concat_tables([_NO_PAIRS, *file.findings.order_ids])
        both = pa.table({name: _bare(both[name]) for name in both.column_names})
        both = both.group_by(both.column_names).aggregate([])
        # An id that several orders have, as after a spreadsheet has rounded it, names none.
        counts = pa.chunked_array([*both["number"].chunks, *both["id"].chunks], pa.string())
        texts, counts = counts.value_counts().flatten()
        shared = texts.filter(pc.greater(counts, 1))
        self._pairs = both.filter(pc.invert(pc.or_(*(pc.is_in(c, shared) for c in both.columns))))

    def newest(self, size: int) -> Iterator[list[tuple[str, str]]]:
        """The number and the id of the newest orders that have both, some at a time."""
        pairs = self._pairs.append_column("length", pc.binary_length(self._pairs["id"]))
        pairs = pairs.sort_by([("length", "descending"), ("id", "descending")])[:NEWEST_ORDERS]
        for some in pairs.to_batches(size):
            yield list(zip(some["number"].to_pylist(), some["id"].to_pylist(), strict=True))

    @cached_property
    def _by_id(self) -> _ById:
        return _ById(self._pairs["number"].combine_chunks(), self._pairs["id"])

    @cached_property
    def _by_hash(self) -> _ById:
        findings = self._file.findings
        batches = (*findings.undone, *findings.refunds)
        parts = [pc.unique(rows["basket"]) for rows in (*batches, *self._file.as_written())]
        names = pa.chunked_array([*parts, *self._pairs["id"].chunks], pa.string())
        names = _bare(pc.unique(names).drop_null())
        return _ById(names, pa.array(map(hashed, names.to_pylist()), pa.string()))

    def of(self, baskets: Any) -> Any:
        if is_blank(baskets):
            return baskets
        if pc.any(pc.starts_with(baskets := _bare(baskets), HASHED)).as_py():
            baskets = self._by_hash.replaced(baskets)
        return self._by_id.replaced(baskets) if len(self._pairs) else baskets
