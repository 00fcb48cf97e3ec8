"""`freshrank check`: through a running service, or straight on its Redis or its data folder."""

import contextlib
import json
import os
import subprocess
import time
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from freshrank.cli.client import DEFAULT_URL, LONG_S, Client, Key
from freshrank.cli.flags import Config, given, with_flags
from freshrank.logs import printable
from freshrank.models.errors import FreshrankError, InvalidInputError
from freshrank.serve import embedded
from freshrank.serve.programs import choose_server
from freshrank.settings import Settings, load_settings
from freshrank.store.opening import open_store
from freshrank.store.redis.database import Database, UnavailableError
from freshrank.store.redis.errors import NotOpenError
from freshrank.store.redis.server import require_usable
from freshrank.store.repair import check as store_check
from freshrank.store.replica.folder import Replica, try_lock

_SIGNS_OF_DATA = "/head", "/log", "/manifest", "head", "log", "manifest", "archive"


@contextlib.contextmanager
def _own_server(settings: Settings) -> Iterator[Database]:
    """The folder's embedded server, which is started if no service is running it."""
    if not (settings.folder / "redis").is_dir():
        raise InvalidInputError(
            f"{settings.folder} holds no embedded server's data; "
            "check --data-dir, or give --redis-url or --url"
        )
    replica = Replica(settings.folder)
    database = embedded.connect(settings, replica)
    if (lock := try_lock(replica.run, "redis")) is None:
        yield database
        return
    server = choose_server(embedded.folder_of(replica), settings.embedded_server)
    with subprocess.Popen(embedded.command(replica, server.path), pass_fds=[lock]) as process:
        try:
            while process.poll() is None:
                with contextlib.suppress(UnavailableError):
                    require_usable(database)
                    break
                time.sleep(0.05)
            else:
                raise FreshrankError(f"{server} cannot start; see {embedded.log_path(replica)}")
            yield database
        finally:
            process.terminate()


def _directly(settings: Settings, repair: bool, accept_loss: bool) -> dict[str, Any]:
    with contextlib.ExitStack() as stack:
        if settings.redis_url:
            database = Database(settings, settings.redis_url.get_secret_value())
        else:
            database = stack.enter_context(_own_server(settings))
        require_usable(database)
        if not any(database.call("EXISTS", key) for key in _SIGNS_OF_DATA):
            raise FreshrankError(
                f"Redis holds nothing under {settings.redis_prefix!r}; check --redis-prefix"
            )
        while True:
            with contextlib.suppress(NotOpenError):
                open_store(database)
                break
            time.sleep(0.2)
        return store_check.check(database, repair, accept_loss)._asdict()


@with_flags(Settings, ["redis_url", "redis_prefix", "data_dir", "embedded_server"])
def check(
    repair: Annotated[bool, typer.Option("--repair", help="Rebuild what can be rebuilt.")] = False,
    accept_loss: Annotated[
        bool, typer.Option("--accept-loss", help="With --repair: give up what cannot be.")
    ] = False,
    url: Annotated[
        str | None, typer.Option(metavar="URL", help="Check through this running service.")
    ] = None,
    key: Key = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
    config: Config = None,
    **flags: Any,
) -> None:
    """Verify all that is stored. It exits with 1 if a problem remains.

    It finds the store as `serve` does, so the service need not be running. With no Redis URL and no
    data folder, it asks the service at FRESHRANK_URL or on this machine.
    """
    if accept_loss and not repair:
        raise InvalidInputError("--accept-loss changes what is stored; give --repair with it")
    settings = load_settings(given(flags), config)
    url = url or (None if given(flags) or config else os.environ.get("FRESHRANK_URL"))
    if not url and (
        settings.redis_url or settings.data_dir or (settings.folder / "redis").is_dir()
    ):
        report = _directly(settings, repair, accept_loss)
    else:
        query = {"repair": repair, "accept_loss": accept_loss}
        client = Client(url or DEFAULT_URL, key)
        report = client.call("POST", "/v1/admin/check", params=query, timeout_s=LONG_S)
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        lines = [f"repaired: {text}" for text in report["repaired"]]
        lines += [f"problem: {text}" for text in report["problems"]]
        if not report["problems"]:
            lines.append(
                f"All is well: the log, {report['events']:,} archived events, the catalogue, "
                f"the snapshots and {report['models']} models were read and verified."
            )
        print(*map(printable, lines), sep="\n")
    raise typer.Exit(int(bool(report["problems"])))
