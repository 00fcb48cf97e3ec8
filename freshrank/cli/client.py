"""Calling a running service, with failures put in words that say what to do."""

import contextlib
import time
from collections.abc import Iterator
from typing import IO, Annotated, Any

import httpx
import typer

from freshrank.models.errors import FreshrankError, InvalidInputError
from freshrank.store.records.jobs import OUTAGE_S
from freshrank.store.records.tenants import HEADER, check_name
from freshrank.terminal import progress_bar

DEFAULT_URL = "http://127.0.0.1:8000"
# For a request that reads or writes a whole store.
LONG_S = 3600
_POLL_S = 0.2
Url = Annotated[str, typer.Option(envvar="FRESHRANK_URL", metavar="URL", help="The service.")]
Key = Annotated[
    str | None,
    typer.Option(
        "--key",
        "--admin-key",
        envvar=["FRESHRANK_ADMIN_KEY", "FRESHRANK_API_KEY"],
        metavar="KEY",
        help="Its key, if it has one. Default: FRESHRANK_ADMIN_KEY, then FRESHRANK_API_KEY.",
        show_envvar=False,
    ),
]
# Someone with one shop has no use for it, so only the manual's page on tenants names it.
Tenant = Annotated[str | None, typer.Option(envvar="FRESHRANK_TENANT", hidden=True)]


class _BusyError(FreshrankError):
    """The service answered 503."""


def checked_tenant(name: str) -> str:
    try:
        return check_name(name)
    except InvalidInputError as error:
        raise InvalidInputError(f"--tenant {error}") from None


class Client:
    def __init__(self, url: str, key: str | None, tenant: str | None = None) -> None:
        self._url = (url if "://" in url else f"http://{url}").rstrip("/")
        headers = {b"Authorization": b"Bearer " + key.strip().encode()} if key else {}
        if tenant is not None:
            headers[HEADER.encode()] = checked_tenant(tenant).encode()
        # Reading the certificates for each poll would take a tenth of a core.
        self._always: dict[str, Any] = {"headers": headers, "verify": httpx.create_ssl_context()}

    @contextlib.contextmanager
    def stream(
        self, method: str, path: str, timeout_s: float = 30, **options: Any
    ) -> Iterator[httpx.Response]:
        timeout = httpx.Timeout(timeout_s, connect=5)
        try:
            with httpx.stream(
                method, self._url + path, timeout=timeout, **self._always, **options
            ) as response:
                if not response.is_success:
                    kind = _BusyError if response.status_code == 503 else FreshrankError
                    raise kind(self._refusal(response))
                yield response
        except (httpx.ConnectError, httpx.ConnectTimeout):
            raise FreshrankError(
                f"no service answers at {self._url}; run 'freshrank serve', or check --url"
            ) from None
        except (httpx.InvalidURL, httpx.UnsupportedProtocol, httpx.LocalProtocolError):
            raise FreshrankError(
                f"--url or --key is malformed; a URL is like {DEFAULT_URL}"
            ) from None
        except httpx.HTTPError as error:
            raise FreshrankError(
                f"lost the connection to {self._url} ({error}); it is safe to run this again"
            ) from None

    def _refusal(self, response: httpx.Response) -> str:
        response.read()
        if "problem+json" not in response.headers.get("content-type", ""):
            return f"{self._url} answered {response.status_code}, and not as Freshrank; check --url"
        if (detail := str(response.json()["detail"])).startswith("Authorization"):
            cause = "the service refused the key"
            if response.status_code == 403:
                cause = "this command needs the admin key, and not the API key"
            return f"{cause}; put it in FRESHRANK_ADMIN_KEY, or give it as --key"
        return detail

    def call(self, method: str, path: str, **options: Any) -> Any:
        with self.stream(method, path, **options) as response:
            response.read()
            try:
                return response.json()
            except ValueError:
                raise FreshrankError(f"{self._url} is not Freshrank; check --url") from None

    def upload(
        self, path: str, body: IO[bytes], size: int, label: str, then: str, **options: Any
    ) -> Any:
        """Post a file, with a bar whose second half is the stage `then`. A pipe's `size` is 0."""
        with progress_bar(label) as advance:

            def pieces() -> Iterator[bytes]:
                sent = 0
                while piece := body.read(1 << 18):
                    advance(0.5 * (sent := sent + len(piece)) / max(size, sent), "sending")
                    yield piece
                advance(0.5, then)

            return self.call("POST", path, content=pieces(), timeout_s=LONG_S, **options)

    def poll(self, path: str) -> Any:
        """After a pause, ask about work that goes on without us. It outlasts a short outage."""
        deadline = time.monotonic() + OUTAGE_S
        while True:
            time.sleep(_POLL_S)
            try:
                return self.call("GET", path)
            except _BusyError:
                if time.monotonic() > deadline:
                    raise
