"""Scenarios' results, for their route and for Prometheus."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from freshrank.lists.requests.scenarios import DEFAULT
from freshrank.lists.results.tally import Credits, Served, Tally
from freshrank.lists.scenarios import LiveScenario, scenario_named, stored_scenarios
from freshrank.service.context import Context
from freshrank.store.records.list_ids import tag_of
from freshrank.store.records.positions import position_time_us
from freshrank.store.redis.database import UnavailableError

# Where counting takes longer than this, scrapes get at most this share of a process's time.
_QUICK_S, _TIME_SHARE = 0.25, 0.02
_COUNTS = {"events": "Events", "purchases": "Purchases", "value": "Their value, less refunds,"}


async def _from_redis(
    context: Context, scenarios: Sequence[LiveScenario]
) -> tuple[list[int], Served]:
    """When each scenario began, and the lists served."""
    storage = context.storage
    await storage.redis(context.lists.flush)
    first = (await storage.head()).first
    tags = [tag_of(arm.list_id) for scenario in scenarios for arm in scenario.arms]
    starts = [position_time_us(scenario.position or first) for scenario in scenarios]
    return starts, await storage.lists_served(tags)


async def results_of(context: Context, scenario: LiveScenario) -> dict[str, Any]:
    (since,), served = await _from_redis(context, [scenario])
    state = context.view.state
    return await context.scan(
        lambda: Tally(Credits(state), scenario, since, served).results(int(time.time()))
    )


class _Scrape(Collector):
    """The counts as they were last worked out."""

    def __init__(self) -> None:
        self.rows: list[tuple[list[str], dict[str, Any]]] = []
        self.stands_until = 0.0

    def collect(self) -> Iterator[Metric]:
        labels = ["scenario", "variant"]
        lists = CounterMetricFamily(
            "freshrank_scenario_lists", "Lists served by all replicas.", labels=labels
        )
        for names, counts in self.rows:
            lists.add_metric(names, counts["lists"])
        yield lists
        for name, what in _COUNTS.items():
            text = f"{what} since the scenario changed: `via` its lists, or by `all` its users."
            family = GaugeMetricFamily(
                f"freshrank_scenario_{name}", text, labels=[*labels, "scope"]
            )
            for names, counts in self.rows:
                for scope in ("via", "all"):
                    family.add_metric([*names, scope], counts[scope][name])
            yield family


async def scenario_metrics(context: Context) -> bytes:
    """Every scenario's counts in Prometheus's format, or nothing while Redis is away."""
    state = context.view.state
    scrape = state.kept(_Scrape)
    scenarios = [scenario_named(state, n) for n in sorted({DEFAULT, *stored_scenarios(state)})]

    def count(starts: list[int], served: Served) -> None:
        began, credits = time.thread_time(), Credits(state)
        scrape.rows = [
            ([scenario.name, variant], counts)
            for scenario, since in zip(scenarios, starts, strict=True)
            for variant, counts in Tally(credits, scenario, since, served).counts().items()
        ]
        if (spent := time.thread_time() - began) > _QUICK_S:
            scrape.stands_until = time.monotonic() + spent / _TIME_SHARE

    with contextlib.suppress(UnavailableError):
        if time.monotonic() > scrape.stands_until:
            found = await _from_redis(context, scenarios)
            await context.scan(lambda: count(*found))
        return await context.scan(lambda: generate_latest(scrape))
    return b""
