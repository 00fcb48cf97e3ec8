"""Rules whose items lie far down a long list, against a naive loop over all of it."""

import random

import pytest

from freshrank.lists import page as lists
from freshrank.lists.requests.queries import RecommendQuery
from tests.rules import Documents, put, steered
from tests.toys import random_events, recommend, trained

ITEMS = 2000


class Shelves(Documents):
    """It answers filters of the form {name: {"$lt": number}} far sooner than mongomock."""

    def matching(self, query):
        ((name, test),) = query.items()
        return {item for item, document in self.items() if document[name] < test["$lt"]}


@pytest.fixture(scope="module")
def shop():
    chance, documents = random.Random(0), Shelves()
    writer = trained(random_events(0, 20_000, 300, ITEMS), rank=16, taste_rank=5)
    changes = []
    for item in range(ITEMS):
        own = {name: chance.random() for name in "abc"} | {"brand": chance.randrange(4)}
        own["tags"] = [f"t{chance.randrange(150)}" for _ in range(chance.randrange(4))]
        changes.append({"item": str(item), "attributes": own})
    put(writer, changes)
    documents.put(changes)
    return writer.state, documents


def rare_rules(chance):
    def where():
        return {chance.choice("abc"): {"$lt": chance.choice([0.002, 0.01, 0.03, 0.2, 0.7])}}

    factors = [0.1, 0.5, 1.5, 2, 3, 10]
    return {
        "boost": [
            {"where": where(), "by": chance.choice(factors)} for _ in range(chance.randrange(4))
        ],
        "at_most": chance.choice([{}, {}, {"tags": 1}, {"brand": 30, "tags": 2}, {"brand": 3}]),
        "promote": [
            {"where": where(), "places": chance.sample(range(1, 30), chance.choice([1, 1, 2, 12]))}
            for _ in range(chance.randrange(3))
        ],
    }


@pytest.mark.parametrize("seed", range(4))
def test_rules_are_exact_far_down_a_list(shop, seed):
    (state, documents), chance = shop, random.Random(seed)
    for _ in range(25):
        user, rules = str(chance.randrange(300)), rare_rules(chance)
        ranked = [entry["item"] for entry in recommend(state, user, ITEMS)]
        expected = steered(ranked, documents, rules)
        for k, offset in ((1, 0), (5, 0), (10, 0), (10, 20), (50, 100)):
            query = RecommendQuery.model_validate(rules | {"user": user, "k": k, "offset": offset})
            found = [entry["item"] for entry in lists.recommend(state, query)["items"]]
            assert found == expected[offset : offset + k], query
