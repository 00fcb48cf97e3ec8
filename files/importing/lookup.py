"""Finding batch after batch of texts among the same others.

Arrow's `index_in` and `is_in` hash those others again for each batch. Where they grow with the
file, as its orders do, the time would grow with the square of its length.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import Mask, present
from freshrank.store.live.ids import Dictionary, Ids
from freshrank.store.records.texts import Texts


class Lookup:
    """A null is never found."""

    def __init__(self, texts: Any) -> None:
        self._texts = texts

    @cached_property
    def _table(self) -> tuple[Ids, Any]:
        """The distinct texts, and the first place of each."""
        known = Dictionary()
        rows = known.intern(Texts.of_column(self._texts.drop_null()))
        firsts = np.unique(rows, return_index=True)[1]
        return known.ids, pa.array(np.flatnonzero(present(self._texts))[firsts])

    def places(self, column: Any) -> Any:
        """Where each of these first stands among the texts, or null."""
        if len(self._texts) < len(column):  # Arrow is then the quicker
            return pc.index_in(column, self._texts, skip_nulls=True)
        ids, places = self._table
        rows = ids.find(Texts.of_column(column))
        return places.take(pa.array(rows, mask=(rows < 0) | ~present(column)))

    def holds(self, column: Any) -> Mask:
        return present(self.places(column))
