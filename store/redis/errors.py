"""What can go wrong with Redis, in words that name the remedy."""

import redis

from freshrank.models.errors import FreshrankError
from freshrank.store.records.events import MAX_STORED_EVENTS


class UnavailableError(FreshrankError):
    """Redis did not answer, or cannot store. A write's outcome is unknown."""


class FullError(UnavailableError):
    """Redis has reached `maxmemory`, or history its limit."""


class RefusedError(UnavailableError):
    """Waiting will not help: the URL or the server has to change."""


class NotOpenError(UnavailableError):
    """The log has no head, until `open_store` has migrated, repaired or started it."""


def require_room(events: int) -> None:
    """Refuse a write after which history would hold this many events, if they are too many."""
    if events > MAX_STORED_EVENTS:
        raise FullError(
            f"history can hold {MAX_STORED_EVENTS:,} events, so nothing was stored; "
            "set retention_days"
        )


CLUSTER = (
    "redis_url leads to a Redis Cluster, which Freshrank cannot use; "
    "give it a single server, or Sentinel"
)


def refuses_login(error: Exception) -> bool:
    return isinstance(error, redis.AuthenticationError) or "WRONGPASS" in str(error)


def explained(error: Exception) -> UnavailableError:
    """Our error for one of the client library's."""
    cause = str(error).rpartition("caused error: ")[2][:200]
    if refuses_login(error):
        return RefusedError(
            "Redis refused the login; correct the user name and password in redis_url"
        )
    if isinstance(error, redis.exceptions.ClusterError | redis.exceptions.AskError) or any(
        words in cause for words in ("cluster mode", "same slot")
    ):
        return RefusedError(CLUSTER)
    if "DB index" in cause:
        return RefusedError("Redis has no database of that number; correct it in redis_url")
    if "CERTIFICATE_VERIFY_FAILED" in cause:
        return RefusedError(f"Redis's certificate is not trusted; set ssl_ca_certs ({cause})")
    if "'maxmemory'" in cause:
        return FullError("Redis is unavailable: it is full; raise maxmemory, or set retention_days")
    return UnavailableError(f"Redis is unavailable: {cause}")
