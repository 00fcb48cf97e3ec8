"""Importing a file that was uploaded."""

from collections.abc import Callable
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
from freshrank.files.importing.pace import Pace
from freshrank.files.importing.users import import_users
from freshrank.files.options import Holds
from freshrank.files.reader import READERS
from freshrank.models.errors import FormatError
from freshrank.service.context import Context
from freshrank.store.archive.history import current_catalogue
from freshrank.store.live.memory import release_memory
from freshrank.store.live.read.users import user_counts
from freshrank.store.records.positions import format_position
from freshrank.store.redis.database import UnavailableError

_LEAST_COMPARED = 20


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


def _compare_with_users(context: Context, file: CheckedFile) -> None:
    state, rows = context.view.state, next(file.batches(), None)
    if rows is None or not user_counts(state)[1] or len(rows) < _LEAST_COMPARED:
        return
    if all(state.user_row(user) < 0 for user in rows["user"].to_pylist()):
        file.report.note(
            f"None of the first {len(rows):,} users has events. If events name them by another "
            "column, choose it with --user-column."
        )


async def import_upload(
    context: Context, upload: IO[bytes], options: ReadOptions, holds: Holds, *, dry_run: bool
) -> dict[str, Any]:
    """Check a whole file, then store the rows that are new."""
    stores: dict[Holds, Callable[..., Imported]] = {"items": import_items, "users": import_users}
    read, settings = READERS[holds], context.settings
    limits: Any = {"max_bytes": settings.max_import_bytes, "max_id_bytes": settings.max_id_bytes}
    database = context.storage.patient_database

    def run() -> dict[str, Any]:
        with read(upload, options, name="body", **limits) as file:
            if holds == "users":
                _compare_with_users(context, file)
            if dry_run:
                oldest = database.settings.oldest_kept() if holds == "events" else 0
                done = Imported(0, 0, 0, too_old=len(too_old(file, oldest)))
                if holds == "events":
                    _compare_with_catalogue(context, file)
            elif store := stores.get(holds):
                done = store(database, file)
            else:
                waiting = context.view, context.host.budget, database, settings.wait_timeout_s
                done = import_events(database, file, Pace(*waiting, file.report.rows))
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
