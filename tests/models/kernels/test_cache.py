"""Which compiled code is found, on made-up processors."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import llvmlite
import numba
import pytest

from freshrank.models.errors import InvalidInputError
from freshrank.models.kernels import cache
from freshrank.models.kernels.processors import KINDS
from freshrank.serve import compiled

OLD = "+sse2,+sse4.2,-avx2"
AVX2 = (
    "+sse2,+sse4.2,+ssse3,+popcnt,+cx16,+sahf,+avx,+avx2,+fma,+bmi,+bmi2,+f16c,+movbe,+lzcnt,+xsave"
)
AVX512 = f"{AVX2},+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl"
NO_VNNI, VNNI = f"{AVX512},-avx512vnni", f"{AVX512},+avx512vnni"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Makes this look like a new process, on a processor with these features."""

    def forget():
        for remembered in (cache.cache_root, cache.own_folder, cache._shipped_folders):
            remembered.cache_clear()

    def start(features, cpu="some", system="x86_64-linux", root=tmp_path / "not" / "yet"):
        monkeypatch.setattr(cache, "target", lambda: (system, cpu, features))
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(root))
        forget()

    monkeypatch.setattr(cache, "SHIPPED", tmp_path / "shipped")
    monkeypatch.setattr(numba.config, "CPU_NAME", None)
    monkeypatch.delenv("FRESHRANK_KERNELS", raising=False)
    yield start
    forget()


def ship(start, *names):
    for name in names:
        start(KINDS[name].features, KINDS[name].cpu, root=cache.SHIPPED)
        cache.fetch("kernel", name.encode)


@pytest.mark.parametrize(
    ("shipped", "features", "found"),
    [
        (KINDS, VNNI, b"avx512"),
        (KINDS, NO_VNNI, b"avx2"),
        (KINDS, OLD, b"generic"),
        (KINDS, "", b"generic"),
        (["avx2", "generic"], VNNI, b"avx2"),
        (["avx512", "avx2"], OLD, None),
    ],
)
def test_the_best_shipped_kind_that_can_run_is_taken(start, shipped, features, found):
    ship(start, *shipped)
    start(features)
    assert cache.find("kernel") == found


@pytest.mark.parametrize(
    ("chosen", "features", "found"),
    [("generic", VNNI, b"generic"), ("native", VNNI, None), ("avx512", AVX2, None)],
)
def test_a_kind_can_be_chosen(start, monkeypatch, chosen, features, found):
    ship(start, *KINDS)
    monkeypatch.setenv("FRESHRANK_KERNELS", chosen)
    start(features)
    assert cache.find("kernel") == found


@pytest.mark.parametrize(
    ("chosen", "message"), [("avx512", "cannot run avx512"), ("fast", "KERNELS must be")]
)
def test_a_bad_choice_stops_the_start(start, monkeypatch, chosen, message):
    monkeypatch.setenv("FRESHRANK_KERNELS", chosen)
    start(AVX2)
    with pytest.raises(InvalidInputError, match=message):
        compiled.start(spawn=None)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (numba, "__version__", "0.0"),
        (llvmlite, "__version__", "0.0"),
        (sys.implementation, "cache_tag", "cpython-399"),
        (numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK),
    ],
)
def test_code_of_another_compiler_is_never_found(start, monkeypatch, owner, name, value):
    start(VNNI)
    cache.fetch("kernel", lambda: b"native")
    ship(start, *KINDS)
    monkeypatch.setattr(owner, name, value)
    start(VNNI)
    assert cache.find("kernel") is None


def test_code_of_another_system_or_processor_is_never_found(start):
    start(VNNI)
    cache.fetch("own", lambda: b"native")
    ship(start, "generic")
    start(NO_VNNI)
    assert cache.find("own") is None
    start("", system="aarch64-linux")
    assert cache.find("kernel") is None


def test_a_damaged_file_is_made_again(start):
    start(OLD)
    cache.fetch("kernel", lambda: b"first")
    (path,) = cache.own_folder().iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert cache.fetch("kernel", lambda: b"second") == cache.find("kernel") == b"second"


def test_one_makes_a_kernel_while_others_wait_or_move_on(start):
    start(OLD)
    begun, may_end = threading.Event(), threading.Event()

    def slowly():
        begun.set()
        may_end.wait()
        return b"first"

    with ThreadPoolExecutor() as pool:
        pool.submit(cache.fetch, "kernel", slowly)
        begun.wait()
        second = pool.submit(cache.fetch, "kernel", lambda: b"second")
        third = pool.submit(cache.fetch, "kernel", lambda: b"third", wait=False).exception()
        may_end.set()
    assert isinstance(third, BlockingIOError)
    assert second.result() == b"first"
