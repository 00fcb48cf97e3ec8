"""What a list says that it, and each of its items, came from."""

from dataclasses import replace

import pytest

from freshrank.lists import page as lists
from freshrank.lists.requests.queries import RecommendQuery
from freshrank.models.online.recipe import Recipe
from freshrank.models.online.tables import DAY
from freshrank.models.ranking.plans import linear
from freshrank.store.live.write.build import Builder
from freshrank.workers.trainer.fit import fit_interest
from tests.workers.histories import groups, table


@pytest.mark.parametrize(
    ("weeks", "fields", "source"),
    [
        (1, {}, "trending"),
        (1, {"only_seen": True}, "personal"),
        (1, {"include_seen": True}, "trending"),
        (4, {}, "trending"),
        (4, {"include_seen": True}, "personal"),
        (4, {"exclude_types": ["like"]}, "personal"),
    ],
)
def test_with_no_model_and_no_catalogue_only_repeats_make_a_list_personal(weeks, fields, source):
    pairs = [("ann", "tea"), *((user, "bread") for user in range(5))]
    rows = [
        (*pair, {"type": "purchase", "timestamp": (1 + 7 * week) * DAY})
        for week in range(weeks)
        for pair in pairs
    ]
    state = Builder(table(rows)).state(None)
    answer = lists.recommend(state, RecommendQuery(user="ann", **fields))
    assert (answer["source"], answer["model"]) == (source, None)
    assert answer["items"][0]["item"] == {"personal": "tea", "trending": "bread"}[source]


def test_items_that_only_similar_users_offer_are_put_down_to_them():
    builder = Builder(groups())
    model = fit_interest(builder, Recipe(rank=4, iterations=3))
    rerankers = {"next": linear({"walk": 1, "similar_users": 3}, score=1.0)}
    state = builder.state(replace(model, rerankers=rerankers))
    entries = lists.recommend(state, RecommendQuery(user="1-0", explain=True))["items"]
    voted = [entry["item"] for entry in entries if entry["source"] == "similar_users"]
    assert 2 <= len(voted) <= 3 and all(item.startswith("1-") for item in voted)
