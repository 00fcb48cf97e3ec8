"""An import of synthetic events alone, until the updater has applied them.

Its arguments are the numbers of events. With `--uuid`, users have UUIDs for ids. With `--store`,
history goes to a folder. A machine's speed drifts, so all sizes but the last are run before it and
again after it, and their figures are means.
"""

import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import mean

import psutil

from benchmarks import scale
from benchmarks.common import hardware
from freshrank.store.live.memory import release_memory
from tests.harness import Service


def cpu_s(service: Service) -> scale.Figures:
    """With their children's, in which Redis rewrites its file."""
    return {
        f"CPU of {role}, s": sum(sum(psutil.Process(p).cpu_times()[:4]) for p in service.pids(role))
        for role in scale.ROLES
    }


def load(service: Service, file: Path) -> int:
    with file.open("rb") as body:
        answer = service.http.post("/v1/admin/import", content=body).raise_for_status()
    service.settled(scale.PATIENCE_S)
    return int(answer.json()["imported"])


def run(events: int, folder: Path, name: Callable[[int], str], store: bool) -> scale.Figures:
    figures, flags = scale.Figures(), ("--store", folder / "store") if store else ()
    scale.write_events(file := folder / "events.csv", events, name)
    release_memory()
    with (
        Service(folder / "data", *scale.FLAGS, *flags) as service,
        scale.sparing_the_machine(service),
    ):
        service.http.timeout, before = scale.PATIENCE_S, cpu_s(service)
        with scale.measured(figures, "import", service):
            assert load(service, file) >= events
        spent = {role: seconds - before[role] for role, seconds in cpu_s(service).items()}
        figures |= spent | {"CPU of all, s": sum(spent.values())}
        with scale.measured(figures, "the same file again", service):
            assert load(service, file) == 0
        service.snapshot()
        figures["Redis's data after a snapshot, MB"] = scale.redis_mb(service)
    return figures


if __name__ == "__main__":
    print(hardware())
    sizes = [int(size) for size in sys.argv[1:] if size[:2] != "--"] or [1_000_000, 10_000_000]
    name, runs = scale.as_uuid if "--uuid" in sys.argv else str, defaultdict(list)
    for size in (*sizes, *sizes[-2::-1]):
        with tempfile.TemporaryDirectory() as scratch:
            runs[size].append(run(size, Path(scratch), name, "--store" in sys.argv))
    scale.print_table(
        {n: {key: mean(one[key] for one in of) for key in of[0]} for n, of in runs.items()}
    )
