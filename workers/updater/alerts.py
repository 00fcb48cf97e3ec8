"""What troubles an updater, for its log and the status, and how long it waits to try again."""

import logging
import time

from freshrank.store.replica.tables import LiveTables

log = logging.getLogger(__name__)

RETRY_S, LONGEST_RETRY_S = 2.0, 300.0


class Alerts:
    def __init__(self, tables: LiveTables) -> None:
        self._tables = tables
        tables.set_warnings([])
        self._own: dict[str, str] = {}
        self._of_redis: list[str] = []

    def warn(self, topic: str, message: str | None) -> None:
        """A topic has one message at a time, or none."""
        if self._own.get(topic) == message:
            return
        if message is None:
            log.info("resolved: %s", self._own.pop(topic))
        else:
            log.error("%s", message)
            self._own[topic] = message
        self._tables.set_warnings(list(self._own.values()))

    def log_changes(self, of_redis: list[str]) -> bool:
        """Whether something was resolved. The status asks Redis for these itself."""
        for message in of_redis:
            if message not in self._of_redis:
                log.warning("%s", message)
        resolved = [message for message in self._of_redis if message not in of_redis]
        for message in resolved:
            log.info("resolved: %s", message)
        self._of_redis = of_redis
        return bool(resolved)


class Backoff:
    """Each failure in a row doubles the wait."""

    def __init__(self, longest_s: float = LONGEST_RETRY_S) -> None:
        self.failures, self._until, self._longest_s = 0, 0.0, longest_s

    @property
    def over(self) -> bool:
        return time.monotonic() >= self._until

    def fail(self) -> None:
        wait_s = min(RETRY_S * 2 ** min(self.failures, 20), self._longest_s)
        self.failures, self._until = self.failures + 1, time.monotonic() + wait_s

    def cut_short(self) -> None:
        self._until = 0.0

    def reset(self) -> None:
        self.failures, self._until = 0, 0.0
