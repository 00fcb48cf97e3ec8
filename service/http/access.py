"""Who asks, and whether they may: by their key, or with no keys by Host and Origin."""

import base64
import contextlib
import hmac
from collections.abc import Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

from freshrank.service.http.clients import Clients
from freshrank.service.http.problems import ProblemError
from freshrank.service.keys import Key, KeyRole, Keys, looks_made, looks_new
from freshrank.service.settings import ApiSettings, address_of, is_loopback
from freshrank.store.records.tenants import HEADER
from freshrank.store.redis.database import DEFAULT_TENANT

Headers = Mapping[bytes, bytes]
# The `owner` holds FRESHRANK_ADMIN_KEY, or is on this machine while no key is set.
Role = KeyRole | Literal["stranger", "owner"]
Need = Literal[
    "anyone",  # also other sites' pages, and through a proxy while no key is set
    "signature",  # the same, but the route checks a signature with `Keys.by_id`
    "nothing",
    "public",  # with the key in the URL
    "read",
    "write",
    "tracker",  # `write`, with the key where trackers put it
    "metrics",
    "api",
    "admin",
    "owner",
]

_API: tuple[Need, ...] = ("read", "write", "tracker", "api")
_OPENS: dict[Role, tuple[Need, ...]] = {
    "stranger": (),
    "public": ("public",),
    "read": ("read",),
    "write": ("write", "tracker"),
    "metrics": ("metrics",),
    "api": _API,
    "admin": (*_API, "metrics", "admin"),
    "owner": (*_API, "metrics", "admin", "owner"),
}
# For each need: the key that meets it, and how to send one.
_BEARER = "send 'Authorization: Bearer KEY'"
_WANTED: dict[Need, tuple[str, str]] = {
    "public": ("a public key", "send a public key as ?key="),
    "read": ("a read or api key", _BEARER),
    "write": ("a write or api key", _BEARER),
    "tracker": ("a write or api key", "give a write key or the API key as the tracker's write key"),
    "metrics": ("a metrics key or the admin key", _BEARER),
    "api": ("an api key", _BEARER),
    "admin": ("the admin key", _BEARER),
    "owner": ("FRESHRANK_ADMIN_KEY", _BEARER),
}
_FROM_A_PROXY = frozenset(
    b"""via forwarded x-forwarded-for x-forwarded-host x-forwarded-proto x-forwarded-server
    x-real-ip x-client-ip true-client-ip cf-connecting-ip x-envoy-external-address""".split()
)


class Caller(NamedTuple):
    tenant: str
    role: Role
    key: Key | None = None  # unless theirs is one of the settings

    @property
    def sees_all(self) -> bool:
        """Whether they may know of the whole service, and not only of their tenant."""
        watches = self.role == "metrics" and self.tenant == DEFAULT_TENANT
        return self.role == "owner" or bool(watches and self.key and self.key.by_owner)


_STRANGER, _OWNER = Caller(DEFAULT_TENANT, "stranger"), Caller(DEFAULT_TENANT, "owner")


class _TooNewError(ProblemError):
    """The key may be good, and this process yet to hear of it."""


def check_origin(caller: Caller, headers: Headers) -> None:
    """For a public key. A request with no Origin is no browser's, and could have named any."""
    origin = headers.get(b"origin")
    if origin is not None and not (caller.key and origin.decode("latin-1") in caller.key.origins):
        raise ProblemError(403, "Origin: is not among this key's origins; make a key that has it")


def _key_given(header: bytes, needs: Need, write_key: object) -> bytes:
    """Trackers send theirs as the user name, with no password, or else in the body."""
    scheme, _, given = (b"" if needs == "public" else header).partition(b" ")
    if scheme.lower() == b"bearer":
        return given.strip()
    if needs == "tracker" and scheme.lower() == b"basic":
        with contextlib.suppress(ValueError):
            return base64.b64decode(given).removesuffix(b":")
    return write_key.encode(errors="replace") if isinstance(write_key, str) else b""


def _field(needs: Need) -> str:
    return "key" if needs == "public" else "Authorization"


def _picked(caller: Caller, headers: Headers) -> Caller:
    """The owner picks a tenant by a header. Anyone else may name only their own."""
    if (named := headers.get(b"freshrank-tenant")) is None:
        return caller
    name = named.decode("latin-1").strip()[:80]
    if caller.role != "owner" and name != caller.tenant:
        cause = "this key reaches its own tenant alone; only FRESHRANK_ADMIN_KEY picks one"
        raise ProblemError(403, f"{HEADER}: {cause}")
    return caller._replace(tenant=name)


