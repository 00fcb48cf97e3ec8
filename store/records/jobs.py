"""A retraining job's record."""

from typing import Literal

import msgspec

JobState = Literal["queued", "running", "succeeded", "rejected", "failed"]
PENDING = ("queued", "running")
# Whoever waits for a job or a snapshot goes on waiting through an outage of Redis this long.
OUTAGE_S = 30.0
# After a rollback, no retrain starts by itself for this long.
HOLD_S = 7 * 86400


class Job(msgspec.Struct):
    id: str
    reason: str
    created: float
    tune: bool | None = None  # None: if history has doubled
    state: JobState = "queued"
    progress: float = 0.0
    stage: str | None = None
    model: int | None = None
    error: str | None = None
    attempts: int = 0
    position: str | None = None  # where its model went live
    # When it last started: the time, the log's count of events, and the size of history.
    started: float = 0.0
    accepted: int = 0
    events: int = 0

    @property
    def ended(self) -> bool:
        return self.state not in PENDING
