"""Importing a file that was uploaded."""

import time
from functools import partial
from typing import IO, Any

from freshrank.files import ReadOptions
from freshrank.files.checked import CheckedFile
from freshrank.files.importing.catalogue import import_items
from freshrank.files.importing.importer import (
    Imported,
    find_titles,
    import_events,
    note_unlisted,
    too_old,
)
from freshrank.files.reader import read_events, read_items
from freshrank.models.errors import FormatError
from freshrank.service.context import Context
from freshrank.store.archive.history import current_catalogue
from freshrank.store.live.memory import release_memory
from freshrank.store.records.positions import format_position
from freshrank.store.redis.database import UnavailableError


class _Pace:
    """Keeps an import just ahead of the updater, so that other events do not queue behind it.

    It does not wait for an updater that has stalled, until that moves again.
    """

    def __init__(self, context: Context) -> None:
        self._context, self._previous, self._stalled_at = context, 0, -1

    def __call__(self, _: float, position: int) -> None:
        seen, deadline = -1, 0.0
        while self._stalled_at < (at := self._context.view.state.position) < self._previous:
            if at != seen:
                seen, deadline = at, time.monotonic() + self._context.settings.wait_timeout_s
            elif time.monotonic() > deadline:
                self._stalled_at = at
            time.sleep(0.002)
        self._previous = position


def _compare_with_catalogue(context: Context, file: CheckedFile) -> None:
    """For a dry run, which must answer without Redis too."""
    try:
        context.storage.log.head()  # fails quickly if Redis is down
        catalogue = current_catalogue(context.storage.patient_database)
    except (UnavailableError, FormatError):
        file.report.note("The catalogue cannot be read now, so ids were not compared with it.")
    else:
        find_titles(file, catalogue)
        note_unlisted(file, catalogue)


async def import_upload(
    context: Context, upload: IO[bytes], options: ReadOptions, *, catalogue: bool, dry_run: bool
) -> dict[str, Any]:
    """Check a whole file, then store the rows that are new."""
    read = read_items if catalogue else read_events
    store = import_items if catalogue else partial(import_events, after_chunk=_Pace(context))
    settings = context.settings
    limits: Any = {"max_bytes": settings.max_import_bytes, "max_id_bytes": settings.max_id_bytes}
    database = context.storage.patient_database

    def run() -> dict[str, Any]:
        with read(upload, options, name="body", **limits) as file:
            if dry_run:
                oldest = 0 if catalogue else database.settings.oldest_kept()
                done = Imported(0, 0, 0, too_old=len(too_old(file, oldest)))
                if not catalogue:
                    _compare_with_catalogue(context, file)
            else:
                done = store(database, file)
        return {
            "imported": done.rows,
            "skipped": file.report.skipped + done.already_stored + done.too_old,
            "already_stored": done.already_stored,
            "too_old": done.too_old,
            "refunded": done.refunded,
            "position": None if dry_run else format_position(done.position),
            "report": file.report.model_dump(),
        }

    try:
        return await context.storage.bulk(run)
    finally:
        release_memory()
