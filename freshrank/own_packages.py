"""Making sure that `models`, `store`, `service` and `workers` are ours.

They are common names, and the working folder or PYTHONPATH may hold somebody's own `models.py`.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_NAMES = ("models", "store", "service", "workers")
_HOME = [str(Path(__file__).resolve().parent.parent)]


class _Finder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, _HOME) if name in _NAMES else None


sys.meta_path.insert(0, _Finder())
