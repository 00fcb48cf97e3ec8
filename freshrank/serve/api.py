"""One API process: uvicorn on the socket that the supervisor opened."""

import asyncio
import contextlib
import gc
import socket
import time
from functools import partial
from math import inf
from types import FrameType

import uvicorn
import uvloop

from freshrank.serve import embedded
from freshrank.serve.protocol import Protocol
from freshrank.serve.short_cut import Round, ShortCutProtocol
from freshrank.service.app import make_app
from freshrank.service.context import Context
from freshrank.settings import Settings
from freshrank.store.replica.folder import Replica

_REQUESTS_FINISH_S = 10
# Longer than the idle timeout of the usual load balancers, so that they close first.
_KEEP_ALIVE_S = 75


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, context: Context) -> None:
        super().__init__(config)
        self._context, self._exit_at = context, inf

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self._context.draining = True
        self._exit_at = min(self._exit_at, time.monotonic() + self._context.settings.drain_s)

    async def on_tick(self, counter: int) -> bool:
        self._context.is_ready()  # lets go of replaced tables even when no request comes
        if counter % 10 == 0:
            overdue = time.monotonic() - self._context.settings.body_timeout_s
            for connection in list(self.server_state.connections):
                if isinstance(connection, Protocol) and (connection.head_since or inf) < overdue:
                    connection.time_out()
        return await super().on_tick(counter) or time.monotonic() >= self._exit_at


def serve_api(settings: Settings, replica: Replica, descriptor: int) -> None:
    databases = (embedded.connect(settings, replica, patient) for patient in (False, True))
    context = Context(settings, replica, *databases)
    config = uvicorn.Config(
        app := make_app(context),
        interface="asgi3",
        http=partial(ShortCutProtocol, Round(app.short_cut)),  # type: ignore[arg-type]
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=_REQUESTS_FINISH_S,
    )
    gc.freeze()
    loop = uvloop.new_event_loop()
    with contextlib.suppress(asyncio.CancelledError):
        loop.run_until_complete(_Server(config, context).serve([socket.socket(fileno=descriptor)]))
    context.lists.close()
