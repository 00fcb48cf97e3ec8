"""A replica's data folder: how its processes find the live state, and each other."""

import contextlib
import fcntl
import hashlib
import json
import mmap
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from freshrank.models.errors import FreshrankError
from freshrank.store.live.memory import SUFFIX, Memory, files_of

_SHARED_MEMORY = Path("/dev/shm")


class NotReadyError(FreshrankError):
    """The updater has not yet done what an answer depends on."""


class Replica:
    """The scratch files under `data_dir/run`. None of them needs to outlive the service."""

    def __init__(self, data_dir: Path) -> None:
        self.data_dir = data_dir.resolve()
        self.run = self.data_dir / "run"
        self.name = f"freshrank-{hashlib.sha256(bytes(self.data_dir)).hexdigest()[:16]}"
        self.current = self.run / "current"
        # While this file exists, start-up files are being loaded and the service is not ready.
        self.loading = self.run / "loading"
        # This one exists while the updater builds the tables of a new model.
        self.building = self.run / "building"
        self._processes = self.run / "processes"
        self._processes.mkdir(parents=True, exist_ok=True)

    def lock(self, name: str) -> int | None:
        """A descriptor that holds a lock until every copy of it is closed; None if it is taken."""
        descriptor = os.open(self.run / f"{name}.lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            return None
        return descriptor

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

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """The updater holds this while it writes, so that `paused` can make it stand still."""
        with (self.run / "writing.lock").open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    @contextlib.contextmanager
    def paused(self, timeout_s: float) -> Iterator[None]:
        """Keep the updater waiting between two batches."""
        deadline = time.monotonic() + timeout_s
        while (descriptor := self.lock("writing")) is None:
            if time.monotonic() > deadline:
                raise NotReadyError("the updater is busy with a large batch; retry shortly")
            time.sleep(0.001)
        try:
            yield
        finally:
            os.close(descriptor)

    def memory_folders(self, in_shared_memory: bool) -> list[Path]:
        """Where tables may go, best first."""
        folders = [self.run]
        if in_shared_memory:
            with contextlib.suppress(OSError):
                folder = _SHARED_MEMORY / self.name
                folder.mkdir(mode=0o700, exist_ok=True)
                if folder.lstat().st_uid == os.getuid():
                    folders.insert(0, folder)
        return folders

    def free_memory(self, keep_current: bool = False) -> None:
        """Remove files of tables. Processes that have one mapped can go on reading it."""
        kept = files_of(self.current.resolve()) if keep_current else ()
        for folder in (_SHARED_MEMORY / self.name, self.run):
            for path in folder.glob(f"*{SUFFIX}"):
                if path.resolve() not in kept:
                    path.unlink(missing_ok=True)
        if not keep_current:
            self.current.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                (_SHARED_MEMORY / self.name).rmdir()

    def generation(self) -> memoryview:
        """A shared counter, which moves whenever `current` does."""
        descriptor = os.open(self.run / "generation", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            os.pwrite(descriptor, b"\0", 8)
            return memoryview(mmap.mmap(descriptor, 8)).cast("q")
        finally:
            os.close(descriptor)

    def publish(self, memory: Memory) -> None:
        """Point readers at these tables, and free the ones that they were reading."""
        assert memory.path
        previous, link = self.current.resolve(), self.run / "next"
        link.unlink(missing_ok=True)
        link.symlink_to(memory.path)
        link.replace(self.current)
        self.generation()[0] += 1
        if previous.suffix == SUFFIX and previous != memory.path.resolve():
            for path in files_of(previous):
                path.unlink(missing_ok=True)

    def set_warnings(self, warnings: list[str]) -> None:
        """Leave what troubles the updater where the status route finds it."""
        with contextlib.suppress(OSError):
            (self.run / "warnings.new").write_text(json.dumps(warnings))
            (self.run / "warnings.new").replace(self.run / "warnings.json")

    def warnings(self) -> list[str]:
        try:
            return list(json.loads((self.run / "warnings.json").read_text()))
        except (OSError, ValueError):
            return []
