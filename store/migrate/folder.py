"""The files of a data folder that are worth keeping, which the releases kept outside any shop."""

from freshrank.store.redis.database import DEFAULT_TENANT
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.tables import LiveTables


def migrate_folder(replica: Replica) -> None:
    """Keep how far the log had come, and the counts of lists that Redis has not had yet."""
    shop = LiveTables(replica, DEFAULT_TENANT).folder
    for path in replica.run.glob("bookmark.json"):
        path.replace(shop / path.name)
    for path in replica.run.glob("lists-*.counts"):
        path.replace(shop / f"api-{path.stem.removeprefix('lists-')}.lists")
