"""One supervised process."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from math import inf

from freshrank.models.kernels.threads import cpu_limit
from freshrank.settings import ROLES, Settings
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.heartbeat import read_pulse

_FIRST_DELAY_S, _LONGEST_DELAY_S, _HEALTHY_AFTER_S = 0.05, 5.0, 3.0
_SECOND_LOOK_S = 2.0


def _environment(settings: Settings) -> dict[str, str]:
    # Our kernels bring their own threads, so BLAS gets none. Arrow's own allocator would keep
    # the memory of a large import for good, and so would malloc with thresholds of its own.
    ours = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")
    ours |= {
        "OMP_NUM_THREADS": str(settings.threads or cpu_limit()),
        "ARROW_DEFAULT_MEMORY_POOL": "system",
        "MALLOC_MMAP_THRESHOLD_": str(8 << 20),
        "MALLOC_TRIM_THRESHOLD_": str(16 << 20),
    }
    return ours | dict(os.environ)


class Process:
    """`descriptors` stay open in the child; `arguments` go on its command line."""

    def __init__(
        self,
        role: str,
        settings: Settings,
        replica: Replica,
        arguments: Sequence[str] = (),
        descriptors: Sequence[int] = (),
    ) -> None:
        self.role, self._settings, self._replica = role, settings, replica
        self._arguments, self._descriptors = arguments, descriptors
        self.restart_at: float | None = None
        self.quick_deaths = 0
        self._pipe: int | None = None
        self.start()

    def start(self) -> None:
        """After an `OSError`, as when the system has no process to spare, it can be tried again."""
        theirs, ours = os.pipe()
        if self._pipe is not None:
            os.close(self._pipe)
        self._pipe = ours
        try:
            self._launch(theirs)
            os.write(ours, self._settings.to_json().encode() + b"\n")
        finally:
            os.close(theirs)
        self._started, self.restart_at, self._silent_since = time.monotonic(), None, inf

    def _launch(self, pipe: int) -> None:
        command = [sys.executable, "-P", "-m", "freshrank.serve.child", self.role, str(pipe)]

        def spawn(*more: int) -> int:
            # In a group of its own, so that Ctrl-C reaches only the supervisor, which then stops
            # the roles in order. Not a session: Linux weighs niceness only within one.
            self._popen = subprocess.Popen(
                [*command, *self._arguments],
                pass_fds=(pipe, *self._descriptors, *more),
                env=_environment(self._settings),
                process_group=0,
            )
            return self._popen.pid

        if self.role in (*ROLES, "redis"):
            self._replica.register(self.role, spawn)
        else:
            spawn()

    @property
    def status(self) -> int | None:
        """The exit status, or None while it runs."""
        return self._popen.poll()

    @property
    def pid(self) -> int:
        return self._popen.pid

    def is_stuck(self) -> bool:
        """It must seem so for a while, since we may have been frozen along with it."""
        pulse = read_pulse(self._replica, self.role, self.pid)
        silent = pulse is not None and pulse.age_s > pulse.limit_s
        self._silent_since = min(self._silent_since, time.monotonic()) if silent else inf
        return time.monotonic() - self._silent_since > _SECOND_LOOK_S

    def plan_restart(self) -> None:
        """Soon at first, and later each time that it dies young."""
        young = time.monotonic() - self._started < _HEALTHY_AFTER_S
        self.quick_deaths = self.quick_deaths + 1 if young else 0
        delay_s = min(_FIRST_DELAY_S * 2 ** min(self.quick_deaths, 10), _LONGEST_DELAY_S)
        self.restart_at = time.monotonic() + delay_s

    def signal(self, number: signal.Signals) -> None:
        self._popen.send_signal(number)

    def kill(self) -> None:
        self._popen.kill()
        self._popen.wait()
