"""The outermost ASGI layer: access and counting."""

from time import perf_counter
from urllib.parse import quote_from_bytes

from fastapi import FastAPI
from starlette.types import Message, Receive, Scope, Send

from freshrank.service.context import Context
from freshrank.service.http.access import Access
from freshrank.service.http.metrics import RequestCounts
from freshrank.service.http.short_cut import ShortCut

_PRINTABLE = bytes(range(33, 127))
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")


class Front:
    def __init__(self, app: FastAPI, context: Context, requests: RequestCounts) -> None:
        self.app, self._context, self._requests = app, context, requests
        self._access: Access = app.state.access
        self.short_cut = ShortCut(context, self._access, requests)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        start, path, method, status = perf_counter(), scope["path"], scope["method"], 500
        refusal = self._access.refusal(path, dict(scope["headers"]))

        async def send_and_note(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], _NO_SNIFFING]
                if self._context.draining:
                    message["headers"].append((b"connection", b"close"))
            await send(message)

        if not scope["query_string"].isascii():
            scope["query_string"] = quote_from_bytes(scope["query_string"], _PRINTABLE).encode()
        try:
            await (refusal or self.app)(scope, receive, send_and_note)
        finally:
            template = scope["route"].path_format if "route" in scope else path
            self._requests.count(method, template, status, perf_counter() - start)
