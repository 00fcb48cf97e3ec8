"""A short cut for lists, which spares a small request FastAPI's routing.

It checks the request by the same model as the route does. Anything that fails here goes on to the
route, which words the error.
"""

from collections.abc import Sequence
from time import perf_counter
from typing import Any
from urllib.parse import unquote_plus

from pydantic_core import from_json

from freshrank.lists.page import Draft, is_long
from freshrank.lists.requests.queries import ListQuery
from freshrank.service.context import Context
from freshrank.service.http.access import Access
from freshrank.service.http.metrics import RequestCounts
from freshrank.service.routes.lists import LIST_ROUTES, ListRoute, served
from freshrank.store.records.positions import parse_position

Asked = tuple[bytes, dict[bytes, bytes], bytes]  # a request's URL, headers and body

SMALL_BYTES = 8192
_PATHS = {path.encode(): path for path in LIST_ROUTES}
_UNUSUAL = frozenset((b"transfer-encoding", b"content-encoding", b"expect"))
_LISTS = {
    route.in_url: {n for n, f in route.in_url.model_fields.items() if "list[" in str(f.annotation)}
    for route in LIST_ROUTES.values()
}


def _parameters(query_string: bytes, lists: set[str]) -> dict[str, Any]:
    """A URL's parameters, as FastAPI would hand them to the query's own validation."""
    found: dict[str, Any] = {}
    for parameter in query_string.decode().split("&") if query_string else ():
        name, _, value = parameter.partition("=")
        if "%" in value or "+" in value:
            value = unquote_plus(value, errors="strict")
        if name in lists:
            found.setdefault(name, []).append(value)
        else:
            found[name] = value
    return found


class ShortCut:
    def __init__(self, context: Context, access: Access, requests: RequestCounts) -> None:
        self._context, self._access, self._requests = context, access, requests
        self._most_bytes = min(SMALL_BYTES, context.settings.max_body_bytes)

    def takes(self, method: bytes, url: bytes, headers: dict[bytes, bytes]) -> bool:
        """Whether a request with this head is a small one for a list."""
        path, _, query_string = url.partition(b"?")
        if path not in _PATHS or b"#" in query_string or not _UNUSUAL.isdisjoint(headers):
            return False
        length = int(headers.get(b"content-length", 0))
        if method == b"GET":
            return not length and len(query_string) <= SMALL_BYTES
        return method == b"POST" and not query_string and 0 < length <= self._most_bytes

    def answers(self, asked: Sequence[Asked]) -> list[bytes | None]:
        """Each list as JSON, unless the route must answer. See `Draft` for why they go in step."""
        start = perf_counter()
        works: list[Any] = list(asked)
        for step in (self._check, self._draft, self._rank, self._finish):
            for n, work in enumerate(works):
                try:
                    works[n] = work and step(*work)
                except Exception:  # the route meets it again, and words it
                    works[n] = None
        seconds = perf_counter() - start
        for (url, _, body), found in zip(asked, works, strict=True):
            if found:
                path = _PATHS[url.partition(b"?")[0]]
                self._requests.count("POST" if body else "GET", path, 200, seconds)
        return works

    def _check(
        self, url: bytes, headers: dict[bytes, bytes], body: bytes
    ) -> tuple[ListRoute, ListQuery] | None:
        raw_path, _, query_string = url.partition(b"?")
        if self._access.refusal(path := _PATHS[raw_path], headers) or self._context.draining:
            return None
        route = LIST_ROUTES[path]
        if body:
            query = route.in_body.model_validate(from_json(body))
        else:
            query = route.in_url.model_validate(_parameters(query_string, _LISTS[route.in_url]))
        return route, self._context.checked(query)

    def _draft(self, route: ListRoute, query: ListQuery) -> tuple[ListQuery, Draft] | None:
        state, after = self._context.view.state, query.after
        if (after and state.position < parse_position(after)) or is_long(state, query):
            return None
        draft = route.draft(state, query)
        return (query, draft) if draft else None

    def _rank(self, query: ListQuery, draft: Draft) -> tuple[ListQuery, Draft]:
        return query, draft.rank()

    def _finish(self, query: ListQuery, ranked: Draft) -> bytes:
        return served(self._context, query, ranked)
