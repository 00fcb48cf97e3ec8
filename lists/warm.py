"""Running the kernels behind rules once, so that no request waits for the compiler."""

import numpy as np

from freshrank.lists import page as lists
from freshrank.lists import splitting
from freshrank.lists.requests.queries import RecommendQuery
from freshrank.lists.requests.scenarios import DEFAULT
from freshrank.lists.results.tally import Credits, Tally
from freshrank.lists.rules import boosting
from freshrank.lists.scenarios import scenario_named
from freshrank.store.live.state import State


def warm_rules(state: State) -> None:
    where = {"events": {"$lt": 5, "$in": list(range(20))}}
    rules = {"filter": where, "boost": [{"where": where, "by": 2}], "at_most": {"a": 1}}
    lists.recommend(state, RecommendQuery.model_validate(rules | {"fields": ["a"]}))
    boosting.has(np.zeros(1, np.int64), 0)
    splitting.read_text(state.scenarios)
    splitting.user_point(np.zeros(1, np.uint8), 0)
    splitting.user_points(state.user_ids.table, 0, 0)
    Tally(Credits(state), scenario_named(state, DEFAULT), 0, {})
