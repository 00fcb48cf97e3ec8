#!/usr/bin/env -S python3 -I -S
"""The image's health check: `freshrank-probe [ROLE]...` exits with 0 if those roles are healthy.

With no role it checks those that are running. It imports nothing of ours, so that it is cheap.

    api      /readyz answers 200
    updater  its process lives, its heartbeat goes on, and it has published tables
    trainer  its process lives, and its heartbeat goes on

None depends on Redis: restarting Freshrank would not end an outage.
"""

import fcntl
import json
import os
import socket
import sys
import time
from pathlib import Path

_RUN = Path(os.environ.get("FRESHRANK_DATA_DIR", "/data"), "run")
_TIMEOUT_S = 3


def _living_roles() -> dict[str, str]:
    """Each with a pid. A process holds a lock on its file in `processes` while it lives."""
    roles = {}
    for path in (_RUN / "processes").glob("*-*-*"):
        try:
            with path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            role, pid, _ = path.name.split("-")
            roles[role] = pid
        except FileNotFoundError:
            continue
    return roles


def _is_stuck(role: str, pid: str) -> bool:
    try:
        pulse = json.loads((_RUN / f"{role}-{pid}.pulse").read_bytes())
    except (OSError, ValueError):
        return False
    return bool(time.monotonic() - pulse["at"] > pulse["limit_s"])


def _api_is_ready() -> bool:
    host = os.environ.get("FRESHRANK_HOST") or "0.0.0.0"
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    port = int(os.environ.get("FRESHRANK_PORT") or 8000)
    try:
        with socket.create_connection((host, port), _TIMEOUT_S) as connection:
            connection.sendall(b"GET /readyz HTTP/1.0\r\nHost: localhost\r\n\r\n")
            return connection.makefile("rb").readline().split()[1:2] == [b"200"]
    except OSError:
        return False


def _trouble(asked: list[str]) -> str | None:
    living = _living_roles()
    roles = asked or sorted(living)
    if not roles:
        return f"nothing is running in {_RUN.parent}"
    for role in roles:
        if role not in living:
            return f"no {role} process is running"
        if _is_stuck(role, living[role]):
            return f"the {role} is stuck"
    if "updater" in roles and not (_RUN / "shops/default/current").exists():
        return "the updater has not loaded yet"
    if "api" in roles and not _api_is_ready():
        return "/readyz does not answer 200"
    return None


if __name__ == "__main__":
    sys.exit(_trouble(sys.argv[1:]))
