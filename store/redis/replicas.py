"""A primary's own word on its replicas, for a URL that names no Sentinel."""

import contextlib
import time
from typing import Any

import redis

from freshrank.store.redis.sentinels import Survey
from freshrank.store.redis.url import Address

_FRESH_S = 0.5
# A replica that has left may have been promoted, so it is asked for this long.
_REMEMBER_S = 300.0


def online_replicas(info: dict[str, Any]) -> list[dict[str, Any]]:
    """What a primary's INFO says of each replica that has finished its first copy."""
    replicas = (info.get(f"slave{n}", {}) for n in range(info.get("connected_slaves", 0)))
    return [replica for replica in replicas if replica.get("state") == "online"]


class Replicas:
    def __init__(self, client: Any) -> None:
        self._client, self._asked_at = client, -_FRESH_S
        self._last_seen: dict[Address, float] = {}
        self._survey = Survey(0, None, frozenset(), False)

    def survey(self) -> Survey:
        if (now := time.monotonic()) - self._asked_at > _FRESH_S:
            about: dict[str, Any] = {}
            with contextlib.suppress(redis.ResponseError):  # our user may not ask
                about = self._client.info("replication")
            online = {(str(replica["ip"]), replica["port"]) for replica in online_replicas(about)}
            seen = self._last_seen | dict.fromkeys(online, now)
            self._last_seen = {one: at for one, at in seen.items() if now - at < _REMEMBER_S}
            self._survey = Survey(0, None, frozenset(self._last_seen), False)
            self._asked_at = now
        return self._survey
