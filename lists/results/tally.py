"""What each variant of a scenario has earned.

It is worked out from the events whenever it is asked for. So it is the same wherever and whenever
the events are, and it holds nothing of a user who has been erased.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from freshrank.lists.results import attribution
from freshrank.lists.scenarios import LiveScenario
from freshrank.lists.splitting import user_points
from freshrank.models.arrays import F64, Array
from freshrank.models.experiments import Comparison, Lift, is_uneven
from freshrank.models.online import tables as t
from freshrank.store.live.rules import OTHER, PURCHASE
from freshrank.store.live.state import State
from freshrank.store.records.events import format_timestamp
from freshrank.store.records.list_ids import tag_of

# For each list's tag, how many were served in each hour, which is given by its first second.
Served = Mapping[int, Mapping[int, int]]

_HOUR_S, _DAY_S, _MOST_STEPS = 3600, 86400, 90
_DIGITS = 6  # beyond these, the order of a sum would show
_NEGLIGIBLE = 0.03


class Credits:
    """Purchases, refunds and events that name a list, by user and item, and then by time."""

    def __init__(self, state: State) -> None:
        self.state, self.events = state, state.ledger.events[: state.count(t.EVENTS)]
        noted = self.events[np.flatnonzero(self.events["outcome"])]
        # The writer may have been removing some of them just then.
        noted = noted[(noted["outcome"] != 0) & (noted["user"] >= 0) & (noted["item"] >= 0)]
        pairs = noted["user"].astype(np.int64) << 32 | noted["item"]
        times, types, numbers = noted["time"], noted["type"], noted["outcome"]
        outcomes = state.outcomes.rows[numbers]
        order = np.lexsort((numbers, outcomes["sent"], pairs))
        self.pairs, self.times, self.outcomes = pairs[order], times[order], outcomes[order]
        self.users, self.kinds = self.pairs >> 32, self.outcomes["kind"].copy()
        self.weighty = state.ledger.types["weight"][types[order]] > 0
        self.values = attribution.kept_values(self.pairs, self.outcomes)
        self.user_count = state.count(t.USERS)


def _counts(events: int, values: F64) -> dict[str, float]:
    value = round(math.fsum(values.tolist()), _DIGITS)
    return {"events": events, "purchases": len(values), "value": value}


class Tally:
    """One scenario's counts. `since` is in microseconds."""

    def __init__(
        self, credits: Credits, scenario: LiveScenario, since: int, served: Served
    ) -> None:
        self._credits, self._scenario, self._since, self._served = credits, scenario, since, served
        tags = np.array([tag_of(arm.list_id) for arm in scenario.arms], np.int64)
        self._lists = attribution.credit(credits.pairs, credits.outcomes, credits.weighty, tags)
        users = credits.user_count
        self._variants: Array = np.zeros(users, np.int64)
        if scenario.cuts:
            points = user_points(credits.state.user_ids.table, users, scenario.seed)
            self._variants = np.searchsorted(scenario.cuts, points, "right")
        self._events = attribution.count_events(credits.events, since, users)
        bought = (credits.kinds == PURCHASE) & attribution.is_since(credits.times, since)
        self._buyers, self._values = credits.users[bought], credits.values[bought]

    def counts(self) -> dict[str, dict[str, Any]]:
        """Each variant's, by its name, in the order in which they were written."""
        credits, found = self._credits, {}
        for n, arm in enumerate(self._scenario.arms):
            led, events = self._lists == tag_of(arm.list_id), self._events[self._variants == n]
            found[arm.name] = {
                "share": arm.share,
                "users": int(np.count_nonzero(events)),
                "lists": sum(self._served.get(tag_of(arm.list_id), {}).values()),
                "via": _counts(int(led.sum()), credits.values[led & (credits.kinds == PURCHASE)]),
                "all": _counts(int(events.sum()), self._values[self._variants[self._buyers] == n]),
            }
        return self._as_written(found)

    def _as_written(self, by_name: dict[str, Any]) -> dict[str, Any]:
        return {name: by_name[name] for name in self._scenario.body.variants or by_name}

    def _comparison(self, goal: str) -> Comparison:
        weights = self._values if goal == "value" else None
        bought = np.bincount(self._buyers, weights, len(self._variants))
        shares = [arm.share for arm in self._scenario.arms]
        return Comparison(self._events if goal == "events" else bought, self._variants, shares)

    def _series(self, now_s: int) -> dict[str, Any]:
        """Lists, and what they led to, in each of the last hours or days."""
        credits, since_s = self._credits, self._since // 10**6
        step = _HOUR_S if now_s - since_s < (_MOST_STEPS - 1) * _HOUR_S else _DAY_S
        last = max(now_s, since_s) // step
        first = max(since_s // step, last - _MOST_STEPS + 1)

        def summed(seconds: Array, weights: Array) -> list[float]:
            steps = np.maximum(seconds, since_s) // step - first
            kept = steps >= 0
            sums = np.bincount(
                np.minimum(steps[kept], last - first), weights[kept], last - first + 1
            )
            return list(sums.round(_DIGITS).tolist())

        variants = {}
        for arm in self._scenario.arms:
            hours = self._served.get(tag_of(arm.list_id), {})
            led = self._lists == tag_of(arm.list_id)
            seconds, kinds = credits.times[led] // 10**6, credits.kinds[led]
            variants[arm.name] = {
                "lists": summed(np.array([*hours], np.int64), np.array([*hours.values()], float)),
                "clicks": summed(seconds, (kinds == OTHER) & credits.weighty[led]),
                "purchases": summed(seconds, kinds == PURCHASE),
                "value": summed(seconds, credits.values[led]),
            }
        start = format_timestamp(first * step * 10**6)
        return {"start": start, "step_s": step, "variants": self._as_written(variants)}

    def results(self, now_s: int) -> dict[str, Any]:
        scenario, variants = self._scenario, self.counts()
        goal = scenario.body.goal or ("purchases" if len(self._buyers) else "events")
        found: dict[str, Any] = {
            "since": format_timestamp(self._since),
            "goal": goal,
            "winner": None,
            "warnings": [],
            "variants": variants,
            "series": self._series(now_s),
        }
        comparison, names = self._comparison(goal), [arm.name for arm in scenario.arms]
        if len(comparison.running) < 2:
            return found
        baseline = names.index(_baseline(scenario))
        lifts = {
            names[n]: comparison.lift(n, baseline) for n in comparison.running if n != baseline
        }
        for name, lift in lifts.items():
            bounds = lift._asdict().items()
            variants[name]["lift"] = {n: v and round(v, _DIGITS) for n, v in bounds}
        if (winner := comparison.winner()) is not None:
            found["winner"] = names[winner]
        users = np.array([variant["users"] for variant in variants.values()], float)
        if is_uneven(users, [variant["share"] for variant in variants.values()]):
            found["warnings"].append(_uneven(variants, users))
        return found | {"baseline": names[baseline], "advice": _advice(found, lifts)}


def _baseline(scenario: LiveScenario) -> str:
    """The variant named `control`, or else the one that serves what trends, or else the first."""
    variants = {n: v for n, v in (scenario.body.variants or {}).items() if v.share}
    return min(variants, key=lambda name: (name != "control", not variants[name].source))


def _uneven(variants: Mapping[str, Any], users: F64) -> str:
    split = ", ".join(
        f"{name} has {count / users.sum():.1%} of the users for a share of {variant['share']:.1%}"
        for (name, variant), count in zip(variants.items(), users, strict=True)
    )
    return (
        f"The split is not what the shares say: {split}. Either the events of one variant's users "
        "are being lost or added to, or users send events only when they like a list."
    )


def _advice(found: Mapping[str, Any], lifts: Mapping[str, Lift]) -> str:
    goal, winner = found["goal"], found["winner"]
    doubt = ", but first make sure that the uneven split is no fault" if found["warnings"] else ""
    if winner is not None:
        return f"Keep “{winner}”: it clearly brings the most {goal} for each user{doubt}."
    if all(
        lift.high is not None and max(-lift.low, lift.high) < _NEGLIGIBLE for lift in lifts.values()
    ):
        return (
            f"Keep whichever you prefer: the variants differ by under {_NEGLIGIBLE:.0%} in {goal}."
        )
    return f"Let it run: no variant is clearly ahead of all others in {goal} yet{doubt}."
