"""What kind of server Redis is, and how it could lose our keys.

It comes from INFO where it can, since managed servers disable CONFIG.
"""

import contextlib
from typing import Any

import redis
import xxhash

from freshrank.store.redis.database import Database
from freshrank.store.redis.errors import CLUSTER, RefusedError
from freshrank.store.redis.replicas import online_replicas

OLDEST_VERSION = (6, 2)
# A replica reports every second.
_LONGEST_LAG_S = 3
_UNSEEN = (
    "Redis refuses INFO, so eviction, persistence, free memory and replicas cannot be seen; "
    "grant it with 'ACL SETUSER <user> +info'"
)


def _info(database: Database) -> dict[str, Any]:
    """Empty if our user may not ask."""
    with database.client() as client:
        try:
            return dict(client.info())
        except redis.ResponseError as error:
            if isinstance(error, redis.exceptions.NoPermissionError) or "unknown" in str(error):
                return {}
            raise


def require_usable(database: Database) -> None:
    """Raise `RefusedError` for a server that can never hold our data."""
    info = _info(database)
    if info.get("cluster_enabled"):
        raise RefusedError(CLUSTER)
    if "sentinel" in (info.get("redis_mode"), info.get("server_mode")):
        raise RefusedError(
            "redis_url leads to a Sentinel; write it as redis+sentinel://host:port/service"
        )
    version = str(info.get("redis_version", ""))
    if version and tuple(map(int, version.split(".")[:2])) < OLDEST_VERSION:
        raise RefusedError(
            f"Redis {version} is too old to trim the log; use Redis 6.2 or later, or Valkey"
        )
    database.call("EXISTS", "head")


def require_durable(database: Database) -> None:
    """At the start, refuse a server that would lose acknowledged events in its ordinary course."""
    info = {} if database.settings.allow_volatile_redis else _info(database)
    if (
        info.get("aof_enabled") == 0
        and not info.get("connected_slaves")
        and info["role"] == "master"
    ):
        cause = "lose every event when it restarts; set appendonly yes, or give it a replica"
    elif info.get("maxmemory") and info.get("maxmemory_policy", "").startswith("allkeys"):
        cause = "evict events when it is full; set maxmemory-policy noeviction"
    else:
        return
    raise RefusedError(f"this Redis would {cause}. To accept that, give --allow-volatile-redis")


def identity(database: Database) -> bytes:
    """It differs for a copy of our keys, and after a restart or a failover."""
    with database.client() as client:
        number = client.get_connection_kwargs().get("db", 0)
    place = _info(database).get("run_id"), int(number), database.settings.redis_prefix
    return xxhash.xxh3_64_hexdigest(repr(place).encode()).encode()


def _is_full(info: dict[str, Any]) -> bool:
    used = info.get("used_memory", 0) - info.get("mem_not_counted_for_evict", 0)
    return bool(0 < info.get("maxmemory", 0) <= used)


def is_full(database: Database) -> bool:
    return _is_full(_info(database))


def evicts_if_doubled(database: Database) -> bool:
    """Whether Redis would drop keys to make room for a second copy of what it holds."""
    evicts = (info := _info(database)).get("maxmemory_policy", "").startswith("allkeys")
    return bool(evicts and 0 < info["maxmemory"] < 2 * info["used_memory"])


def _fsync(database: Database) -> str | None:
    with database.client() as client, contextlib.suppress(redis.ResponseError):
        return str(client.config_get("appendfsync").get("appendfsync", "always"))
    return None


def sync_lag_s(database: Database) -> float:
    """How long after a write a power cut may still undo it, as `everysec` would let it."""
    return 0.0 if _fsync(database) == "always" else _LONGEST_LAG_S


def _durability(database: Database, info: dict[str, Any]) -> list[str]:
    found = []
    if (policy := info.get("maxmemory_policy", "")).startswith("allkeys"):
        found.append(f"Redis may evict events ({policy}); set maxmemory-policy noeviction")
    if info.get("aof_enabled") == 0 and not info.get("connected_slaves"):
        found.append("Redis will lose events when it restarts; set appendonly yes")
    elif info.get("aof_enabled") != 0 and _fsync(database) not in (None, "always"):
        found.append("Redis may lose the last events in a power cut; set appendfsync always")
    return found


def _replication(database: Database, info: dict[str, Any]) -> list[str]:
    following = [replica for replica in online_replicas(info) if replica["lag"] <= _LONGEST_LAG_S]
    least = database.settings.redis_min_replicas
    if info and len(following) < least:
        return [f"writes are refused: Redis has {len(following)} of the {least} replicas asked for"]
    with database.client():
        replication = database.replication
        alone = replication.is_needed() and (replication.is_alone() or (info and not following))
    if alone:
        return [
            "writes are less safe: no Redis replica can confirm them, so a failover could lose "
            "them; bring a replica up"
        ]
    return []


def risks(database: Database) -> list[str]:
    if not (info := _info(database)):
        return [_UNSEEN, *_durability(database, info), *_replication(database, info)]
    full = ["Redis is full, so new events are refused; raise maxmemory, or set retention_days"]
    return _durability(database, info) + _replication(database, info) + full * _is_full(info)
