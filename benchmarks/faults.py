"""Strike seeded faults, and audit the result against an independent ledger.

Two services, each on a Redis under Sentinel, share most of them. Meanwhile a third, on a plain URL,
has its Redis killed or replaced, and a fourth, with the embedded server, has its processes killed.
So has a fifth, whose store is on an S3 server that is killed, paused and filled in turn. It has
a memory budget that its tables outgrow, so TMPDIR must be on a disk.
Each has three tenants that stay. At every fault another is made or restored, and one is deleted.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import hardware
from tests.faults import driver
from tests.needs import ROOT
from tests.s3 import S3Server


def report(title: str, audit: driver.Audit) -> bool:
    """Whether it passed."""
    kinds = Counter(kind for kind, _ in audit.faults.elements())
    print(f"\n{title}")
    print(f"faults               {kinds.total()}: {dict(kinds)}")
    print(f"events acknowledged  {audit.acknowledged:,}")
    print(f"lost                 {audit.lost}")
    print(f"doubled              {audit.doubled}")
    print(f"miscounted           {audit.miscounted}")
    print(f"in the wrong tenant  {audit.strays}")
    print(f"tenants restored     {audit.restored}")
    print(f"reads                {audit.reads:,}")
    print(f"failed, API alive    {audit.failed_reads}")
    print(f"failed, API killed   {audit.reads_cut_off:,}")
    print(f"cache error          {audit.cache_error:.1e}")
    print(f"left in the store    {audit.problems or 'no problem'}", flush=True)
    return not any(
        (
            audit.lost,
            audit.doubled,
            audit.miscounted,
            audit.strays,
            audit.failed_reads,
            audit.problems,
        )
    )


def run_on_s3(folder: Path, seed: int, faults: int, **options: Any) -> driver.Audit:
    with S3Server(folder / "s3") as server:
        flags = "--memory-budget", "2MB"
        return driver.run_with_store(server, folder / "data", seed, faults, flags=flags, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--kills", type=int, help="Those that kill processes. Default: 5%%.")
    parser.add_argument("--plain", type=int, help="Those on a plain URL. Default: 10%%.")
    parser.add_argument("--store", type=int, help="Those with a store on S3. Default: 5%%.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--minutes", type=float, default=120, help="Stop early after this long.")
    parser.add_argument("--server", default=shutil.which("redis-server"), help="Its program.")
    parser.add_argument("--keep", type=Path, help="Leave the logs and the data in this new folder.")
    arguments = parser.parse_args()
    if not arguments.server:
        sys.exit("redis-server is not installed")
    store = arguments.faults // 20 if arguments.store is None else arguments.store
    if store and not shutil.which("weed", path=f"{ROOT / '.venv' / 'bin'}:{os.environ['PATH']}"):
        sys.exit("SeaweedFS is not installed; run 'make .venv/seaweedfs', or give --store 0")
    print(hardware(), flush=True)
    deadline = time.monotonic() + 60 * arguments.minutes
    kills = arguments.faults // 20 if arguments.kills is None else arguments.kills
    plain = arguments.faults // 10 if arguments.plain is None else arguments.plain

    def enough(title: str, done: int) -> bool:
        if done % 25 == 0:
            print(f"{time.strftime('%H:%M:%S')} {title}: {done}", file=sys.stderr, flush=True)
        return time.monotonic() > deadline

    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(5) as pool:
        (folder := arguments.keep or Path(scratch)).mkdir(exist_ok=True)
        on_sentinel = partial(driver.run_on_sentinel, arguments.server)
        rest = max(arguments.faults - kills - plain - store, 0)
        plans = (
            ("Faults of Redis, first service", on_sentinel, rest // 2),
            ("Faults of Redis, second service", on_sentinel, rest - rest // 2),
            ("Killed processes", driver.run, kills),
            ("Redis on a plain URL", partial(driver.run_on_plain_url, arguments.server), plain),
            ("A store on S3", run_on_s3, store),
        )
        runs = {
            title: pool.submit(
                run, folder / str(n), arguments.seed + n, count, enough=partial(enough, title)
            )
            for n, (title, run, count) in enumerate(plans)
            if count
        }
        passed = []
        for title, run in runs.items():
            if error := run.exception():
                traceback.print_exception(error)
            passed.append(not error and report(title, run.result()))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
