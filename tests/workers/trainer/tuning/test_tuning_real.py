"""Accuracy on real logs. `python -m benchmarks.accuracy` measures all four."""

from dataclasses import replace

import numpy as np
import pytest

from freshrank.files.reader import read_events
from freshrank.store.live.write.build import Builder
from freshrank.workers.evaluation import protocol_split
from freshrank.workers.trainer.tuning.replay import replay
from tests.needs import data_file
from tests.workers.histories import trained


def load(name):
    with read_events(data_file(name)) as checked:
        return checked.table()


@pytest.mark.slow
def test_online_accuracy_and_the_reranker_s_gain_on_movietweetings():
    past, future = protocol_split(load("movietweetings-100k/ratings.dat"))
    outcome, builder = trained(past)[0], Builder(past)
    on, off = (
        replay(builder.state(model), builder, future, np.ones(len(future))).ndcg10()
        for model in (outcome.model, replace(outcome.model, rerankers={}))
    )
    assert outcome.rejection is None
    assert off >= 0.110
    assert on >= 1.03 * off
