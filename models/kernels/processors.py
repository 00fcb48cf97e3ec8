"""The broad kinds of processor for which kernels can be shipped, and which of them this one is."""

import os
from typing import NamedTuple

_V3 = "sse4.2 ssse3 popcnt cx16 sahf avx avx2 fma bmi bmi2 f16c movbe lzcnt xsave"
_V4 = f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl"


class Kind(NamedTuple):
    """What LLVM is to compile for, and the features that the result needs."""

    cpu: str
    features: str
    needs: str

    def runs_on(self, features: str) -> bool:
        return {f"+{name}" for name in self.needs.split()} <= set(features.split(","))


# The best comes first.
KINDS = {
    "avx512": Kind("x86-64-v4", "+avx512vnni", f"{_V4} avx512vnni"),
    "avx2": Kind("x86-64-v3", "+avx2,+fma", _V3),
    "generic": Kind("generic", "", ""),
}


def usable(features: str) -> list[Kind]:
    """The kinds to look for on a processor with these features. FRESHRANK_KERNELS may choose."""
    chosen = os.environ.get("FRESHRANK_KERNELS")
    kinds = (kind for name, kind in KINDS.items() if not chosen or chosen == name)
    return [kind for kind in kinds if kind.runs_on(features)]
