"""Synthetic histories, and the shortest way from one to a served list."""

import numpy as np
import pyarrow as pa

from freshrank.models.online.tables import DAY, MINUTE
from freshrank.store.live.write.build import Builder
from freshrank.store.records.events import EVENT_SCHEMA
from freshrank.workers.trainer.tuning import train
from tests.toys import recommend


def table(rows):
    """Events from (user, item) or (user, item, other fields), with no timestamps."""
    events = [
        {"user": str(user), "item": str(item), "type": "view", **dict(*more)}
        for user, item, *more in rows
    ]
    return pa.Table.from_pylist(events, EVENT_SCHEMA)


def trained(events, *, tune=True, live=None, fixed=None, **options):
    """An outcome, and the state that serves it."""
    builder = Builder(events)
    outcome = train(builder, tune=tune, live=live, fixed=fixed or {}, **options)
    return outcome, builder.state(outcome.model)


def listed(state, user=None, k=10, **options):
    return [entry["item"] for entry in recommend(state, user, k, **options)]


def groups(count=2, users=20, items=20, each=10, order="mixed", seed=0):
    """Groups with disjoint, skewed tastes. Users and items are named `group-number`."""
    rng, rows = np.random.default_rng(seed), []
    chances = 1 / (np.arange(items) + items / 4)
    for group in range(count):
        own = [
            (f"{group}-{user}", f"{group}-{item}")
            for user in range(users)
            for item in rng.choice(items, each, replace=False, p=chances / chances.sum())
        ]
        rows += [own[n] for n in rng.permutation(len(own))] if order == "by group" else own
    if order == "mixed":
        rows = [rows[n] for n in rng.permutation(len(rows))]
    elif order == "by item":
        rows.sort(key=lambda row: row[1])
    return table(rows)


def noise(events, skew, seed=0):
    """Events in which nothing depends on the user."""
    rng, chances = np.random.default_rng(seed), (1.0 + np.arange(300)) ** -skew
    items = rng.choice(300, events, p=chances / chances.sum())
    return table(zip(rng.integers(events // 10, size=events), items, strict=True))


def walks(events=6000, items=400, seed=0):
    """Users who mostly go on to one fixed successor of their last item."""
    rng, rows = np.random.default_rng(seed), []
    places = rng.integers(items, size=events // 15)
    for user in rng.integers(len(places), size=events):
        places[user] = (places[user] + 1) % items if rng.random() < 0.7 else rng.integers(items)
        rows.append((user, places[user]))
    return table(rows)


def opposite_orders(order="mixed", seed=0):
    """Two groups of 50 compare 25 pairs each of 40 items. One prefers low numbers, one high."""
    rng, rows = np.random.default_rng(seed), []
    for user in range(100):
        for _ in range(25):
            winner, loser = sorted(rng.choice(40, 2, replace=False), reverse=user >= 50)
            rows.append((user, winner, {"type": "prefer", "over": str(loser)}))
    return table([rows[n] for n in rng.permutation(len(rows))] if order == "mixed" else rows)


def grocer(users=400, orders=8, seed=0):
    """Weekly orders. Staples come back until they are dropped, and each even item has a partner."""
    rng, rows = np.random.default_rng(seed), []
    chances = 1 / (np.arange(300) + 20)
    staples = 2 * rng.choice(300, (users, 5), p=chances / chances.sum())
    for week, user in np.ndindex(orders, users):
        staples[user, rng.integers(5)] = 2 * rng.choice(300, p=chances / chances.sum())
        bought = {*staples[user, rng.random(5) < 0.6], 2 * rng.integers(300)}
        bought |= {item + 1 for item in bought if rng.random() < 0.5}
        time = (1 + 7 * week) * DAY + user * 20 * MINUTE
        more = {"type": "purchase", "timestamp": time, "basket": f"{user}-{week}"}
        rows += [(user, item, more) for item in rng.permutation(list(bought))]
    return table(rows)


def sessions(count=2500, seed=0):
    """Short visits, in which a click goes on to a nearby item or back to the one before."""
    rng, rows = np.random.default_rng(seed), []
    for session in range(count):
        clicks = [rng.integers(500)]
        for _ in range(rng.integers(1, 8)):
            back = len(clicks) > 1 and rng.random() < 0.3
            clicks.append(clicks[-2] if back else (clicks[-1] + rng.integers(1, 6)) % 500)
        times = DAY + session * 10 * MINUTE + np.arange(len(clicks)) * MINUTE
        rows += [(session, c, {"timestamp": int(t)}) for c, t in zip(clicks, times, strict=True)]
    return table(rows)
