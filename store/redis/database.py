"""The connection to Redis, and the names of our keys."""

import contextlib
import copy
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import redis
from pydantic import AfterValidator, BaseModel, Field, SecretStr
from redis.backoff import NoBackoff
from redis.retry import Retry

from freshrank.store.redis.errors import UnavailableError, explained
from freshrank.store.redis.replicas import Replicas
from freshrank.store.redis.replication import Replication, command
from freshrank.store.redis.scripts import assemble
from freshrank.store.redis.sentinels import Sentinels
from freshrank.store.redis.url import read_url

__all__ = ["DEFAULT_TENANT", "TENANT", "Database", "DatabaseSettings", "UnavailableError"]

DEFAULT_TENANT = "default"
# The one that is being worked for, which a line of the log names.
TENANT = ContextVar("tenant", default=DEFAULT_TENANT)
_MAX_CONNECTIONS = 256
_FOLLOW_S = 0.25
_SCANNED_AT_ONCE = 2500


def _store(given: str) -> str:
    if re.fullmatch(r"s3://[a-z0-9][a-z0-9._-]*(/\w[\w.=+-]*)*/?", given, re.ASCII):
        return given.rstrip("/")
    path = given[len("file://") :] if given.startswith("file:///") else given
    if not path.strip() or not path.isprintable() or re.match(r"\s*\w+:/", path):
        raise ValueError(
            "must be a folder, or s3://bucket/path with only letters, digits and ._=+- in the "
            "path, and the login in AWS's variables"
        )
    try:
        return str(Path(path).expanduser().absolute())
    except RuntimeError:
        raise ValueError("starts with ~ and no user's name") from None


class DatabaseSettings(BaseModel):
    redis_url: SecretStr | None = Field(
        None,
        description="An external Redis (6.2 or later) or Valkey: redis://, rediss://, unix:// or "
        "redis+sentinel://. Without it, an embedded server runs in the data folder.",
    )
    redis_prefix: str = Field(
        "freshrank", min_length=1, description="Starts every key, so services can share a server."
    )
    redis_timeout_s: float = Field(
        2.0, ge=1, le=600, description="How long a request waits for Redis before a 503."
    )
    redis_min_replicas: int = Field(
        0, ge=0, description="Acknowledge a write only once this many Redis replicas have it."
    )
    allow_volatile_redis: bool = Field(
        False, description="Start on a Redis that would lose events when it restarts or fills up."
    )
    store: Annotated[str, AfterValidator(_store)] | None = Field(
        None,
        description="Keep history, snapshots and models in this folder or under s3://bucket/path. "
        "Without it, they are in Redis.",
    )
    journal_bytes: int = Field(
        32 << 20,
        ge=0,
        description="How much of the log an updater remembers, to put back if Redis loses it.",
    )
    # Segment retries for four hours.
    dedupe_window_s: int = Field(18_000, ge=0, description="Remember event ids at least this long.")
    dedupe_ids: int = Field(1_000_000, ge=1, description="Remember at least this many event ids.")
    max_types: int = Field(100, ge=1, description="Most distinct event types.")
    max_categories: int = Field(10_000, ge=1, description="Most distinct categories.")
    retention_days: float | None = Field(
        None, gt=0, description="Delete events older than this. Without it, all are kept."
    )

    def oldest_kept(self) -> int:
        """The earliest timestamp that an event may have now."""
        return int((time.time() - self.retention_days * 86400) * 1e6) if self.retention_days else 0


def _for_replicas(options: dict[str, Any]) -> dict[str, Any]:
    """The primary's login and TLS, for another address."""
    tls = {"ssl": True} if options.get("connection_class") is redis.SSLConnection else {}
    own = ("host", "port", "path", "connection_class")
    return {name: value for name, value in options.items() if name not in own} | tls


