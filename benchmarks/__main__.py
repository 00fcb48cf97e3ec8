"""Run the named benchmarks, or all of them, each in a process of its own."""

import subprocess
import sys

SPEED = ("eals", "primal_cr", "online_update", "topk", "serving", "steering", "ingest", "scale")
OTHERS = ("ordinal", "ranksvm", "reader", "accuracy", "experiments", "faults", "stalls", "shop")
ALL = (
    *SPEED,
    "imports",
    "first_start",
    "upgrade",
    "erasure",
    "backup",
    "budget",
    "limits",
    "public",
    "shown",
    "similar",
    "baskets",
    "next_order",
    "values",
    "vectors",
    "variants",
    "users",
    "sequence",
    "search",
    "tenants",
    "cluster",
    "store",
    *OTHERS,
)

if __name__ == "__main__":
    names = sys.argv[1:] or ALL
    if unknown := set(names) - set(ALL):
        sys.exit(f"no benchmark {min(unknown)!r}; choose among {', '.join(ALL)}")
    failed = []
    for name in names:
        print(f"\n== {name} ==", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
