"""Running every kernel once on a toy history, so that no request waits for the compiler."""

import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa

from models.live.atomics import publish
from models.live.recipe import Recipe
from service.bodies import parse
from service.settings import ApiSettings
from store import catalogue, queries, ratings
from store.build import Builder
from store.entries import event_table
from store.events import ITEM_SCHEMA, Event
from store.importer import row_keys
from store.model import Model
from store.state import ID_TABLES, POSITION, About, State
from store.writer import Writer


def _history(count: int) -> pa.Table:
    random = np.random.default_rng(0)
    users, items = random.integers(0, 60, count), random.integers(0, 40, count)
    return event_table(
        [
            Event(str(user), str(item + 40 * (user % 3)), "rating", 1.0 + item % 5, None, n, None)
            for n, (user, item) in enumerate(zip(users, items, strict=True))
        ]
    )


def reading() -> None:
    """What API processes run."""
    state = State.allocate(About(rank=4), {"users": 1, "items": 1})
    for name in ID_TABLES:
        getattr(state, name).start()
    queries.recommend(state, "a", recent=["a"], explained=True)
    queries.similar_items(state, 0, 1, 0, (), ())
    queries.similar_users(state, 0, 1, 0)
    queries.cache_errors(state)
    parse(bytearray(b"{}"), ApiSettings())


def writing() -> None:
    """What the updater runs."""
    events = _history(50)
    builder = Builder(events)
    items = builder.plain.item_ids.texts()
    factors = np.ones((len(items.offsets) - 1, 4), np.float32)
    missing = (np.arange(len(factors)) % 2).astype(np.float32)
    model = Model(Recipe(), items, factors, missing, 0.1, factors, factors[:, :0])
    writer = Writer(builder.state(model))
    writer.learn(writer.encode(events))
    change = pa.Table.from_pylist([{"item": "a", "categories": ["b"]}], ITEM_SCHEMA)
    catalogue.change_items(writer, catalogue.upserts(change))
    writer.merge(events["user"][0].as_py(), "a")
    publish(writer.state.progress, POSITION, 0)
    queries.recommend(writer.state, "a")


def training() -> None:
    """What the trainer runs, and the API only now and then."""
    from workers.ratings import fit_ratings
    from workers.tuning import train

    events = _history(3000)
    row_keys(iter(events.to_batches()))
    builder = Builder(events)
    model = train(builder, events, tune=True, live=None, fixed={}).model
    rows, scale = fit_ratings(builder)
    state = builder.state(replace(model, ratings=rows, rating_scale=scale))
    ratings.predict(state, "0", ["0"])


if __name__ == "__main__":
    # Half of the work. The order lets each half find most of the other's kernels cached.
    for step in (reading, training) if sys.argv[1] == "reading" else (writing,):
        step()
