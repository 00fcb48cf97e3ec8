"""Synthetic histories as the service takes them, and models trained on them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.common import Log, synthetic_log
from freshrank.store.live.write.build import Builder
from freshrank.store.records.events import EVENT_FORMAT
from freshrank.store.records.model import Model
from freshrank.workers.trainer.tuning import train


def event_table(log: Log, rated_share: float = 0.0) -> Any:
    """Views, and perhaps some ratings, one a second."""
    random, count = np.random.default_rng(0), len(log.users)
    rated = random.random(count) < rated_share
    quality = random.normal(3.6, 0.7, log.shape[1])[log.items] + random.normal(0, 0.7, count)
    columns = {
        "user": pa.array(log.users).cast(pa.string()),
        "item": pa.array(log.items).cast(pa.string()),
        "type": pa.array(["view", "rating"]).take(rated.astype(np.int8)),
        "rating": pa.array(np.clip(quality.round(), 1, 5), mask=~rated),
        "timestamp": pa.array((1_600_000_000 + np.arange(count)) * 1_000_000),
    }
    return EVENT_FORMAT.table(columns)


def _lead_on(log: Log, share: float) -> None:
    """Make this share of events one of three fixed successors of their user's last item."""
    random, order = np.random.default_rng(2), np.argsort(log.users, kind="stable")
    successors = random.choice(log.items, (log.shape[1], 3))
    follows = (random.random(len(order)) < share) & (np.diff(log.users[order], prepend=-1) == 0)
    places, choices = np.flatnonzero(follows), random.integers(3, size=len(order))
    for _ in range(10):  # each round settles one more link of a chain
        log.items[order[places]] = successors[log.items[order[places - 1]], choices[places]]


def whole_catalogue(events: int, users: int, items: int, leading: float = 0.0) -> Log:
    """A synthetic log in which every item has an event, and perhaps often leads to a few others."""
    log = synthetic_log(events, users, items)
    if leading:
        _lead_on(log, leading)
    unseen = np.flatnonzero(np.bincount(log.items, minlength=items) == 0).astype(np.int32)
    random = np.random.default_rng(1)
    places = random.integers(0, events, len(unseen))
    who = np.insert(log.users, places, random.choice(log.users, len(unseen)))
    return Log(who, np.insert(log.items, places, unseen), log.shape)


def trained_catalogue(items: int) -> tuple[Any, Builder, Model]:
    """A history with this many items, a fifth of it ratings, and its untuned rank-64 model."""
    events = max(500_000, 4 * items)
    table = event_table(whole_catalogue(events, events // 20, items), rated_share=0.2)
    builder = Builder(table)
    model = train(builder, tune=False, live=None, fixed={"rank": 64}).model
    assert model.taste.shape[1], "the taste head must be on"
    return table, builder, replace(model, rerankers={})
