"""Reading a request's body within the limits, before memory is spent on it."""

import asyncio
import contextlib
import zlib
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any

import msgspec
import numpy as np
from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic_core import from_json

from freshrank.models.arrays import U8
from freshrank.models.kernels.jit import kernel
from freshrank.service.http.access import Need
from freshrank.service.http.problems import ProblemError
from freshrank.service.settings import ApiSettings

_PIECE_BYTES = 1 << 20
# A request with more bytes than this takes a millisecond or more to check.
_SLOW_BYTES = 1 << 13
# Each member of gzip data takes time to open. Beyond the first few, they must hold this much each.
_FREE_MEMBERS, _MEMBER_BYTES = 1000, 1000
_LONG_ARRAY_BYTES = 1 << 17
_elements = msgspec.json.Decoder(list[msgspec.Raw]).decode
_VALUES_A_RECORD = 110
# A tracker's body may have so many fields beside its messages, and so many values in all.
_OTHER_FIELDS, _MOST_TRACKED_VALUES = 1000, 600_000
_QUOTE, _BACKSLASH, _COMMA, _OPEN_LIST, _END_LIST, _OPEN_OBJECT, _END_OBJECT = b'"\\,[]{}'


async def chunks(request: Request, limit: int, setting: str) -> AsyncIterator[bytes]:
    """The body piece by piece, unzipped if need be, and no longer than `limit` either way."""
    too_large = ProblemError(413, f"body: is over {limit} bytes; send less, or raise {setting}")
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip"):
        raise ProblemError(415, "Content-Encoding: only gzip is understood; use it, or none")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    timeout_s = request.app.state.host.settings.body_timeout_s
    unzip = zlib.decompressobj(wbits=31) if encoding == "gzip" else None
    stream, received, size, members = request.stream(), 0, 0, 1
    try:
        while True:
            async with asyncio.timeout(timeout_s):
                data = await anext(stream, b"")
            if not data:
                break
            received += len(data)
            while data:
                piece, data = data, b""
                if unzip:
                    if unzip.eof:
                        unzip, members = zlib.decompressobj(wbits=31), members + 1
                    if members > _FREE_MEMBERS + size // _MEMBER_BYTES:
                        raise ProblemError(422, "body: has too many gzip members; pack it as one")
                    piece = unzip.decompress(piece, _PIECE_BYTES)
                    data = unzip.unconsumed_tail or unzip.unused_data
                size += len(piece)
                if max(size, received) > limit:
                    raise too_large
                yield piece
    except TimeoutError:
        raise ProblemError(408, f"body: stalled for {timeout_s:g} s; send it again") from None
    except zlib.error:
        raise ProblemError(422, "body: is not gzip, as Content-Encoding says; fix one") from None
    if unzip and not unzip.eof:
        raise ProblemError(422, "body: its gzip data is cut short; send it again")


@kernel
def _measure(text: U8, level: int) -> tuple[int, int, int, int, int]:
    """JSON's deepest nesting, its outermost objects, all objects, and at least half its values.

    Last come the commas at one level of nesting.
    """
    depth = deepest = records = objects = open_objects = values = commas = 0
    quoted = escaped = False
    for byte in text:
        if quoted:
            quoted = escaped or byte != _QUOTE
            escaped = not escaped and byte == _BACKSLASH
        elif byte == _QUOTE:
            quoted = True
        elif byte in (_OPEN_LIST, _OPEN_OBJECT):
            depth += 1
            deepest = max(deepest, depth)
            records += byte == _OPEN_OBJECT and open_objects == 0
            objects += byte == _OPEN_OBJECT
            open_objects += byte == _OPEN_OBJECT
            values += 1
        elif byte in (_END_LIST, _END_OBJECT):
            depth -= 1
            open_objects -= byte == _END_OBJECT
        else:
            values += byte == _COMMA
            commas += byte == _COMMA and depth == level
    return deepest, records, objects, values, commas