class Access:
    def __init__(self, settings: ApiSettings, made: Keys) -> None:
        self._made = made
        keys = (settings.admin_key, _OWNER), (settings.api_key, Caller(DEFAULT_TENANT, "api"))
        self._keys = [(key.get_secret_value().encode(), caller) for key, caller in keys if key]
        names = [settings.host, *settings.allowed_hosts.split(",")]
        self._names = {name.strip().lower() for name in names} - {""}
        self._any_address = not is_loopback(settings.host)
        self.is_open_to_all = settings.allow_no_keys and not self._keys
        self.clients = Clients(settings)
        self._is_ours = lru_cache(64)(self._check_host)

    def admit(self, headers: Headers, needs: Need, write_key: object = None) -> Caller:
        """Settle who asks, and refuse them unless their role opens what the route needs."""
        if needs in ("anyone", "signature"):
            return _STRANGER
        given = _key_given(headers.get(b"authorization", b""), needs, write_key)
        if not (self._keys or needs == "public" or (needs != "nothing" and looks_made(given))):
            self._check_site(headers, needs)
            return _OWNER if needs == "nothing" else _picked(_OWNER, headers)
        if needs == "nothing":
            return _STRANGER
        holders = [caller for key, caller in self._keys if hmac.compare_digest(given, key)]
        caller = holders[0] if holders else self._holder(given, needs)
        if needs not in _OPENS[caller.role]:
            cause = f"this route needs {_WANTED[needs][0]}; send that one"
            raise ProblemError(403, f"{_field(needs)}: {cause}")
        return _picked(caller, headers)

    async def settle(self, headers: Headers, needs: Need, write_key: object = None) -> Caller:
        """Like `admit`, but a key works on every process from the moment that it is made."""
        try:
            return self.admit(headers, needs, write_key)
        except _TooNewError:
            await self._made.catch_up()
            return self.admit(headers, needs, write_key)

    def _holder(self, given: bytes, needs: Need) -> Caller:
        if not self._made.are_known and looks_made(given):
            raise _TooNewError(503, "the keys have not been read from Redis yet; retry shortly")
        if (key := self._made.find(given)) is None:
            error = _TooNewError if looks_new(given) else ProblemError
            raise error(401, f"{_field(needs)}: no valid key; {_WANTED[needs][1]}")
        if key.has_expired():
            raise ProblemError(401, f"{_field(needs)}: this key has expired; make another")
        return Caller(key.tenant, key.role, key)

    def awaits_write_key(self, headers: Headers, needs: Need) -> bool:
        """Whether only the body can tell who asks."""
        if needs != "tracker" or headers.get(b"authorization"):
            return False
        return bool(self._keys or self._made)

    def _check_host(self, host: bytes) -> bool:
        name = host.decode("latin-1").lower()
        name = name if name.endswith("]") else name.rpartition(":")[0] or name
        # A web page can point its own name at us, but not pass itself off as a bare address.
        return (
            is_loopback(name)
            or name in self._names
            or (self._any_address and bool(address_of(name)))
        )

    def _check_site(self, headers: Headers, needs: Need) -> None:
        host, origin = headers.get(b"host", b"localhost"), headers.get(b"origin")
        if not self._is_ours(host):
            raise ProblemError(
                403, "Host: is not this machine; set a key, or add it to allowed_hosts"
            )
        proxied = needs != "nothing" and not _FROM_A_PROXY.isdisjoint(headers)
        if self._made and (proxied or (self._any_address and needs != "nothing")):
            # Whoever has made keys does not mean to let everyone in, whatever `allow_no_keys` says.
            cause = f"no valid key; {_WANTED[needs][1]}, or set FRESHRANK_ADMIN_KEY"
            raise ProblemError(401, f"Authorization: {cause}")
        if proxied and not self.is_open_to_all:
            raise ProblemError(
                403,
                "this came through a proxy, or as HTTP/1.0 like a proxy's, and no key is set; set "
                "FRESHRANK_API_KEY and FRESHRANK_ADMIN_KEY, or give --allow-no-keys",
            )
        foreign = origin is not None and origin.partition(b"://")[2].lower() != host.lower()
        embedded = headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
        if foreign or (embedded and needs != "nothing"):
            raise ProblemError(403, "Origin: other web pages may not call this; call from a server")
