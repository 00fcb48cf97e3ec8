"""The outermost ASGI layer: access, counting, and a short cut for plain recommendations.

The short cut takes only requests that it is sure of. Anything else, errors included, goes on to
FastAPI's route, so the two cannot disagree.
"""

import re
from time import perf_counter
from typing import Any
from urllib.parse import quote_from_bytes, unquote_to_bytes

import msgspec
from fastapi import FastAPI
from starlette.types import Message, Receive, Scope, Send

from service.access import Access
from service.context import Context
from service.metrics import RequestTallies
from service.routes.lists import recommendations
from service.settings import MAX_OFFSET
from store.log import parse_position
from store.replica import NotReadyError

HOT_PATH = "/v1/recommend"
_SHORT_WAIT_S = 0.01
_PRINTABLE = bytes(range(33, 127))
_NUMBER = re.compile(rb"[0-9]{1,6}")
_FLAGS = {b"true": True, b"false": False}
_JSON = (b"content-type", b"application/json")
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")
_encode = msgspec.json.Encoder().encode


class Front:
    def __init__(self, app: FastAPI, context: Context, requests: RequestTallies) -> None:
        self.app, self._context, self._requests = app, context, requests
        self._access = Access(context.settings)

    async def _short_cut(self, query: bytes) -> dict[str, Any] | None:
        settings = self._context.settings
        user, k, offset, include_seen, after = None, 10, 0, False, 0
        try:
            for parameter in query.split(b"&") if query else ():
                name, _, value = parameter.partition(b"=")
                if name == b"user":
                    value = unquote_to_bytes(value.replace(b"+", b" "))
                    if not 0 < len(value) <= settings.max_id_bytes:
                        return None
                    user = value.decode()
                elif name == b"k" and _NUMBER.fullmatch(value):
                    k = int(value)
                elif name == b"offset" and _NUMBER.fullmatch(value):
                    offset = int(value)
                elif name == b"include_seen" and value in _FLAGS:
                    include_seen = _FLAGS[value]
                elif name == b"after":
                    after = parse_position(value)
                else:
                    return None
            if not 0 < k <= settings.max_k or offset > MAX_OFFSET:
                return None
            if after and not await self._context.reached(after, _SHORT_WAIT_S):
                return None
            state = self._context.view.state
        except (ValueError, NotReadyError):
            return None
        return recommendations(state, user, k, offset, include_seen)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        start, path, method, status = perf_counter(), scope["path"], scope["method"], 500
        refusal = self._access.refusal(path, dict(scope["headers"]))
        hot = path == HOT_PATH and method == "GET" and not (refusal or self._context.draining)
        if hot and (answer := await self._short_cut(scope["query_string"])):
            body = _encode(answer)
            headers = [_JSON, _NO_SNIFFING, (b"content-length", b"%d" % len(body))]
            self._requests.count(method, path, 200, perf_counter() - start)
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            await send({"type": "http.response.body", "body": body})
            return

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
