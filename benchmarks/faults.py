"""Kill processes at seeded moments, and audit the result against an independent ledger."""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.common import hardware
from tests.faults import driver


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=216)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        try:
            audit = driver.run(Path(folder) / "data", arguments.seed, arguments.faults)
        except BaseException:
            print((Path(folder) / "data.log").read_text()[-20_000:], file=sys.stderr)
            raise
    targets = Counter(target for target, _ in audit.faults.elements())
    print(f"faults               {targets.total()}: {dict(targets)}")
    print(f"events acknowledged  {audit.acknowledged:,}")
    print(f"lost                 {audit.lost}")
    print(f"doubled              {audit.doubled}")
    print(f"miscounted           {audit.miscounted}")
    print(f"reads                {audit.reads:,}")
    print(f"failed, API alive    {audit.failed_reads}")
    print(f"failed, API killed   {audit.reads_cut_off:,}")
    print(f"cache error          {audit.cache_error:.1e}")
    sys.exit(bool(audit.lost or audit.doubled or audit.miscounted or audit.failed_reads))


if __name__ == "__main__":
    main()
