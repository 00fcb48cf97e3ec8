"""The commands that move files in and out: import and export."""

import os
import sys
from typing import IO, TYPE_CHECKING, Annotated, Any

import typer

from freshrank.cli.client import DEFAULT_URL, LONG_S, Client, Key, Tenant, Url
from freshrank.cli.files import File, check_file
from freshrank.cli.flags import parsed, with_flags
from freshrank.files import ReadOptions
from freshrank.files.options import Holds, holding
from freshrank.models.errors import FreshrankError
from freshrank.terminal import say

if TYPE_CHECKING:
    from freshrank.files.checked import CheckedFile

_ASKED: dict[Holds, dict[str, Any]] = {
    "events": {},
    "items": {"catalogue": True},
    "users": {"users": True},
}


def _send(client: Client, body: IO[bytes], query: dict[str, Any]) -> Any:
    size = body.seek(0, os.SEEK_END)
    body.seek(0)
    label, then = ("Comparing", "waiting") if query["dry_run"] else ("Importing", "storing")
    return client.upload("/v1/admin/import", body, size, label, then, params=query)


def _upload(client: Client, file: "CheckedFile", holds: Holds, *, dry_run: bool) -> Any:
    """Gives the service's answer, and says what only the service could find out."""
    if file.findings.rows_say_all and holds == "events":
        # These are smaller than the file, and the service reads them without guessing.
        done = _send(client, file.as_parquet(), {"dry_run": dry_run})
        notes = [note for note in done["report"]["notes"] if "catalogue" in note]
    else:
        query = file.options.model_dump(exclude_defaults=True)
        done = _send(client, file.original, query | _ASKED[holds] | {"dry_run": dry_run})
        notes = [note for note in done["report"]["notes"] if note not in file.report.notes]
    for note in notes:
        say(f"Note: {note}")
    return done


def _compare_with_catalogue(client: Client, file: "CheckedFile") -> None:
    """For a dry run, which must work without a service too."""
    try:
        if client.call("GET", "/v1/admin/status")["items"]:
            theirs = _upload(client, file, "events", dry_run=True)["report"]
            file.report.sample = theirs["sample"]
    except FreshrankError as error:
        say(f"Note: Ids were not compared with the catalogue: {error}.")


@with_flags(ReadOptions)
def import_file(
    file: File,
    url: Url = DEFAULT_URL,
    key: Key = None,
    tenant: Tenant = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show how the file is read, and store nothing.")
    ] = False,
    catalogue: Annotated[
        bool, typer.Option("--catalogue", help="The file holds items, not events.")
    ] = False,
    users: Annotated[
        bool, typer.Option("--users", help="The file holds users' attributes, not events.")
    ] = False,
    **flags: Any,
) -> None:
    """Import a file of events. Running it again, or a longer export, adds only what is new."""
    client, options = Client(url, key, tenant), parsed(ReadOptions, flags)
    what = holding(catalogue, users)
    if not dry_run and file.exists():
        client.call("GET", "/v1/admin/status")  # fail before the long part
    with check_file(file, options, what) as checked:
        report = checked.report
        if dry_run:
            if report.rows and what == "events":
                _compare_with_catalogue(client, checked)
            for line in ["First rows:", *report.sample_lines()] if report.sample else ():
                say(line)
            print(
                f"Would import {report.rows:,} {what} and skip {report.skipped:,}; nothing stored."
            )
            return
        done = _upload(client, checked, what, dry_run=False)
    outcomes = {
        "already_stored": "were already stored",
        "too_old": "were dropped as older than retention_days",
        "refunded": "purchases no longer count",
    }
    more = "".join(f"; {done[name]:,} {words}" for name, words in outcomes.items() if done[name])
    print(f"Imported {done['imported']:,} {what} and skipped {report.skipped:,}{more}.")


def export(
    url: Url = DEFAULT_URL,
    key: Key = None,
    tenant: Tenant = None,
    catalogue: Annotated[
        bool, typer.Option("--catalogue", help="Print the items, not the events.")
    ] = False,
    users: Annotated[
        bool, typer.Option("--users", help="Print users' attributes, not the events.")
    ] = False,
) -> None:
    """Print every event as NDJSON, oldest first, or else the catalogue or users' attributes."""
    query = _ASKED[holding(catalogue, users)]
    with Client(url, key, tenant).stream(
        "GET", "/v1/admin/export", LONG_S, params=query
    ) as response:
        for piece in response.iter_bytes():
            sys.stdout.buffer.write(piece)
    sys.stdout.buffer.flush()
