"""Our Lua scripts. Each is a file in the `lua` folder of its room, and goes by that file's name.

A line `-- needs: a b` puts those files before it. A script names a key as `KEY.log` or
`KEY['ids:older']`, and that key is then declared to Redis for it.
"""

import functools
import re
from pathlib import Path

from freshrank.store.records.formats import FORMAT

_FILES = {path.stem: path for path in Path(__file__).parents[1].glob("**/lua/*.lua")}


def _texts(names: tuple[str, ...]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for name in names:
        text = _FILES[name].read_text()
        needs = " ".join(re.findall(r"^-- needs: (.*)", text, re.MULTILINE))
        texts |= _texts(tuple(needs.split())) | {name: text}
    return texts


@functools.cache
def assemble(*names: str) -> tuple[str, list[str]]:
    """These files as one script, and the keys that it takes before those in `KEYS`."""
    body = "".join(_texts(names).values())
    keys = sorted(set(re.findall(r"\bKEY(?:\.|\[')([\w:/]+)", body)))
    named = "".join(f"KEY['{key}'] = table.remove(KEYS, 1)\n" for key in keys)
    return f"local FORMAT, KEY = '{FORMAT}', {{}}\n{named}{body}", keys
