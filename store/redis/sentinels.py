"""What the Sentinels say: which server is the primary, and which could take its place."""

import threading
import time
from typing import Any, NamedTuple

import redis
from redis.sentinel import Sentinel

from freshrank.store.redis.errors import RefusedError, UnavailableError, explained, refuses_login
from freshrank.store.redis.url import Address, Target

# Sentinel spends two ticks of its timer, each of 50 ms or more, on a failover before it promotes a
# replica. So a survey this young that shows no failover means that there is no second primary yet.
FRESH_S = 0.1
# How long to wait for a Sentinel, or for a replica's opinion.
BRIEF = {"socket_timeout": 0.5, "socket_connect_timeout": 0.5}
_SHUN_SILENT_S = 5.0


class Survey(NamedTuple):
    epoch: int  # it rises with each failover
    primary: Address | None  # None with no Sentinel, where it is whoever answers
    replicas: frozenset[Address]  # those that are not known to be down
    switching: bool  # a failover has begun, and has no new primary yet
    current: bool = True  # False if most Sentinels did not answer, and may be failing over
    down: frozenset[Address] = frozenset()  # the other replicas


def _pairs(reply: list[bytes]) -> dict[str, str]:
    return {key.decode(): value.decode() for key, value in zip(*[iter(reply)] * 2, strict=True)}


def _ask(sentinel: Any, service: str) -> Survey:
    pipeline = sentinel.pipeline(transaction=False)
    for question in ("GET-MASTER-ADDR-BY-NAME", "MASTER", "REPLICAS"):
        pipeline.execute_command("SENTINEL", question, service)
    (host, port), about, others = pipeline.execute()
    primary, about = (host.decode(), int(port)), _pairs(about)
    # Between a promotion and the end of its failover, `about` still describes the old primary.
    promoted = primary != (about["ip"], int(about["port"]))
    # Sentinel may know one server by two addresses.
    replicas = {
        replica["runid"] or replica["name"]: (replica["ip"], int(replica["port"]))
        for replica in map(_pairs, others)
    }
    down = {(r["ip"], int(r["port"])) for r in map(_pairs, others) if "s_down" in r["flags"]}
    replicas.pop(about["runid"], None)
    switching = "failover_in_progress" in about["flags"] and not promoted
    alive = frozenset(replicas.values()) - down - {primary}
    return Survey(int(about["config-epoch"]), primary, alive, switching, down=frozenset(down))


def _explained(error: Exception, service: str) -> UnavailableError:
    if refuses_login(error):
        return RefusedError(
            "a Sentinel refused the login; "
            "correct sentinel_username and sentinel_password in redis_url"
        )
    if "No such master" in str(error):
        return RefusedError(f"the Sentinels watch no service {service!r}; correct it in redis_url")
    if "unknown command" in str(error):
        return RefusedError("redis_url names a server that is no Sentinel; start it with redis://")
    return explained(error)


class Sentinels(Sentinel):
    """Asks every Sentinel, since at first only the one that runs a failover knows of it."""

    def __init__(self, target: Target, options: dict[str, Any]) -> None:
        theirs = options | BRIEF | (target.sentinel_login or {}) | {"db": 0}
        super().__init__(target.sentinels, sentinel_kwargs=theirs)
        self._service, self._lock = target.service, threading.Lock()
        self._last: Survey | None = None
        self._asked_at = 0.0
        self._silent_until = [0.0] * len(self.sentinels)

    def survey(self, age_s: float = FRESH_S) -> Survey:
        with self._lock:
            if self._last is None or time.monotonic() - self._asked_at > age_s:
                self._last = self._ask_all()
                self._asked_at = time.monotonic()
            return self._last

    def _ask_all(self) -> Survey:
        answers, errors = [], []
        for n, sentinel in enumerate(self.sentinels):
            if self._last and time.monotonic() < self._silent_until[n]:
                continue
            try:
                answers.append(_ask(sentinel, self._service))
            except (redis.RedisError, OSError) as error:
                errors.append(_explained(error, self._service))
                if isinstance(error, redis.TimeoutError):
                    self._silent_until[n] = time.monotonic() + _SHUN_SILENT_S
        epoch = max((answer.epoch for answer in answers), default=-1)
        if self._last and epoch < self._last.epoch and len(answers) < len(self.sentinels):
            return self._last._replace(current=False)
        if not answers:
            raise min(errors, key=lambda error: isinstance(error, RefusedError))
        newest = [answer for answer in answers if answer.epoch == epoch]
        best = max(newest, key=lambda answer: (answer.switching, len(answer.replicas)))
        if 2 * len(answers) >= len(self.sentinels):
            return best
        # We may be on the small side of a partition, where a replica only seems to be down.
        return best._replace(current=False, replicas=best.replicas | best.down)

    def discover_master(self, service_name: str) -> Address:
        primary = self.survey().primary
        assert primary
        return primary
