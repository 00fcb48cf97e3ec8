"""Compiling kernels with Numba, and caching them where edits cannot leave them stale.

Numba's own cache checks only the file that defines a function, so it misses a change to a
callee in another file. Here a module's cache folder is named after its source together with
the source of every module of ours that it imports, directly or not.
"""

import ast
import contextlib
import fcntl
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from numba.core import cgutils
from numba.core.caching import UserProvidedCacheLocator

from freshrank.models.kernels.linking import LinkOnly, bar_python

Function = TypeVar("Function", bound=Callable[..., Any])

_HOME = Path(__file__).parents[3]  # the folder that holds the package
_IMPORT = re.compile(
    r"^[ \t]*((?:from[ \t]+[\w.]+[ \t]+)?import[ \t]+(?:\([^)]*\)|.*))", re.MULTILINE
)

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
def _source(module: str) -> tuple[str, str]:
    """A module's text, if it is one of ours, and the package that its relative imports start at."""
    base = _HOME.joinpath(*module.split("."))
    if module.startswith("freshrank"):
        if (path := base.with_suffix(".py")).is_file():
            return path.read_text("utf-8"), module.rpartition(".")[0]
        if (path := base / "__init__.py").is_file():
            return path.read_text("utf-8"), module
    return "", ""


@functools.cache
def imports(source: str, package: str) -> list[str]:
    """Every name that this source imports and that may be a module.

    Parsing whole files would add a second to each start, so only import statements are parsed.
    """
    names = []
    for text in _IMPORT.findall(source):
        with contextlib.suppress(SyntaxError):  # a line of prose
            match ast.parse(text).body[0]:
                case ast.Import(names=aliases):
                    names += [alias.name for alias in aliases]
                case ast.ImportFrom(module, aliases, level):
                    parent = resolve_name("." * level + (module or ""), package)
                    names += [parent, *(f"{parent}.{alias.name}" for alias in aliases)]
    return names


@functools.cache
def fingerprint(*modules: str) -> str:
    """A digest of these modules and of all of ours that they import."""
    found: set[str] = set()
    pending = [*modules, __name__]
    while pending:
        if (name := pending.pop()) not in found and _source(name)[0]:
            found.add(name)
            pending += imports(*_source(name))
    sources = [numba.__version__, *(_source(name)[0] for name in sorted(found))]
    return hashlib.sha256("\0".join(sources).encode()).hexdigest()[:16]


class Locator(UserProvidedCacheLocator):  # type: ignore[misc]
    """Tells Numba where a kernel is cached. Where the package is installed plays no part."""

    @classmethod
    def from_function(cls, function: Any, file: str) -> "Locator":
        locator = cls(function, file)
        locator.module = function.__module__
        return locator

    def get_cache_path(self) -> str:
        return str(cache_root() / fingerprint(self.module))


def _compile(function: Function, **options: Any) -> Function:
    previous = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
    usual = {"cache": True, "nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    options = usual | options
    try:
        dispatcher = numba.njit(fastmath=_FAST_MATH, **options)(function)
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = previous
    if options["cache"] and (cache := getattr(dispatcher, "_cache", None)):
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


def brief(function: Function) -> Function:
    """A kernel that keeps the GIL, since getting it back would take longer than its work."""
    return _compile(function, nogil=False)


def inline(function: Function) -> Function:
    """A small kernel that is always inlined into those that call it, and that Python calls too."""
    return _compile(function, forceinline=True)


def inner(function: Function, **options: Any) -> Function:
    """A kernel that only kernels can call. It compiles much sooner, and is cached within them."""
    options |= {"cache": False, "no_cpython_wrapper": True, "pipeline_class": LinkOnly}
    bar_python(compiled := _compile(function, **options))
    return compiled


def helper(function: Function) -> Function:
    """An `inner` kernel that is always inlined, and makes no array."""
    return borrowing(inner(function, forceinline=True))


def borrowing(compiled: Function) -> Function:
    """Drop reference counts from a kernel that makes no array. They dominate short loops."""
    cast(Any, compiled).targetoptions["_nrt"] = False
    return compiled


def strict(compiled: Function) -> Function:
    """Have a kernel round every step as Python would, where a tie must stay a tie."""
    cast(Any, compiled).targetoptions["fastmath"] = False
    return compiled


def intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """A function for kernels that is written in LLVM's own instructions."""
    return cast(Callable[..., Any], numba.extending.intrinsic(typer))


def switch(kernels: Sequence[Callable[..., float]]) -> Callable[[int, Any, Any], None]:
    """For use in kernels: `fill(k, given, out)` sets each `out[n]` to `kernels[k](given, n)`."""

    @intrinsic
    def fill(typing: Any, number: Any, given: Any, out: Any) -> Any:
        kinds = [numba.typeof(function) for function in kernels]
        calls = [kind.get_call_type(typing, (given, numba.intp), {}) for kind in kinds]

        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            target = context.make_array(out)(context, builder, args[2])
            for k, (kind, call) in enumerate(zip(kinds, calls, strict=True)):
                chosen = builder.icmp_signed("==", args[0], args[0].type(k))
                with builder.if_then(chosen), cgutils.for_range(builder, target.nitems) as loop:
                    value = context.get_function(kind, call)(builder, (args[1], loop.index))
                    value = context.cast(builder, value, call.return_type, out.dtype)
                    builder.store(value, builder.gep(target.data, [loop.index]))

        return numba.types.void(number, given, out), build

    return fill


# A kernel is compiled anew for each integer width, and for each constant that it is called with.
# Passing such arguments through these keeps it to one version.
as_int = cast(Callable[[Any], int], np.int64)
as_bool = cast(Callable[[Any], bool], np.bool_)
