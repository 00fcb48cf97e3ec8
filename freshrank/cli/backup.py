"""The commands that move all of one shop: backup and restore."""

import os
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from freshrank.cli.client import DEFAULT_URL, LONG_S, Client, Key, Tenant, Url
from freshrank.models.errors import InvalidInputError
from freshrank.terminal import progress_bar

BackupFile = Annotated[Path, typer.Argument(metavar="FILE", help="The backup.")]


def backup(
    file: BackupFile, url: Url = DEFAULT_URL, key: Key = None, tenant: Tenant = None
) -> None:
    """Write all that the service holds of a shop to a file, while it runs."""
    if not (file := file.resolve()).parent.is_dir() or (file.exists() and not file.is_file()):
        raise InvalidInputError(f"{file} is no file in a folder that exists; name one")
    # Only its owner can read it, and it replaces an earlier backup only once it is whole.
    descriptor, draft = tempfile.mkstemp(".part", f".{file.name}.", file.parent)
    try:
        with (
            os.fdopen(descriptor, "wb") as written,
            Client(url, key, tenant).stream("GET", "/v1/admin/backup", LONG_S) as response,
            progress_bar("Backing up") as advance,
        ):
            if not (size := int(response.headers.get("freshrank-bytes", 0))):
                raise InvalidInputError(f"{url} is not Freshrank; check --url")
            for piece in response.iter_bytes():
                written.write(piece)
                advance(written.tell() / size)
            if written.tell() != size:
                raise InvalidInputError("the backup was cut short on its way; run this again")
            written.flush()
            os.fsync(descriptor)
        Path(draft).replace(file)
    finally:
        Path(draft).unlink(missing_ok=True)
    print(f"Wrote {size:,} bytes to {file}.")


def restore(
    file: BackupFile, url: Url = DEFAULT_URL, key: Key = None, tenant: Tenant = None
) -> None:
    """Put a backup into a running service that is empty: all of it, or nothing."""
    client = Client(url, key, tenant)
    with file.open("rb") as body:
        client.call("GET", "/v1/admin/status")  # fail before the long part
        done = client.upload("/v1/admin/restore", body, file.stat().st_size, "Restoring", "storing")
    print(
        "Restored a backup of {events:,} events, {users:,} users and {items:,} items.".format(
            **done
        )
    )
    if erased := done["erased"]:
        print(f"Ids that were erased since the backup, and stay out: {erased:,}.")
