"""Who a file's visitors were, and when."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.store.records.batches import Login
from freshrank.store.records.events import LATEST_US

# Of the rows in which a visitor stays one user, the first and these last ones say enough.
_KEPT_OF_A_RUN = 8


def _thinned(logins: Any) -> Any:
    logins = logins.sort_by([("visitor", "ascending"), ("time", "ascending")]).combine_chunks()
    differ = [pc.not_equal(logins[name][1:], logins[name][:-1]) for name in ("visitor", "user")]
    starts = np.append(True, np.asarray(pc.or_(*differ), bool))
    ends = np.append(np.flatnonzero(starts)[1:], len(starts))[np.cumsum(starts) - 1]
    return logins.filter(starts | (ends - np.arange(len(starts)) <= _KEPT_OF_A_RUN))


def _places(texts: Any, ordered: Any) -> Any:
    """Where each text stands among the `ordered` ones, or null."""
    if len(ordered) < len(texts):  # it hashes all of those again for each batch
        return pc.index_in(texts, ordered)
    coded = texts.dictionary_encode()
    places = np.asarray(pc.search_sorted(ordered, coded.dictionary), np.int64)
    places = places.clip(max=len(ordered) - 1)
    found = pc.equal(ordered.take(places), coded.dictionary)
    return pc.if_else(found, places, None).take(coded.indices)


class Logins:
    """The rows that name both a visitor and a user. One with no time is later than all others."""

    def __init__(self) -> None:
        self._parts: list[Any] = []

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, visitors: Any, users: Any, times: Any) -> None:
        if len(visitors):
            columns = visitors, users, times.fill_null(LATEST_US)
            self._parts.append(_thinned(pa.table(columns, Login._fields)))

    def last_until(self, time: int) -> None:
        """Have each visitor that was only ever one user stay that user until this time."""
        users = [("user", "count_distinct"), ("user", "min")]
        visitors = pa.concat_tables(self._parts).group_by("visitor").aggregate(users)
        sole = visitors.filter(pc.equal(visitors["user_count_distinct"], 1))
        self.add(sole["visitor"], sole["user_min"], pa.repeat(time, len(sole)))

    @cached_property
    def _sorted(self) -> tuple[Any, Any, Any]:
        """Complex numbers sort by their real part first, which here numbers the visitor."""
        logins = _thinned(pa.concat_tables(self._parts))
        coded = logins["visitor"].combine_chunks().dictionary_encode()
        return logins, coded.dictionary, coded.indices.to_numpy() + 1j * logins["time"].to_numpy()

    def batches(self, size: int) -> Iterator[list[Login]]:
        for logins in self._sorted[0].to_batches(size) if self else ():
            yield list(map(Login, *(column.to_pylist() for column in logins.columns)))

    def users(self, rows: Any) -> Any:
        """The rows' users. That of an anonymous row is the next one who logged in there."""
        logins, visitors, keys = self._sorted
        numbers = _places(rows["visitor"], visitors).fill_null(-1).to_numpy()
        times = rows["timestamp"].fill_null(0).to_numpy()
        places = np.searchsorted(keys, numbers + 1j * times).clip(max=len(keys) - 1)
        found = (keys[places].real == numbers) & (keys[places].imag >= times)
        users = logins["user"].take(pa.array(places, mask=~found)).combine_chunks()
        return pc.coalesce(users, rows["user"])
