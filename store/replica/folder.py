"""A replica's data folder: how its processes find each other."""

import contextlib
import fcntl
import hashlib
import itertools
import os
import shutil
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from freshrank.models.errors import FreshrankError


class NotReadyError(FreshrankError):
    """The updater has not yet done what an answer depends on."""


def try_lock(folder: Path, name: str) -> int | None:
    """A descriptor that holds a lock until every copy of it is closed; None if it is taken."""
    descriptor = os.open(folder / f"{name}.lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


class Replica:
    """The scratch files under `data_dir/run`. None of them needs to outlive the service."""

    def __init__(self, data_dir: Path) -> None:
        self.data_dir = data_dir.resolve()
        self.run = self.data_dir / "run"
        self.name = f"freshrank-{hashlib.sha256(bytes(self.data_dir)).hexdigest()[:16]}"
        self.shared_memory = Path("/dev/shm", self.name)
        # While this file exists, start-up files are being loaded and the service is not ready.
        self.loading = self.run / "loading"
        # Each of these has a folder for each shop.
        self.shops, self.rescued = self.run / "shops", self.data_dir / "rescued"
        # It has a file for each folder in a store that the replica has used.
        self.places = self.data_dir / "places"
        self._processes = self.run / "processes"
        self._processes.mkdir(parents=True, exist_ok=True)

    def seat(self, role: str) -> str:
        """A name such as `api-0`, held while this process lives. Its successor takes it over."""
        names = (f"{role}-{n}" for n in itertools.count())
        return next(name for name in names if try_lock(self.run, name) is not None)

    def register(self, role: str, spawn: Callable[[int], int]) -> None:
        """List a new process for as long as it lives.

        `spawn` takes a descriptor for the process to inherit, and gives its pid.
        """
        token = os.urandom(4).hex()
        with (path := self._processes / token).open("wb") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            try:
                pid = spawn(file.fileno())
            except BaseException:
                path.unlink()
                raise
            with contextlib.suppress(OSError):
                path.rename(self._processes / f"{role}-{pid}-{token}")

    def processes(self) -> list[dict[str, Any]]:
        """The role and pid of each living process."""
        found = []
        for path in sorted(self._processes.glob("*-*-*")):
            with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    path.unlink()
                except BlockingIOError:
                    role, pid, _ = path.name.split("-")
                    found.append({"role": role, "pid": int(pid)})
        return found

    def remove_shops(self, namespaces: Collection[str]) -> None:
        for parent in (self.shared_memory, self.shops, self.rescued):
            for folder in list(parent.glob("*@*")):
                if folder.name.removesuffix(".new") in namespaces:
                    shutil.rmtree(folder, ignore_errors=True)

    def free_memory(self) -> None:
        """Remove every shop's tables. Processes that have some mapped can go on reading them."""
        shutil.rmtree(self.shared_memory, ignore_errors=True)
        for pattern in ("current", "building", "*.tables", "*.sqlite*"):
            for path in list(self.run.rglob(pattern)):
                path.unlink(missing_ok=True)
