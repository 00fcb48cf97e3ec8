"""Compiling kernels with Numba, and caching them where edits cannot leave them stale.

Numba's own cache checks only the file that defines a function, so it misses a change to a
callee in another file. Here a module's cache folder is named after its source together with
the source of every module of ours that it imports, directly or not.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).resolve().parent.parent
_IMPORT = re.compile(rb"^from ((?:models|store|workers)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@functools.cache
def cache_root() -> Path:
    """The folder of compiled kernels: NUMBA_CACHE_DIR, the user's cache, or a temporary one."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "freshrank"
        root.mkdir(parents=True, exist_ok=True)
        if os.access(root, os.W_OK):
            return root
    except (OSError, RuntimeError):
        pass
    os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="freshrank-kernels-")
    return Path(os.environ["NUMBA_CACHE_DIR"])


@functools.cache
def _source(module: str) -> bytes:
    base = _ROOT.joinpath(*module.split("."))
    paths = (base.with_suffix(".py"), base / "__init__.py")
    return next((path.read_bytes() for path in paths if path.is_file()), b"")


@functools.cache
def fingerprint(*modules: str) -> str:
    """A digest of these modules and of all of ours that they import."""
    found: set[str] = set()
    pending = [*modules, __name__]
    while pending:
        name = pending.pop()
        if name in found or not _source(name):
            continue
        found.add(name)
        for package, members in _IMPORT.findall(_source(name)):
            pending.append(package.decode())
            pending += [f"{package.decode()}.{m}" for m in re.findall(r"\w+", members.decode())]
    digest = hashlib.sha256(f"{numba.__version__} {_ROOT}".encode())
    for name in sorted(found):
        digest.update(_source(name))
    return digest.hexdigest()[:16]


def _compile(function: Function, **options: Any) -> Function:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_root() / fingerprint(function.__module__))
    try:
        compiler = numba.njit(
            cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", **options
        )
        dispatcher = compiler(function)
    finally:
        numba.config.CACHE_DIR = previous
    if cache := getattr(dispatcher, "_cache", None):
        cache.save_overload = functools.partial(_save, cache.save_overload)
    return cast(Function, dispatcher)


def _save(save: Callable[..., None], *arguments: Any) -> None:
    """Cache one kernel. Two processes that saved at once could cross its index and its data."""
    with contextlib.suppress(OSError), (cache_root() / "lock").open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        save(*arguments)


def kernel(function: Function) -> Function:
    """Compile a serial function that releases the GIL. `models.threads` runs many at once."""
    return _compile(function)


def inline(function: Function) -> Function:
    """Compile a small helper that is always inlined into the kernels that call it."""
    return _compile(function, forceinline=True)


def borrowing(compiled: Function) -> Function:
    """Drop reference counts from a kernel that makes no array. They dominate short loops."""
    cast(Any, compiled).targetoptions["_nrt"] = False
    return compiled


def intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """A function for kernels that is written in LLVM's own instructions."""
    return cast(Callable[..., Any], numba.extending.intrinsic(typer))


# A kernel is compiled anew for each integer width, and for each constant that it is called with.
# Passing such arguments through these keeps it to one version.
as_int = cast(Callable[[Any], int], np.int64)
as_bool = cast(Callable[[Any], bool], np.bool_)
