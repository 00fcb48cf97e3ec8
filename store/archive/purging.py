"""The last places where deleted events linger: entries that were set aside, and Redis's files."""

import logging
import time
from collections.abc import Collection
from typing import Any

import msgspec
import redis

from freshrank.store.redis.database import Database, UnavailableError

log = logging.getLogger(__name__)

_TIMEOUT_S = 600
_BUSY = ("aof_rewrite_in_progress", "aof_rewrite_scheduled", "rdb_bgsave_in_progress")
_PURGED = msgspec.msgpack.encode({"cause": "its data may have named an erased user"})


def purge_set_aside(database: Database, users: Collection[str]) -> None:
    """Drop the data of entries that name these users, or are in Parquet, which may hide them."""
    if users:
        signs = [b"par1", *(user.encode().lower() for user in users)]
        for position, record in database.call("HGETALL", "set_aside").items():
            if any(map(record.lower().__contains__, signs)):
                database.call("HSET", "set_aside", position, _PURGED, when_full=True)


def _write_anew(client: Any, command: str, status: str) -> None:
    deadline, started = time.monotonic() + _TIMEOUT_S, False
    while time.monotonic() < deadline:
        info = client.info("persistence")
        if any(map(info.get, _BUSY)):
            time.sleep(0.02)
        elif started:
            if info[status] == "ok":
                return
            break
        else:
            try:
                started = bool(client.execute_command(command))
            except redis.ResponseError as error:
                if "in progress" not in str(error) and "child process" not in str(error):
                    raise
    raise UnavailableError("Redis could not rewrite its files; check its disk")


def rewrite_files(database: Database) -> None:
    """Have Redis write its append-only file and its dump anew, without what has been deleted."""
    with database.client() as client:
        try:
            if (info := client.info("persistence"))["aof_enabled"]:
                _write_anew(client, "BGREWRITEAOF", "aof_last_bgrewrite_status")
            if info.get("rdb_saves") or client.config_get("save").get("save"):
                _write_anew(client, "BGSAVE", "rdb_last_bgsave_status")
        except redis.ResponseError as error:  # a managed server keeps its files to itself
            log.warning("Redis refuses to rewrite its files, which may hold erased ids: %s", error)
