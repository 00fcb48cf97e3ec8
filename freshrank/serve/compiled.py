"""Knowing whether the kernels are compiled for this code and this processor."""

import hashlib
import os
import sys
from pathlib import Path

PARTS = ("reading", "writing")


def marker() -> Path:
    """A file that exists once every kernel is in the cache."""
    from llvmlite import binding

    from models.jit import cache_root, fingerprint

    target = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_features().flatten()
    code = fingerprint("freshrank.serve.warm", "workers.tuning")
    digest = hashlib.sha256(f"{code} {target} {sys.version}".encode()).hexdigest()[:16]
    return cache_root() / f"compiled-{digest}"
