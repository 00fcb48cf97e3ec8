"""A worker's loop, in which each of its shops gets a turn."""

import threading
from collections.abc import Callable, Sequence
from typing import Protocol

from freshrank.store.replica.heartbeat import Heartbeat


class Work(Protocol):
    """What a worker does for one shop."""

    def step(self) -> float:
        """Do a little, and give how many seconds may pass before the next step."""

    def leave(self) -> None: ...


def take_turns(
    works: Sequence[Work],
    heartbeat: Heartbeat,
    stop: threading.Event,
    over: Callable[[], bool] = lambda: False,
) -> None:
    while not (stop.is_set() or over()):
        heartbeat.beat()
        if pause_s := min(work.step() for work in works):
            stop.wait(pause_s)
    for work in works:
        work.leave()
