"""What a supervised process does in each role."""

import contextlib
import gc
import logging
import signal
import sys
import threading
from pathlib import Path

from freshrank import logs
from freshrank.models.errors import FreshrankError
from freshrank.serve import embedded
from freshrank.settings import Settings
from freshrank.store.live.memory import release_memory
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.heartbeat import Heartbeat

log = logging.getLogger("freshrank")

# A restart would not help.
FATAL = 78
# A batch of events, or a read, takes the GIL back from a busy thread many times.
_SWITCH_S = 0.0002


def _stop_event() -> threading.Event:
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=stop.set).start())
    return stop


def _become_worker(role: str, settings: Settings, replica: Replica) -> Heartbeat:
    # When memory runs out, Linux is to kill a worker, and leave the API and Redis alone.
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    # Waiting for Redis is not being stuck.
    limit_s = settings.stuck_after_s
    if "stuck_after_s" not in settings.model_fields_set:
        limit_s = max(limit_s, 3 * settings.redis_timeout_s)
    return Heartbeat(replica, role, limit_s)


def _play(role: str, settings: Settings, replica: Replica, arguments: list[str]) -> None:
    """Each role imports only what it needs."""
    if role in ("updater", "trainer"):
        heartbeat = _become_worker(role, settings, replica)

    if role == "loader":
        from freshrank.serve.loader import load

        load(settings, replica)
    elif role == "api":
        from freshrank.serve import warm
        from freshrank.serve.api import serve_api

        warm.reading()
        release_memory()
        sys.setswitchinterval(_SWITCH_S)
        serve_api(settings, replica, int(arguments[0]))
    elif role == "trainer":
        from freshrank.workers.trainer.loop import Trainer

        database = embedded.connect(settings, replica)
        Trainer(settings, database, replica, heartbeat, "api" in settings.roles).run(_stop_event())
    else:
        from freshrank.serve import warm
        from freshrank.workers.updater import Updater

        warm.writing()
        gc.freeze()
        sys.setswitchinterval(_SWITCH_S)
        shared = settings.shared_memory
        folders = replica.memory_folders("api" in settings.roles if shared is None else shared)
        database = embedded.connect(settings, replica)
        updater = Updater(settings, database, replica, heartbeat, folders, not settings.redis_url)
        updater.run(_stop_event())


def run(role: str, settings_json: bytes, arguments: list[str]) -> int:
    """Play the role until it ends, and give the exit status."""
    settings = Settings.model_validate_json(settings_json)
    logs.set_up(settings, role)
    try:
        _play(role, settings, Replica(settings.folder), arguments)
    except FreshrankError as error:
        log.error("%s", error)
        return FATAL
    except Exception:
        log.exception("crashed")
        return 1
    return 0