def check_batch(body: bytes, settings: ApiSettings) -> None:
    """Refuse a tracker's batch that holds too much, before any of it is built in memory."""
    level = 1 if body[:100].lstrip().startswith(b"[") else 2
    *_, values, commas = _measure(np.frombuffer(bytearray(body), np.uint8), level)
    if commas > settings.max_events + _OTHER_FIELDS:
        raise ProblemError(413, f"batch: holds over {settings.max_events} messages; send fewer")
    if values > _MOST_TRACKED_VALUES:
        raise ProblemError(413, f"batch: holds over {_MOST_TRACKED_VALUES:,} values; send fewer")


def _from_json(text: bytearray) -> Any:
    """A long array is parsed element by element, so that other threads get the GIL meanwhile."""
    if len(text) > _LONG_ARRAY_BYTES:
        with contextlib.suppress(ValueError, msgspec.MsgspecError):
            return [from_json(bytes(element)) for element in _elements(text)]
    return from_json(text)


def parse(
    body: bytearray,
    settings: ApiSettings,
    extra_depth: int = 0,
    values_a_record: int = _VALUES_A_RECORD,
) -> Any:
    """One JSON value, or the lines of NDJSON as a list."""
    depth, outermost, objects, values, _ = _measure(np.frombuffer(body, np.uint8), 0)
    if depth > (deepest := settings.max_json_depth + extra_depth):
        raise ProblemError(422, f"body: nests over {deepest} deep; flatten it")
    if outermost > settings.max_events:
        raise ProblemError(
            413, f"body: holds over {settings.max_events} events or items; send smaller batches"
        )
    if values > values_a_record * min(objects, settings.max_events) + 4 * settings.max_list_length:
        raise ProblemError(
            422, f"body: holds a list of over {settings.max_list_length} values; shorten it"
        )
    text = body.removeprefix(b"\xef\xbb\xbf")
    try:
        return _from_json(text)
    except ValueError as error:
        cause = str(error)
    if cause.startswith("trailing characters") and text.count(b"\n") <= 2 * settings.max_events:
        records = []
        for number, line in enumerate(text.split(b"\n"), 1):
            try:
                records += [from_json(line)] if line.strip() else []
            except ValueError as error:
                cause = str(error).replace("line 1", f"line {number}")
                break
        else:
            return records
    if "hex escape" in cause or "surrogate" in cause:
        cause += ", which is a lone surrogate"
    raise ProblemError(422, f"body: is not valid JSON ({cause}); correct it")


class _Parsed(Request):
    """A request whose body has been read. FastAPI only looks whether `body` is empty."""

    start: bytes
    content: Any

    async def body(self) -> bytes:
        return self.start

    async def json(self) -> Any:
        return self.content


class JsonRoute(APIRoute):
    """Admits the caller, then reads a JSON body by the rules above, whatever its Content-Type.

    A large request is checked and answered in the slow lane.
    """

    needs: Need
    extra_depth, values_a_record = 0, _VALUES_A_RECORD

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def parse_then_handle(request: Request, body: bytearray) -> Response:
            if self.body_field is None:
                return await handle(request)
            headers = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
            headers.append((b"content-type", b"application/json"))
            parsed = _Parsed({**request.scope, "headers": headers})
            parsed.start = b"" if body.isspace() else bytes(body[:1])
            settings = request.app.state.host.settings
            limits = self.extra_depth, self.values_a_record
            parsed.content = parse(body, settings, *limits) if parsed.start else None
            try:
                return await handle(parsed)
            finally:
                parsed.content = None  # a request is part of a cycle, which only the GC frees

        async def read_then_handle(request: Request) -> Response:
            host, headers, body = request.app.state.host, dict(request.headers.raw), bytearray()
            if not host.access.awaits_write_key(headers, self.needs):
                request.state.caller = host.access.admit(headers, self.needs)
            if self.body_field is not None:
                limit = host.settings.max_body_bytes
                async for piece in chunks(request, limit, "max_body_bytes"):
                    body += piece
            # A route that reads its own body must stay on the loop of its connection.
            movable = self.body_field is not None or request.method == "GET"
            if movable and len(body) + len(request.scope["query_string"]) > _SLOW_BYTES:
                response: Response = await host.slow_lane(parse_then_handle(request, body))
                return response
            return await parse_then_handle(request, body)

        return read_then_handle