class Database:
    """One tenant's keys, and a pool of connections that it may share with other tenants.

    Every failure of Redis becomes an `UnavailableError`.
    """

    def __init__(self, settings: DatabaseSettings, url: str, timeout_s: float = 30.0) -> None:
        self.settings, self.timeout_s, target = settings, timeout_s, read_url(url)
        # Never retry: a write that was stored but not confirmed would be stored twice.
        options: dict[str, Any] = {
            "socket_timeout": timeout_s,
            "socket_connect_timeout": min(timeout_s, 2.0),
            "retry": Retry(NoBackoff(), 0),
            "protocol": 2,
            "max_connections": _MAX_CONNECTIONS,
        } | target.options
        options.pop("retry_on_timeout", None)
        self._sentinels: Sentinels | None = None
        self._followed_at = 0.0
        self.tenant = DEFAULT_TENANT
        self.quotas: Any = None  # if writes through it are to keep within some
        self._scripts: dict[str, Any] = {}
        self._client: Any
        if target.sentinels:
            self._sentinels = Sentinels(target, options)
            self._client = self._sentinels.master_for(target.service, **options)
        else:
            self._client = redis.Redis(connection_pool=redis.ConnectionPool(**options))
        self.replication = Replication(
            self._sentinels or Replicas(self._client), _for_replicas(options), timeout_s / 2
        )

    def of_tenant(self, tenant: str, settings: DatabaseSettings | None = None) -> "Database":
        """The keys of another tenant's namespace, through the same connections."""
        other = copy.copy(self)
        other.tenant, other.settings = tenant, settings or self.settings
        return other

    def within(self, quotas: object) -> "Database":
        other = copy.copy(self)
        other.quotas = quotas
        return other

    def key(self, name: str) -> str:
        """A name that starts with a slash belongs to the whole service, and to no tenant."""
        name = name[1:] if name.startswith("/") else f"tenant:{self.tenant}:{name}"
        return f"{self.settings.redis_prefix}:{name}"

    @contextlib.contextmanager
    def client(self) -> Iterator[Any]:
        try:
            if self._sentinels and time.monotonic() - self._followed_at > _FOLLOW_S:
                # A replaced primary keeps its clients for many seconds, unless they leave.
                self._followed_at = time.monotonic()
                self._client.connection_pool.get_master_address()
            yield self._client
        except (redis.RedisError, OSError) as error:
            if isinstance(error, redis.ReadOnlyError):
                self._client.connection_pool.disconnect(inuse_connections=False)
            raise explained(error) from None

    def call(self, command: str, key: str, *arguments: Any, when_full: bool = False) -> Any:
        """Run a command whose first argument is one of our keys."""
        if when_full:
            return self.script("command", command, *arguments, keys=[key], when_full=True)
        with self.client() as client:
            return client.execute_command(command, self.key(key), *arguments)

    def names(self, start: str = "", pattern: str = "*") -> set[str]:
        """The rest of the name of each key that begins with `start`, if that fits the glob."""
        prefix = self.key(start)
        match = re.sub(r"([*?[\]\\])", r"\\\1", prefix) + pattern
        with self.client() as client:
            keys = client.scan_iter(match, _SCANNED_AT_ONCE)
            return {key.decode(errors="replace").removeprefix(prefix) for key in keys}

    def fields(self, key: str, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """Those of a large hash that begin with `start`, with their values. One may come twice."""
        with self.client() as client:
            yield from client.hscan_iter(self.key(key), start + b"*", _SCANNED_AT_ONCE)

    def now_ms(self) -> int:
        """By Redis's clock, which all replicas share."""
        with self.client() as client:
            seconds, microseconds = client.time()
        return int(seconds * 1000 + microseconds // 1000)

    def script(
        self,
        names: str,
        *arguments: Any,
        keys: Sequence[str] = (),
        replicated: bool = False,
        when_full: bool = False,
    ) -> Any:
        """Run the Lua files that `names` lists, as one atomic step.

        `replicated` is for a write that a client will be told of: it waits for Redis's replicas.
        `when_full` is for one that is needed to free memory: it may go past `maxmemory`.
        """
        source, named = assemble(*["past_maxmemory"] * when_full, *names.split())
        if source not in self._scripts:
            self._scripts[source] = self._client.register_script(source)
        # A server that lacks the script has run nothing, so the library loads it and calls again.
        run = partial(self._scripts[source], [*map(self.key, (*named, *keys))], arguments)
        with self.client() as client:
            if not (
                replicated and (self.replication.is_needed() or self.settings.redis_min_replicas)
            ):
                return run()
            with client.client() as pinned:  # WAIT counts only what its own connection wrote
                try:
                    return self._replicated(pinned.connection, partial(run, pinned))
                except BaseException:
                    pinned.connection.disconnect()
                    self._followed_at = 0.0
                    raise

    def _replicated(self, connection: Any, write: Callable[[], Any]) -> Any:
        self.replication.require_primary(connection)
        result, least = write(), self.settings.redis_min_replicas
        wait_ms = int(self.timeout_s * 500)
        if least and (copies := command(connection, "WAIT", least, wait_ms)) < least:
            raise UnavailableError(f"only {copies} of {least} Redis replicas confirmed a write")
        self.replication.confirm(connection)
        return result

    def note_replicas(self) -> None:
        """For a process that seldom writes. A replica that was promoted is no longer listed."""
        with self.client():
            self.replication.is_needed()

    def barrier(self) -> None:
        """Return once all that Redis holds is as safe as an acknowledged write.

        An answer that rests on finding something already stored needs this.
        """
        self.script("barrier", replicated=True, when_full=True)

    def close(self) -> None:
        self._client.connection_pool.disconnect()
        if self._sentinels:
            self._sentinels.close()
