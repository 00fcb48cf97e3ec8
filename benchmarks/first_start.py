"""From a fresh clone to a demo that answers, beside the first release. Nothing is cached."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.common import hardware, report
from tests.harness import Service
from tests.needs import ROOT
from tests.upgrade.release import COMMIT

VERSIONS = {"Freshrank": "HEAD", "The first release": COMMIT}
STEPS = "Cloning and installing", "From the first start until ready", "Both"
ROUNDS = 2


def first_start(commit: str, folder: Path) -> tuple[float, float, float]:
    """The seconds that each of `STEPS` takes. Together they are what `make run` does."""
    clone, started = folder / "clone", time.perf_counter()
    fresh = {"XDG_CACHE_HOME": str(folder / "cache"), "NUMBA_CACHE_DIR": "", "PYTHONPATH": ""}
    subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, clone], check=True)
    for command in (["git", "checkout", "--quiet", commit], ["make", "--silent", "install"]):
        subprocess.run(command, cwd=clone, env=os.environ | fresh, check=True)
    installed, program = time.perf_counter(), [clone / ".venv" / "bin" / "freshrank"]
    with Service(folder / "data", "--demo", command=program, cwd=clone, env=fresh) as service:
        assert service.recommend(user="sci-fi-fan-1")
        ready = time.perf_counter()
    return installed - started, ready - installed, ready - started


if __name__ == "__main__":
    print(hardware())
    runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in VERSIONS}
    for _ in range(ROUNDS):
        for name, commit in VERSIONS.items():
            with tempfile.TemporaryDirectory() as scratch:
                runs[name].append(first_start(commit, Path(scratch)))
    for n, step in enumerate(STEPS):
        report(step, {name: [run[n] for run in times] for name, times in runs.items()})
