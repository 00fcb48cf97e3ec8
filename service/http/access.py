"""Who asks, and whether they may: by their key, or with no keys by Host and Origin."""

import base64
import contextlib
import hmac
from collections.abc import Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

from freshrank.service.http.problems import ProblemError
from freshrank.service.settings import ApiSettings, address_of, is_loopback
from freshrank.store.redis.database import DEFAULT_TENANT

Headers = Mapping[bytes, bytes]
Role = Literal["stranger", "api", "admin"]
# What a route may need. `tracker` is `api`, with the key where trackers put it.
Need = Literal["nothing", "tracker", "api", "admin"]

_OPENS: dict[Role, tuple[Need, ...]] = {
    "stranger": ("nothing",),
    "api": ("nothing", "tracker", "api"),
    "admin": ("nothing", "tracker", "api", "admin"),
}


_FROM_A_PROXY = frozenset(
    b"""via forwarded x-forwarded-for x-forwarded-host x-forwarded-proto x-forwarded-server
    x-real-ip x-client-ip true-client-ip cf-connecting-ip x-envoy-external-address""".split()
)


class Caller(NamedTuple):
    tenant: str
    role: Role
    user: str | None = None  # if the caller may act for this one user alone


_STRANGER, _OWNER = Caller(DEFAULT_TENANT, "stranger"), Caller(DEFAULT_TENANT, "admin")


def _key_given(header: bytes, needs: Need, write_key: object) -> bytes:
    """Trackers send theirs as the user name, with no password, or else in the body."""
    scheme, _, given = header.partition(b" ")
    if scheme.lower() == b"bearer":
        return given.strip()
    if needs == "tracker" and scheme.lower() == b"basic":
        with contextlib.suppress(ValueError):
            return base64.b64decode(given).removesuffix(b":")
    return write_key.encode(errors="replace") if isinstance(write_key, str) else b""


class Access:
    def __init__(self, settings: ApiSettings) -> None:
        keys = (settings.admin_key, _OWNER), (settings.api_key, Caller(DEFAULT_TENANT, "api"))
        self._keys = [(key.get_secret_value().encode(), caller) for key, caller in keys if key]
        names = [settings.host, *settings.allowed_hosts.split(",")]
        self._names = {name.strip().lower() for name in names} - {""}
        self._any_address = not is_loopback(settings.host)
        self._any_proxy = settings.allow_no_keys
        self._is_ours = lru_cache(64)(self._check_host)

    def admit(self, headers: Headers, needs: Need, write_key: object = None) -> Caller:
        """Settle who asks, and refuse them unless their role opens what the route needs."""
        if not self._keys:
            self._check_site(headers, needs)
            return _OWNER
        given = _key_given(headers.get(b"authorization", b""), needs, write_key)
        holders = [caller for key, caller in self._keys if hmac.compare_digest(given, key)]
        caller = holders[0] if holders else _STRANGER
        if needs in _OPENS[caller.role]:
            return caller
        if holders:
            raise ProblemError(403, "Authorization: this route needs the admin key; send that one")
        remedy = "send 'Authorization: Bearer KEY'"
        if needs == "tracker":
            remedy = "give the API key as the tracker's write key"
        raise ProblemError(401, f"Authorization: no valid key; {remedy}")

    def awaits_write_key(self, headers: Headers, needs: Need) -> bool:
        """Whether only the body can tell who asks."""
        return needs == "tracker" and bool(self._keys) and not headers.get(b"authorization")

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
        if needs != "nothing" and not (self._any_proxy or _FROM_A_PROXY.isdisjoint(headers)):
            raise ProblemError(
                403,
                "this came through a proxy, or as HTTP/1.0 like a proxy's, and no key is set; set "
                "FRESHRANK_API_KEY and FRESHRANK_ADMIN_KEY, or give --allow-no-keys",
            )
        foreign = origin is not None and origin.partition(b"://")[2].lower() != host.lower()
        embedded = headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
        if foreign or (embedded and needs != "nothing"):
            raise ProblemError(403, "Origin: other web pages may not call this; call from a server")
