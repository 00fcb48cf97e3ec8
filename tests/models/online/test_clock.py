import numpy as np
import pytest

from freshrank.models.online import clock
from freshrank.models.online.clock import Clock
from freshrank.models.online.tables import DAY, HOUR, MINUTE


@pytest.mark.parametrize("at_once", [7, 1000, 10**6])
def test_a_long_history_is_timed_in_parts_and_its_gap_is_left_out(monkeypatch, at_once):
    monkeypatch.setattr(clock, "_PAUSES_AT_ONCE", at_once)
    times = np.arange(3001) * MINUTE
    times[-20:] += 400 * DAY
    found = Clock(times, np.arange(3001) % 50)
    assert found.duration(1.0) == 2999 * MINUTE + DAY
    assert found.duration(0.1) == 299 * MINUTE + DAY
    assert found.settled(HOUR) == times[-21]


def test_one_user_s_flood_does_not_shorten_the_trend():
    times, users = np.arange(3001) * HOUR, np.arange(3001) % 50
    flooded = Clock(np.append(times, [times[-1]] * 2000), np.append(users, [50] * 2000))
    assert flooded.trend_time(0.1) == Clock(times, users).trend_time(0.1) == 300 * HOUR
