"""The commands that move files in and out: import and export."""

import os
import sys
import tempfile
from collections.abc import Iterator
from typing import IO, Annotated, Any

import pyarrow as pa
import pyarrow.parquet as pq
import typer

from freshrank.cli.client import DEFAULT_URL, LONG_S, Client, Key, Url
from freshrank.cli.files import File, check_file
from freshrank.cli.flags import parsed, with_flags
from freshrank.files import CheckedFile, ReadOptions
from freshrank.files.platforms import ORDERS
from freshrank.models.errors import FreshrankError
from freshrank.store.records.events import EVENT_SCHEMA
from freshrank.terminal import progress_bar, say

# Version 1 takes whole numbers for microseconds only in a table of just the columns that it knows.
_UPLOAD_SCHEMA = EVENT_SCHEMA.set(
    EVENT_SCHEMA.get_field_index("timestamp"), pa.field("timestamp", pa.timestamp("us"))
)


def _send(client: Client, body: IO[bytes], query: dict[str, Any]) -> Any:
    size = body.seek(0, os.SEEK_END)
    body.seek(0)
    with progress_bar("Comparing" if query["dry_run"] else "Importing") as advance:

        def pieces() -> Iterator[bytes]:
            while piece := body.read(1 << 18):
                advance(0.5 * body.tell() / size, "sending")
                yield piece
            advance(0.5, "waiting" if query["dry_run"] else "storing")

        return client.call(
            "POST", "/v1/admin/import", content=pieces(), params=query, timeout_s=LONG_S
        )


def _send_rows(client: Client, file: CheckedFile, dry_run: bool) -> Any:
    """Send the checked rows as Parquet, which the service reads without guessing."""
    with tempfile.TemporaryFile() as packed:
        with pq.ParquetWriter(packed, _UPLOAD_SCHEMA) as writer:
            for batch in file.batches():
                writer.write_batch(batch.cast(_UPLOAD_SCHEMA))
        return _send(client, packed, {"dry_run": dry_run})


def _send_file(client: Client, file: CheckedFile, catalogue: bool, dry_run: bool) -> Any:
    """Send the file itself: the service needs its refunds, its logins and its lines too."""
    query = file.options.model_dump(exclude_defaults=True)
    query |= {"catalogue": catalogue, "dry_run": dry_run}
    platform = file.findings.platform
    if platform.signs and platform is not ORDERS:
        # A service that knows no platforms refuses this, and so cannot misread the file.
        query["platform"] = platform.name
    try:
        done = _send(client, file.original, query)
    except FreshrankError as error:
        if "is not a known field" not in str(error):
            raise
        raise FreshrankError(
            "the service is older than this command, and cannot read this file; upgrade it"
        ) from None
    if "kind" not in done["report"]:
        say("Note: The service is older than this command, and read the file by its own rules.")
    return done


def _upload(client: Client, file: CheckedFile, *, catalogue: bool, dry_run: bool) -> Any:
    """Gives the service's answer, and says what only the service could find out."""
    if file.findings.rows_say_all and not catalogue:
        done = _send_rows(client, file, dry_run)
        notes = [note for note in done["report"]["notes"] if "catalogue" in note]
    else:
        done = _send_file(client, file, catalogue, dry_run)
        notes = [note for note in done["report"]["notes"] if note not in file.report.notes]
    for note in notes:
        say(f"Note: {note}")
    return done


def _compare_with_catalogue(client: Client, file: CheckedFile) -> None:
    """For a dry run, which must work without a service too."""
    try:
        if client.call("GET", "/v1/admin/status")["items"]:
            theirs = _upload(client, file, catalogue=False, dry_run=True)["report"]
            file.report.sample = theirs.get("sample", file.report.sample)
    except FreshrankError as error:
        say(f"Note: Ids were not compared with the catalogue: {error}.")


@with_flags(ReadOptions)
def import_file(
    file: File,
    url: Url = DEFAULT_URL,
    key: Key = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show how the file is read, and store nothing.")
    ] = False,
    catalogue: Annotated[
        bool, typer.Option("--catalogue", help="The file holds items, not events.")
    ] = False,
    **flags: Any,
) -> None:
    """Import a file of events. Running it again, or a longer export, adds only what is new."""
    client, options = Client(url, key), parsed(ReadOptions, flags)
    if not dry_run and file.exists():
        client.call("GET", "/v1/admin/status")  # fail before the long part
    with check_file(file, options, catalogue) as checked:
        report, what = checked.report, "items" if catalogue else "events"
        if dry_run:
            if report.rows and not catalogue:
                _compare_with_catalogue(client, checked)
            for line in ["First rows:", *report.sample_lines()] if report.sample else ():
                say(line)
            print(
                f"Would import {report.rows:,} {what} and skip {report.skipped:,}; nothing stored."
            )
            return
        done = _upload(client, checked, catalogue=catalogue, dry_run=False)
    outcomes = {
        "already_stored": "were already stored",
        "too_old": "were dropped as older than retention_days",
        "refunded": "purchases no longer count",
    }
    more = "".join(
        f"; {done[name]:,} {words}" for name, words in outcomes.items() if done.get(name)
    )
    print(f"Imported {done['imported']:,} {what} and skipped {report.skipped:,}{more}.")


def export(
    url: Url = DEFAULT_URL,
    key: Key = None,
    catalogue: Annotated[
        bool, typer.Option("--catalogue", help="Print the items, not the events.")
    ] = False,
) -> None:
    """Print every event as NDJSON, oldest first, or else the whole catalogue."""
    query = {"catalogue": True} if catalogue else {}
    with Client(url, key).stream("GET", "/v1/admin/export", LONG_S, params=query) as response:
        for piece in response.iter_bytes():
            sys.stdout.buffer.write(piece)
    sys.stdout.buffer.flush()
