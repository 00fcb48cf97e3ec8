"""Files in and out, and snapshots."""

import asyncio
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import msgspec
from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse

from service import answers
from service.bodies import chunks
from service.context import Context, Ctx
from service.problems import ProblemError
from service.requests import ImportQuery, NoQuery
from service.routes import make_router
from store.events import records
from store.files import ReadOptions, read_events, read_items
from store.history import read_history
from store.importer import import_events, import_items
from store.log import format_position, parse_position

router = make_router("/v1/admin", "administration")

NDJSON = "application/x-ndjson"
_EXPORT_ROWS = 2000
_FILE = {"schema": {"type": "string", "format": "binary"}}
_TYPES = ("application/octet-stream", "text/csv")


class _Pace:
    """Keeps an import just ahead of the updater, so that other events do not queue behind it."""

    def __init__(self, context: Context) -> None:
        self._context, self._previous, self._stalled = context, 0, False

    def __call__(self, _: float, position: int) -> None:
        deadline = time.monotonic() + self._context.settings.wait_timeout_s
        while not self._stalled and self._context.view.state.position < self._previous:
            self._stalled = time.monotonic() > deadline
            time.sleep(0.002)
        self._previous = position


def _import(context: Context, path: Path, query: ImportQuery) -> dict[str, Any]:
    options = ReadOptions(**query.model_dump(include=set(ReadOptions.model_fields)))
    read = read_items if query.catalogue else read_events
    store = import_items if query.catalogue else partial(import_events, after_chunk=_Pace(context))
    settings = context.settings
    limits: Any = {"max_bytes": settings.max_import_bytes, "max_id_bytes": settings.max_id_bytes}
    with read(path, options, name="body", **limits) as file:
        done = None if query.dry_run else store(context.patient_database, file)
    repeated = done.already_stored if done else 0
    return {
        "imported": done.rows if done else 0,
        "skipped": file.report.skipped + repeated,
        "already_stored": repeated,
        "position": format_position(done.position) if done else None,
        "report": file.report.model_dump(),
    }


@router.post(
    "/import",
    response_model=answers.Imported,
    openapi_extra={"requestBody": {"required": True, "content": dict.fromkeys(_TYPES, _FILE)}},
)
async def import_file(
    context: Ctx, request: Request, query: Annotated[ImportQuery, Query()]
) -> Response:
    """Check a whole file, then store the rows that are new. It is safe to run again."""
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise ProblemError(422, "body: is a form; send the file itself, as curl --data-binary does")
    await context.state()
    try:
        with tempfile.NamedTemporaryFile(prefix="freshrank-upload-") as upload:
            async for piece in chunks(
                request, context.settings.max_import_bytes, "max_import_bytes"
            ):
                upload.write(piece)
            upload.flush()
            if not query.dry_run:
                await context.redis(context.log.head)  # fails quickly if Redis is down
            answer = await context.bulk(lambda: _import(context, Path(upload.name), query))
    except OSError as error:
        detail = f"could not hold the upload ({error.strerror}); free some space in TMPDIR"
        raise ProblemError(503, detail) from None
    if query.wait and answer["position"]:
        await context.reached(parse_position(answer["position"]))
    return answers.json(answer)


@router.get(
    "/export",
    response_class=Response,
    responses={200: {"description": "One event a line", "content": {NDJSON: {}}}},
)
async def export_events(context: Ctx, _: NoQuery) -> Response:
    """Every event as NDJSON, oldest first."""
    await context.redis(context.log.head)
    events = (await context.bulk(lambda: read_history(context.patient_database))).events

    def lines() -> Iterator[bytes]:
        encoder = msgspec.json.Encoder()
        for start in range(0, len(events), _EXPORT_ROWS):
            yield encoder.encode_lines(records(events[start : start + _EXPORT_ROWS]))

    return StreamingResponse(lines(), media_type=NDJSON)


@router.post("/snapshot", response_model=answers.Stored)
async def take_snapshot(context: Ctx) -> Response:
    """Take a snapshot now, and answer when it is stored."""
    mark = await context.redis(context.log.request_snapshot)
    settings = context.settings
    deadline = time.monotonic() + settings.admin_timeout_s
    patience_s = 6 * settings.wait_timeout_s
    applied, moved_at = 0, time.monotonic()
    while (stored := (await context.redis(context.log.head)).snapshot) < mark:
        position = context.view.state.position
        if position != applied or position >= mark:
            applied, moved_at = position, time.monotonic()
        if time.monotonic() > min(deadline, moved_at + patience_s) or context.draining:
            raise ProblemError(503, "the snapshot is not stored yet; see /v1/admin/status")
        await asyncio.sleep(0.02)
    return answers.json({"position": format_position(stored)})
