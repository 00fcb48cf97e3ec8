"""Where compiled kernels are kept: in the package, if it was shipped with some, or in a cache.

Each kernel is one file. Its folder is named after all that the machine code is good for, so code
that does not fit is never found.
"""

import contextlib
import fcntl
import functools
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import llvmlite
import numba
from numba.core.registry import cpu_target

from freshrank.models.kernels import processors
from freshrank.models.kernels.sources import digest

SHIPPED = Path(__file__).with_name("shipped")


@functools.cache
def cache_root() -> Path:
    """The folder of compiled kernels: NUMBA_CACHE_DIR, the user's cache, or a temporary one."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    with contextlib.suppress(OSError, RuntimeError):
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "freshrank"
        root.mkdir(parents=True, exist_ok=True)
        if os.access(root, os.W_OK):
            return root
    os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="freshrank-kernels-")
    return Path(os.environ["NUMBA_CACHE_DIR"])


def target() -> tuple[str, str, str]:
    """The system, the processor and its features, for which Numba compiles in this process."""
    system, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    return system, cpu, features


def _folder_name(cpu: str, features: str) -> str:
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    options = bool(numba.config.BOUNDSCHECK), numba.config.OPT
    return f"{cpu}-{digest(*versions, *options, target()[0], features)}"


@functools.cache
def own_folder() -> Path:
    return cache_root() / _folder_name(*target()[1:])


@functools.cache
def _shipped_folders() -> list[Path]:
    """None, if Numba was told which processor to compile for."""
    kinds = [] if numba.config.CPU_NAME else processors.usable(target()[2])
    folders = (SHIPPED / _folder_name(kind.cpu, kind.features) for kind in kinds)
    return list(filter(Path.is_dir, folders))


def _read(folder: Path, name: str) -> bytes | None:
    with contextlib.suppress(OSError, zlib.error):
        return zlib.decompress((folder / name).read_bytes())
    return None


def find(name: str) -> bytes | None:
    """What is kept under a name, unless it is damaged."""
    for folder in _shipped_folders():
        if (data := _read(folder, name)) is not None:
            return data
    return _read(own_folder(), name)


@contextlib.contextmanager
def _alone(name: str, wait: bool) -> Iterator[Path]:
    """Lock a name against other processes. The lock's file is where to draft its content."""
    own_folder().mkdir(parents=True, exist_ok=True)
    with (draft := own_folder() / f"{name}.draft").open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield draft


def fetch(name: str, make: Callable[[], bytes], wait: bool = True) -> bytes:
    """What is kept under a name. If nothing is, one process makes it while the others wait.

    Without `wait` they get a BlockingIOError. Other OSErrors mean that it cannot be kept.
    """
    if (data := find(name)) is None:
        with _alone(name, wait) as draft:
            if (data := find(name)) is None:
                draft.write_bytes(zlib.compress(data := make()))
                draft.replace(own_folder() / name)
            else:
                draft.unlink(missing_ok=True)
    return data
