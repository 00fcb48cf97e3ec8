"""The texts among items' attributes, in bulk."""

import numpy as np

from freshrank.models.arrays import I32, I64, U8
from freshrank.models.kernels.jit import as_int, kernel
from freshrank.store.live.cells import CODE, KIND, LIST, TEXT, cell_of, element, list_length
from freshrank.store.live.ids import IdTable
from freshrank.store.live.rules import COLUMNS, Attributes
from freshrank.store.live.state import State
from freshrank.store.records.texts import Texts


@kernel
def _texts(attributes: Attributes, values: IdTable, items: I32) -> tuple[I32, I64, U8]:
    found = [(0, 0)][:0]
    for n in range(len(items)):
        for column in range(attributes.header[COLUMNS]):
            cell = cell_of(attributes, column, as_int(items[n]))
            if cell & KIND == TEXT:
                found.append((n, cell & CODE))
            for place in range(list_length(values, cell) if cell & KIND == LIST else 0):
                found.append((n, element(values, cell, place) & CODE))
    owners, offsets = np.empty(len(found), np.int32), np.zeros(len(found) + 1, np.int64)
    for n in range(len(found)):
        owners[n], code = found[n]
        offsets[n + 1] = offsets[n] + values.offsets[code + 1] - values.offsets[code]
    data = np.empty(offsets[-1], np.uint8)
    for n in range(len(found)):
        for place in range(offsets[n + 1] - offsets[n]):
            data[offsets[n] + place] = values.text[values.offsets[found[n][1]] + place]
    return owners, offsets, data


def attribute_texts(state: State, rows: I32) -> tuple[I32, Texts]:
    """Every text that these items hold, alone or in a list, after its item's place in `rows`."""
    owners, offsets, data = _texts(state.attributes, state.value_ids.table, rows)
    return owners, Texts(offsets, data)
