"""Checking a store with no service: on its Redis, or on its data folder."""

import contextlib
import subprocess
import time
from collections.abc import Iterator
from typing import Any

from freshrank.models.errors import FreshrankError, InvalidInputError
from freshrank.serve import embedded
from freshrank.serve.programs import choose_server
from freshrank.settings import Settings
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


def check_directly(settings: Settings, repair: bool, accept_loss: bool) -> dict[str, Any]:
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
