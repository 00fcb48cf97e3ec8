"""From an empty cache to the demo's first list: from source, and from `make dist`'s wheel.

Each is installed outside the checkout, as the last release is, and borrows this environment's
libraries. The wheel in dist/ is used if there is one, so run `make dist` again after an edit.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import hardware, report
from tests.harness import Service
from tests.needs import ROOT
from tests.upgrade.release import COMMIT

WHEEL_ROUNDS = 5


def install(what: str | Path, site: Path) -> Path:
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, what]
    subprocess.run(pip, check=True, capture_output=True)
    return site


def wheel(scratch: Path) -> Path:
    """The one in dist/, or else one with kernels for this kind of processor only."""
    if not (folder := ROOT / "dist").exists():
        from freshrank.models.kernels import cache, processors

        best = next(n for n, kind in processors.KINDS.items() if kind.runs_on(cache.target()[2]))
        command = [ROOT / "scripts" / "dist.sh", folder := scratch / "dist", best]
        subprocess.run(command, env=os.environ | {"PYTHON": sys.executable}, check=True)
    return next(folder.glob("*.whl"))


def first_list(site: Path) -> float:
    """Seconds from the command to a personal list, with a new data folder and a new cache."""
    with tempfile.TemporaryDirectory() as folder:
        env = {"PYTHONPATH": str(site), "XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": ""}
        command, started = [sys.executable, "-P", "-m", "freshrank"], time.perf_counter()
        with Service(Path(folder, "data"), "--demo", command=command, env=env) as service:
            assert service.recommend(user="sci-fi-fan-1")[0].startswith("sci-fi")
            return time.perf_counter() - started


if __name__ == "__main__":
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        release = install(f"git+{ROOT.as_uri()}@{COMMIT}", Path(scratch, "release"))
        source = install(ROOT, Path(scratch, "source"))
        built = install(wheel(Path(scratch)), Path(scratch, "wheel"))
        timings = {
            "The last release, from source": [first_list(release)],
            "From source": [first_list(source)],
            "From the wheel": [first_list(built) for _ in range(WHEEL_ROUNDS)],
        }
    report("From an empty cache to the demo's first list", timings)
