"""Live state in this process, made from synthetic events."""

from dataclasses import replace

import numpy as np

from models.live.recipe import Recipe
from store.build import Builder
from store.entries import event_table
from store.events import Event, resolve_type
from store.writer import Writer
from workers.fit import fit_interest, fit_taste


def event(user, item, kind=None, rating=None, over=None, timestamp=0):
    kind = resolve_type(str(item), kind, rating, over)
    return Event(str(user), str(item), kind, rating, over, timestamp, None)


def random_events(seed, count, users, items):
    """Views, purchases, ratings, dislikes and preferences, with skewed popularity."""
    random = np.random.default_rng(seed)
    picks = random.integers(0, users, count), (items * random.random(count) ** 2).astype(int)
    extras = [{}] * 4 + [{"kind": "purchase"}, {"kind": "dislike"}, {"over": "loser"}]
    extras += [{"rating": float(stars)} for stars in range(1, 6)]
    kinds = random.integers(0, len(extras), count)
    return [event(u, i, **extras[kind]) for u, i, kind in zip(*picks, kinds, strict=True)]


def trained(events, folders=(), **settings):
    """The writer of a state whose model was fitted to these events."""
    builder, recipe = Builder(event_table(events)), Recipe(**{"iterations": 3} | settings)
    model = replace(fit_interest(builder, recipe), taste=fit_taste(builder, recipe))
    return Writer(builder.state(model, version=1, folders=folders))


def learn(writer, events):
    writer.learn(writer.encode(event_table(events)))
