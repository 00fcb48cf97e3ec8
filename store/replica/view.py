"""A reader's view of the live state."""

import contextlib

from freshrank.store.live.memory import Memory
from freshrank.store.live.state import State, layout_of
from freshrank.store.replica.folder import NotReadyError, Replica


class View:
    """Follows the live state from file to file."""

    def __init__(self, replica: Replica) -> None:
        self._replica, self._generation = replica, replica.generation()
        self._seen = -1
        self._state: State | None = None

    @property
    def state(self) -> State:
        if self._generation[0] != self._seen:
            self._attach()
        if self._state is None:
            raise NotReadyError("the service is still starting; retry when /readyz answers 200")
        return self._state

    def _attach(self) -> None:
        while (generation := self._generation[0]) != self._seen:
            with contextlib.suppress(FileNotFoundError):
                self._state = State(Memory.attach(self._replica.current, layout_of))
            self._seen = generation
