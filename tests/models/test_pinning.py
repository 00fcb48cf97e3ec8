import gc
import weakref
from typing import Any, NamedTuple

import numpy as np

from freshrank.models.kernels.jit import kernel
from freshrank.models.kernels.pinning import pin


class Pair(NamedTuple):
    numbers: Any
    more: Any


@kernel
def paired(inner, numbers):
    return pin(Pair(numbers, inner))


@kernel
def summed(outer):
    return outer.numbers[0] + outer.more.numbers[1, 2] + outer.more.more


def test_a_pinned_tuple_keeps_its_arrays_for_as_long_as_it_lives():
    table, numbers = np.arange(12.0).reshape(3, 4), np.ones(1)
    alive = weakref.ref(table), weakref.ref(numbers)
    outer = paired(pin(Pair(table, 10)), numbers)
    del table, numbers
    gc.collect()
    assert summed(outer) == 1 + 6 + 10
    assert outer.numbers.tolist() == [1.0]
    assert all(array() is not None for array in alive)
    del outer
    assert all(array() is None for array in alive)
