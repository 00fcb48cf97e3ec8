"""Columns of long tables, in little memory.

A column of texts may be coded: a dictionary, and a number for each row. One that holds nothing may
have Arrow's null type, which takes no memory at all.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.models.arrays import I32, Array

_ROWS_AT_ONCE = 1 << 20


def is_blank(column: Any) -> bool:
    return bool(column.null_count == len(column))


def constant(value: Any, count: int, dtype: Any) -> Array:
    """A read-only array that takes no memory."""
    return np.broadcast_to(np.array(value, dtype), count)


def numbers(column: Any, missing: Any, dtype: Any) -> Array:
    """A column of numbers, with `missing` for its nulls. It may be read-only."""
    if is_blank(column):
        return constant(missing, len(column), dtype)
    filled = column.fill_null(missing) if column.null_count else column
    return np.asarray(filled.to_numpy(), dtype)


class Coded(NamedTuple):
    """A column of texts. `used` gives the places in `texts` that occur, by first occurrence."""

    texts: Any
    used: I32
    places: Any  # an Arrow array, with the column's nulls

    @classmethod
    def of(cls, column: Any) -> "Coded":
        if is_blank(column):
            return cls(pa.array([], pa.string()), np.zeros(0, np.int32), pa.nulls(len(column)))
        if was_coded := pa.types.is_dictionary(column.type):
            coded = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        else:
            coded = pc.dictionary_encode(column).combine_chunks()
        used = np.arange(len(coded.dictionary), dtype=np.int32)
        if was_coded:
            used = pc.unique(coded.indices).drop_null().to_numpy()
        return cls(coded.dictionary, used, coded.indices)

    def distinct(self) -> Any:
        return self.texts.take(self.used)

    def spread(self, values: Array, missing: Any) -> Array:
        """Each row's value, given one for each of the `distinct` texts. It may be read-only."""
        count = len(self.places)
        if not len(values) or (len(values) == 1 and not self.places.null_count):
            return constant(values[0] if len(values) else missing, count, values.dtype)
        lookup = np.full(len(self.texts) + 1, missing, values.dtype)
        lookup[self.used] = values
        result = np.empty(count, values.dtype)
        for start in range(0, count, _ROWS_AT_ONCE):
            places = self.places[start : start + _ROWS_AT_ONCE].fill_null(-1).to_numpy()
            result[start : start + _ROWS_AT_ONCE] = lookup[places]
        return result


def coded_column(places: I32, texts: Any) -> Any:
    """A column that shares the memory of `places`, in which a negative one stands for null."""
    if places.max(initial=-1) < 0:
        return pa.nulls(len(places))
    mask = places < 0 if places.min() < 0 else None
    return pa.DictionaryArray.from_arrays(pa.array(places, mask=mask), texts, safe=False)


def last_texts(columns: Iterable[Any], count: int) -> Any:
    """The last so many texts in a run of columns."""
    kept = pa.array([], pa.string())
    for column in columns:
        if not is_blank(column):
            texts = column.drop_null()
            kept = pa.concat_arrays([kept, *getattr(texts, "chunks", [texts])])[-count:]
    return kept
