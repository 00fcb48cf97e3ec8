"""Counting requests across processes, and writing Prometheus's text format."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from freshrank.models.arrays import F64
from freshrank.store.replica import metrics
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.metrics import BUCKETS_S, HISTOGRAM, SharedCounts

STATUSES = (200, 202, 304, 400, 401, 403, 404, 405, 408, 409, 413, 422, 429, 500, 503)
OTHER = ("other", "other")
_ROW = len(STATUSES) + HISTOGRAM
_STATUS_SLOTS = {status: slot for slot, status in enumerate(STATUSES)}


def histogram(values: F64) -> dict[str, Any]:
    counts = [int(count) for count in values[: HISTOGRAM - 1]]
    return {"bounds_s": BUCKETS_S, "counts": counts, "sum_s": float(values[HISTOGRAM - 1])}


class RequestCounts:
    """A row for each route. Each process writes its own file, which its successor takes over."""

    def __init__(self, replica: Replica, routes: Iterable[tuple[str, str]]) -> None:
        self._replica, self.routes = replica, [*sorted(routes), OTHER]
        self._rows = {route: n * _ROW for n, route in enumerate(self.routes)}
        name = next(f"api-{n}" for n in itertools.count() if replica.lock(f"api-{n}") is not None)
        self._counts = SharedCounts(replica, name, len(self.routes) * _ROW)

    def count(self, method: str, path: str, status: int, seconds: float) -> None:
        row = self._rows.get((method, path), self._rows[OTHER])
        self._counts.values[row + _STATUS_SLOTS.get(status, _STATUS_SLOTS[500])] += 1
        self._counts.observe(row + len(STATUSES), seconds)

    def table(self) -> F64:
        return metrics.total(self._replica, "api-*", len(self.routes) * _ROW).reshape(-1, _ROW)

    def latency(self, path: str) -> dict[str, Any]:
        rows = self.table()[[route[1] == path for route in self.routes]]
        return histogram(rows.sum(axis=0)[len(STATUSES) :])


def _buckets(figures: Mapping[str, Any]) -> list[tuple[str, float]]:
    bounds = [*map(str, figures["bounds_s"]), "+Inf"]
    return list(zip(bounds, np.cumsum(figures["counts"]).tolist(), strict=True))


class _Scrape(Collector):
    def __init__(self, figures: Mapping[str, Any], requests: RequestCounts) -> None:
        self._figures, self._requests = figures, requests

    def collect(self) -> Iterator[Metric]:
        yield from self._request_families()
        figures, quality = self._figures, self._figures["quality"]
        gauges = {
            "events": ("Events in history.", figures["events"]),
            "users": ("Users with events.", figures["users"]),
            "items": ("Known items.", figures["items"]),
            "ready": ("1 if this replica is ready.", figures["ready"]),
            "redis_up": ("1 if Redis answers.", figures["lag"] is not None),
            "lag_events": ("Events stored but not yet applied here.", figures["lag"]),
            "model_version": ("The live model.", figures["model"]),
            "model_age_seconds": ("Time since it was trained.", figures.get("model_age_s")),
            "hit_rate": ("Recent events that were in the top ten.", quality["hit_rate"]),
            "trending_hit_rate": ("The same for the trending list.", quality["trending_hit_rate"]),
            "set_aside_entries": ("Log entries that could not be applied.", figures["set_aside"]),
            "dropped_events": ("Events that arrived too old to keep.", figures["dropped"]),
            "warnings": ("Warnings in the status.", len(figures["warnings"])),
        }
        for name, (text, value) in gauges.items():
            yield GaugeMetricFamily(f"freshrank_{name}", text, None if value is None else +value)
        yield CounterMetricFamily(
            "freshrank_events_ingested", "Events applied here.", figures["applied"]
        )
        yield HistogramMetricFamily(
            "freshrank_event_visible_seconds",
            "Time from storing an event to serving it.",
            _buckets(figures["visible"]),
            figures["visible"]["sum_s"],
        )
        jobs = CounterMetricFamily("freshrank_jobs", "Retraining jobs.", labels=["outcome"])
        for outcome, count in figures.get("outcomes", {}).items():
            jobs.add_metric([outcome], count)
        yield jobs

    def _request_families(self) -> Iterator[Metric]:
        labels = ["method", "route"]
        counts = CounterMetricFamily("freshrank_requests", "Requests.", labels=[*labels, "status"])
        times = HistogramMetricFamily("freshrank_request_seconds", "Time to answer.", labels=labels)
        for route, row in zip(self._requests.routes, self._requests.table(), strict=True):
            for status, count in zip(STATUSES, row, strict=False):
                if count:
                    counts.add_metric([*route, str(status)], count)
            if row.any():
                figures = histogram(row[len(STATUSES) :])
                times.add_metric(route, _buckets(figures), figures["sum_s"])
        yield from (counts, times)


def exposition(figures: Mapping[str, Any], requests: RequestCounts) -> bytes:
    """The status's figures and the request counts, for Prometheus."""
    return generate_latest(_Scrape(figures, requests))
