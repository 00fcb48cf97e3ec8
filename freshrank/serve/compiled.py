"""Compiling the kernels once for this code and this processor, in processes that then end."""

import contextlib
import hashlib
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

log = logging.getLogger(__name__)

_WARM = "freshrank.serve.warm"


def _marker() -> Path:
    """A file that exists once every kernel is in the cache."""
    from llvmlite import binding

    from freshrank.models.kernels.jit import cache_root, fingerprint

    target = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None and target != "generic":
        features = binding.get_host_cpu_features().flatten()
    code = fingerprint(_WARM, "freshrank.workers.trainer.loop")
    digest = hashlib.sha256(f"{code} {target} {features} {sys.version}".encode()).hexdigest()
    return cache_root() / f"compiled-{digest[:16]}"


def ensure(stopped: Callable[[], bool] = lambda: False) -> bool:
    """Whether the kernels are compiled. They are, unless that failed or was `stopped`."""
    if (marker := _marker()).exists():
        return True
    log.info("first start: compiling kernels takes a minute or so; later starts reuse them")
    compilers = [
        subprocess.Popen([sys.executable, "-P", "-m", _WARM, part], process_group=0)
        for part in ("reading", "writing")
    ]
    try:
        while None in [compiler.poll() for compiler in compilers] and not stopped():
            time.sleep(0.05)
    finally:
        for compiler in compilers:
            compiler.kill()
    if any([compiler.wait() for compiler in compilers]):  # noqa: C419
        return False
    with contextlib.suppress(OSError):
        marker.touch()
    return True
