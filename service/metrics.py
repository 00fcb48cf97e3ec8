"""A scrape for Prometheus: what the processes counted, the status, and scenarios' results."""

import asyncio
import contextlib
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from freshrank.lists.requests.scenarios import DEFAULT
from freshrank.lists.results.credits import Credits
from freshrank.lists.results.tally import Served, Tally
from freshrank.lists.scenarios import stored_scenarios
from freshrank.service.context import Context
from freshrank.service.results import lists_served
from freshrank.service.status import gather_status
from freshrank.service.tenant_metrics import of_tenants
from freshrank.store.redis.database import UnavailableError
from freshrank.store.replica.metrics import totals

# Where counting takes longer than this, scrapes get at most this share of a process's time.
_QUICK_S, _TIME_SHARE = 0.25, 0.02
_BUDGET = {
    "limit_bytes": "The memory budget.",
    "resident_bytes": "What the live tables have in memory.",
    "items_bytes": "The items' part of that.",
    "tables_bytes": "The live tables' whole size.",
    "dropped_bytes": "What the budget has sent out of memory.",
}
_COUNTS = {"events": "Events", "purchases": "Purchases", "value": "Their value, less refunds,"}


@dataclass
class _Families:
    families: list[Metric] = field(default_factory=list)
    stand_until: float = 0.0

    def collect(self) -> list[Metric]:
        return self.families


def _of_status(status: Mapping[str, Any]) -> Iterator[Metric]:
    gauges = {
        "events": ("Events in history.", status["events"]),
        "users": ("Users with events.", status["users"]),
        "items": ("Known items.", status["items"]),
        "ready": ("1 if this replica is ready.", status["ready"]),
        "redis_up": ("1 if Redis answers.", status["lag"] is not None),
        "lag_events": ("Events stored but not yet applied here.", status["lag"]),
        "model_version": ("The live model.", status["model"]),
        "set_aside_entries": ("Log entries that could not be applied.", status["set_aside"]),
        "dropped_events": ("Events that arrived too old to keep.", status["dropped"]),
        "warnings": ("Warnings in the status.", len(status["warnings"])),
    }
    for name, (text, value) in gauges.items():
        yield GaugeMetricFamily(f"freshrank_{name}", text, None if value is None else +value)
    for name, value in (status["memory_budget"] or {}).items():
        kind = CounterMetricFamily if name == "dropped_bytes" else GaugeMetricFamily
        yield kind(f"freshrank_budget_{name}", _BUDGET[name], value)


async def _of_training(context: Context, model: int | None) -> list[Metric]:
    storage = context.storage
    jobs = CounterMetricFamily("freshrank_jobs", "Retraining jobs.", labels=["outcome"])
    for outcome, count in (await storage.redis(storage.jobs.outcomes)).items():
        jobs.add_metric([outcome], count)
    ages = (time.time() - kept.created for kept in await storage.models() if kept.version == model)
    text = "Time since the live model was trained."
    return [jobs, GaugeMetricFamily("freshrank_model_age_seconds", text, next(ages, None))]


def _of_variants(rows: Mapping[tuple[str, str], dict[str, Any]]) -> Iterator[Metric]:
    labels = ["scenario", "variant"]
    text = "Lists served by all replicas."
    lists = CounterMetricFamily("freshrank_scenario_lists", text, labels=labels)
    for names, counts in rows.items():
        lists.add_metric(names, counts["lists"])
    yield lists
    for name, what in _COUNTS.items():
        text = f"{what} since the scenario changed: `via` its lists, or by `all` its users."
        family = GaugeMetricFamily(f"freshrank_scenario_{name}", text, labels=[*labels, "scope"])
        for names, counts in rows.items():
            for scope in ("via", "all"):
                family.add_metric([*names, scope], counts[scope][name])
        yield family


async def _of_scenarios(context: Context) -> list[Metric]:
    state = context.view.state
    last = state.kept(_Families)
    scenarios = [
        await context.scenario(state, n) for n in sorted({DEFAULT, *stored_scenarios(state)})
    ]

    def count(starts: list[int], served: Served) -> None:
        clock = time.monotonic if context.host.budget.binds() else time.thread_time  # disks wait
        began, credits = clock(), Credits(state)
        rows = {
            (scenario.name, variant): counts
            for scenario, since in zip(scenarios, starts, strict=True)
            for variant, counts in Tally(credits, scenario, served, since).counts().items()
        }
        last.families = list(_of_variants(rows))
        if (spent := clock() - began) > _QUICK_S:
            last.stand_until = time.monotonic() + spent / _TIME_SHARE

    if time.monotonic() > last.stand_until:
        found = await lists_served(context, scenarios)
        await context.scan(lambda: count(*found))
    return last.families


async def scrape(context: Context, of_host: bool) -> bytes:
    """Unless `of_host`, one tenant's alone. While Redis is away, it lacks what only Redis knows."""
    host, status = context.host, await gather_status(context, of_host)
    families = await asyncio.to_thread(totals, host.replica) if of_host else []
    families += _of_status(status)
    if len(host.shops.current) > 1:
        shops = list(host.shops.current.values()) if of_host else [context.shop]
        families += await asyncio.to_thread(of_tenants, shops)
    if status["lag"] is not None:
        with contextlib.suppress(UnavailableError):
            families += await _of_training(context, status["model"])
            families += await _of_scenarios(context)
    return await asyncio.to_thread(generate_latest, _Families(families))
