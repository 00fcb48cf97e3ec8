"""Finding batch after batch of texts among the same others.

Arrow's `index_in` and `is_in` hash those others again for each batch. Where they grow with the
file, as its orders do, the time would grow with the square of its length.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from freshrank.files.cells.table import Mask, present
from freshrank.store.live.ids import Dictionary
from freshrank.store.records.texts import Texts


class Lookup:
    """A null is never found."""

    def __init__(self, texts: Any) -> None:
        self._known = Dictionary()
        rows = self._known.intern(Texts.of_column(texts.drop_null()))
        firsts = np.unique(rows, return_index=True)[1]
        self._places = pa.array(np.flatnonzero(present(texts))[firsts])

    def places(self, column: Any) -> Any:
        """Where each of these first stands among the texts, or null."""
        rows = self._known.ids.find(Texts.of_column(column))
        return self._places.take(pa.array(rows, mask=(rows < 0) | ~present(column)))

    def holds(self, column: Any) -> Mask:
        return present(self.places(column))
