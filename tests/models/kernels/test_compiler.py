"""What we change in Numba's compiler must not change what a kernel does."""

import gc
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from freshrank.models.kernels.jit import helper, inner, kernel


class Both(NamedTuple):
    left: object
    right: object


@helper
def _twice(number):
    return 2 * number


@inner
def _pick(both, which):
    chosen = both.left[1:]
    if which == 1:
        chosen = both.right[1:]
    if which == 2:
        chosen = np.full(2, 7.0)
    return chosen[:1]


@kernel
def picked(both, which):
    left, _ = both
    for _ in range(3):
        view = _pick(both, which)
    return view, left[np.zeros(1, np.int64)], _twice(np.int32(1)) + _twice(2) + _twice(which)


@pytest.mark.parametrize(("which", "expected"), [(0, 2.0), (1, 4.0), (2, 7.0)])
def test_views_of_arguments_keep_their_arrays_alive_and_no_longer(which, expected):
    both = Both(np.array([1.0, 2.0]), np.array([3.0, 4.0]))
    before = list(map(sys.getrefcount, both))
    view, copy, number = picked(both, which)
    held = [now - then for now, then in zip(map(sys.getrefcount, both), before, strict=True)]
    assert (view.tolist(), copy.tolist(), number) == ([expected], [1.0], 6 + 2 * which)
    assert [count > 0 for count in held] == [which == 0, which == 1]
    del view, copy
    gc.collect()
    assert list(map(sys.getrefcount, both)) == before


def test_a_helper_is_compiled_once_for_all_integers_and_python_cannot_call_it():
    picked(Both(np.zeros(2), np.zeros(2)), 0)
    assert len(_twice.overloads) == 1
    with pytest.raises(TypeError, match="only kernels can call _twice"):
        _twice(1)


def test_a_programs_own_numba_functions_compile_before_and_after_ours():
    def zeros(count):
        return np.zeros(max(count, 1), np.int16).sum() + count**count

    assert [jit(zeros)(3) for jit in (kernel, numba.njit, kernel)] == [27] * 3
