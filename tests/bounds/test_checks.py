"""NUMBA_BOUNDSCHECK=1 really does check, in every kind of kernel."""

import os
import subprocess
import sys

import numpy as np
import pytest

from freshrank.models.kernels.jit import borrowing, helper, inline, inner, kernel
from freshrank.models.kernels.vectors import address
from freshrank.models.online.atomics import load

pytestmark = pytest.mark.skipif(
    os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="set NUMBA_BOUNDSCHECK=1, as make test does"
)


def element(array, index):
    return array[index]


READERS = {
    "kernel": kernel(element),
    "inline": inline(element),
    "inner": inner(element),
    "helper": helper(element),
    "borrowing kernel": borrowing(kernel(element)),
    "borrowing inner": borrowing(inner(element)),
    "atomic": load,
    "pointer": helper(lambda array, index: address(array, index + 1)[-1]),
}


@pytest.mark.parametrize("name", READERS)
def test_a_stray_index_raises(name):
    read, array = READERS[name], np.arange(10)[:4]
    caller = kernel(lambda array, index: read(array, index))
    assert caller(array, 3) == 3
    with pytest.raises(IndexError):
        caller(array, 4)


def test_the_cache_keeps_checked_and_unchecked_code_apart():
    script = (
        "import numpy as np; from freshrank.models.newton import dot;"
        "print(dot(np.ones(2), np.ones(2)[:1]))"
    )

    def run(checked):
        env = os.environ | {"NUMBA_BOUNDSCHECK": checked}
        return subprocess.run([sys.executable, "-c", script], env=env, capture_output=True)

    assert run("0").stdout == b"2.0\n"
    assert b"IndexError" in run("1").stderr
