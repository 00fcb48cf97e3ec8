"""One supervised process. It is a fork of the supervisor, and shares what that has loaded."""

import ctypes
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from math import inf

from freshrank.settings import ROLES
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.heartbeat import read_pulse

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_FIRST_DELAY_S, _LONGEST_DELAY_S, _HEALTHY_AFTER_S = 0.05, 5.0, 3.0
_SECOND_LOOK_S = 2.0
_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15


def _part_from(supervisor: int, role: str, descriptors: Sequence[int]) -> None:
    """Keep only these descriptors, and die with the supervisor: no orphan blocks the next start."""

    def watch() -> None:
        while os.getppid() == supervisor:
            time.sleep(1)
        os._exit(1)

    # In a group of its own, so that Ctrl-C reaches only the supervisor, which then stops the roles
    # in order. Not a session: Linux weighs niceness only within one.
    os.setpgid(0, 0)
    if sys.platform == "linux":  # unlike the thread, this lasts through exec
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        ctypes.CDLL(None).prctl(_PR_SET_NAME, f"fr-{role}".encode())
    if sys.platform != "linux" or os.getppid() != supervisor:
        threading.Thread(target=watch, daemon=True).start()
    for kept, following in pairwise(sorted({2, *descriptors, os.sysconf("SC_OPEN_MAX")})):
        os.closerange(kept + 1, following)
    for descriptor in descriptors:
        os.set_inheritable(descriptor, True)
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


class Process:
    """It runs `play`, which gives its exit status. `descriptors` stay open in it."""

    def __init__(
        self,
        role: str,
        replica: Replica | None,
        play: Callable[[], int],
        descriptors: Sequence[int] = (),
    ) -> None:
        self.role, self._replica, self._play, self._descriptors = role, replica, play, descriptors
        self.restart_at: float | None = None
        self.quick_deaths = 0
        self.start()

    def start(self) -> None:
        """After an `OSError`, as when the system has no process to spare, it can be tried again."""
        if self._replica and self.role in (*ROLES, "redis"):
            self._replica.register(self.role, self._fork)
        else:
            self._fork()
        self._status: int | None = None
        self._started, self.restart_at, self._silent_since = time.monotonic(), None, inf

    def _fork(self, *more: int) -> int:
        supervisor, status = os.getpid(), 1
        gc.freeze()  # a collection would write to, and so copy, every shared object
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self.pid = os.fork()
        finally:
            if os.getpid() == supervisor:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        if self.pid:
            return self.pid
        try:
            _part_from(supervisor, self.role, (*self._descriptors, *more))
            status = self._play()
        finally:
            os._exit(status)  # background threads may be in the middle of a kernel

    def _reap(self, options: int) -> None:
        if self._status is None and (ended := os.waitpid(self.pid, options))[0]:
            self._status = os.waitstatus_to_exitcode(ended[1])

    @property
    def status(self) -> int | None:
        """The exit status, or None while it runs."""
        self._reap(os.WNOHANG)
        return self._status

    def is_stuck(self) -> bool:
        """It must seem so for a while, since we may have been frozen along with it."""
        pulse = read_pulse(self._replica, self.role, self.pid) if self._replica else None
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
        if self.status is None:
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.signal(signal.SIGKILL)
        self._reap(0)
