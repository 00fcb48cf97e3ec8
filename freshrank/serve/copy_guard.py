"""A copy of a data folder must not run on its original's store.

While the original is stopped, the store takes a copy for the service itself, and lets it delete
objects that the original needs. So a data folder notes where it is, and which store it uses.
"""

import contextlib
from pathlib import Path

from freshrank.models.errors import InvalidInputError
from freshrank.store.replica.folder import Replica


def note_folder(replica: Replica, url: str, service: str) -> None:
    with contextlib.suppress(OSError):  # a full disk does not hold the start up
        replica.places.mkdir(exist_ok=True)
        (replica.places / service).write_bytes(b"%s\n%s" % (url.encode(), bytes(replica.data_dir)))


def refuse_copy(replica: Replica, url: str) -> None:
    """A folder is a copy if its note came from another one, which still has the same note."""
    for place in replica.places.glob("*"):
        with contextlib.suppress(OSError):
            used, _, folder = (note := place.read_bytes()).partition(b"\n")
            original = Path(folder.decode(errors="surrogateescape"))
            theirs = original / place.relative_to(replica.data_dir)
            is_copy = theirs.read_bytes() == note and not original.samefile(replica.data_dir)
            if is_copy and used == url.encode():
                raise InvalidInputError(
                    f"the data folder {replica.data_dir} is a copy of {original}, and would delete "
                    f"what that needs from the store {url}. For a second service, restore a backup "
                    f"into an empty folder. To move the service, rename or delete {original}"
                )
