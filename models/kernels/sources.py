"""Digests of source, which name compiled code so that no edit can leave it stale.

A kernel depends on the functions and constants that its module imports, directly or not.
"""

import functools
import hashlib
import re
from importlib.util import resolve_name
from pathlib import Path

_HOME = Path(__file__).parents[3]  # the folder that holds the package
# Parsing whole files would add a second to each start.
_IMPORT = re.compile(
    r"\n *(?:from ([\w.]+) )?import (\([^)]*\)|[\w.*]+(?:(?: as |, )[\w.]+)*(?= *(?:#|$)))",
    re.MULTILINE,
)


def digest(*parts: object) -> str:
    return hashlib.sha256("\0".join(map(str, parts)).encode()).hexdigest()[:16]


def imports(source: str, package: str) -> list[str]:
    """Every name that this source imports and that may be a module."""
    names: list[str] = []
    for parent, listed in _IMPORT.findall(f"\n{source}"):
        words = re.findall(r"[\w.]+", listed)
        parent = parent and resolve_name(parent, package)
        names += [parent, *(f"{parent}.{word}" for word in words)] if parent else words
    return names


@functools.cache
def _read(module: str) -> tuple[str, list[str]]:
    """The digest of a module's own text, and what it imports. Nothing, if it is not ours."""
    base, package = f"{_HOME}/{module.replace('.', '/')}", module.rpartition(".")[0]
    if module.partition(".")[0] == "freshrank":
        for path, home in ((f"{base}.py", package), (f"{base}/__init__.py", module)):
            if Path(path).is_file():
                return digest(source := Path(path).read_text("utf-8")), imports(source, home)
    return "", []


@functools.cache
def fingerprint(*modules: str) -> str:
    """A digest of these modules and of all of ours that they import."""
    found, pending = set[str](), set(modules)
    while pending:
        found |= pending
        pending = {name for module in pending for name in _read(module)[1]} - found
    return digest(*sorted({_read(name)[0] for name in found}))
