"""A scenario's results: what live state knows, with the lists that Redis has counted."""

import time
from collections.abc import Sequence
from typing import Any

from freshrank.lists.results.tally import Credits, Served, Tally
from freshrank.lists.scenarios import LiveScenario
from freshrank.service.context import Context
from freshrank.store.records.list_ids import tag_of
from freshrank.store.records.positions import position_time_us


async def lists_served(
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
    (since,), served = await lists_served(context, [scenario])
    state = context.view.state
    return await context.scan(
        lambda: Tally(Credits(state), scenario, since, served).results(int(time.time()))
    )
