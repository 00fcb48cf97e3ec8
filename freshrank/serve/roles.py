"""What each role does, and what a process of its own adds to that."""

import contextlib
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

from freshrank import logs
from freshrank.models.errors import FreshrankError
from freshrank.serve import embedded
from freshrank.serve.copy_guard import note_folder
from freshrank.settings import Settings
from freshrank.store.archive.manifest import find_manifest
from freshrank.store.archive.place import join_store, note_url, probe_store
from freshrank.store.redis.errors import RefusedError, UnavailableError
from freshrank.store.redis.server import require_durable, require_usable
from freshrank.store.replica.folder import Replica
from freshrank.store.replica.heartbeat import Heartbeat

log = logging.getLogger("freshrank")

# A restart would not help.
FATAL = 78
WORKERS = ("updater", "trainer")
# A batch of events, or a read, takes the GIL back from a busy thread many times.
_SWITCH_S = 0.0002
_RETRY_S, _STORE_RETRY_S = 0.05, 0.5
# A trainer that has been idle this long after a job ends, which frees all that the job loaded.
RENEW_TRAINER_S = 10.0


def _heartbeat(role: str, settings: Settings, replica: Replica) -> Heartbeat:
    limit_s = settings.stuck_after_s
    if "stuck_after_s" not in settings.model_fields_set:  # waiting for Redis is not being stuck
        limit_s = max(limit_s, 3 * settings.redis_timeout_s)
    return Heartbeat(replica, role, limit_s)


def update(settings: Settings, replica: Replica, stop: threading.Event) -> None:
    from freshrank.store.replica.budget import Budget
    from freshrank.store.replica.metrics import Metrics
    from freshrank.workers.updater import Updater
    from freshrank.workers.updater.rounds import Rounds
    from freshrank.workers.updater.store_watch import StoreWatch

    shared = "api" in settings.roles if settings.shared_memory is None else settings.shared_memory
    shared, budget = shared and not settings.memory_budget, Budget(replica)
    metrics = Metrics(replica, seat := replica.seat("updater"))
    with (
        contextlib.closing(_heartbeat("updater", settings, replica)) as heartbeat,
        embedded.shops(settings, replica) as shops,
        budget.keeping(settings.memory_budget),
        (watch := StoreWatch(shops.database, replica.places)).running(),
    ):
        own = replica, heartbeat, metrics, seat, shared, budget, watch
        Rounds(shops, lambda shop: Updater(shop, *own), heartbeat).run(stop)


def train(settings: Settings, replica: Replica, stop: threading.Event) -> None:
    from freshrank.workers.trainer.loop import Trainer
    from freshrank.workers.trainer.rounds import Rounds

    with (
        contextlib.closing(_heartbeat("trainer", settings, replica)) as heartbeat,
        embedded.shops(settings, replica) as shops,
    ):
        beside_api = "api" in settings.roles
        rounds = Rounds(
            shops, lambda s: Trainer(s, replica, heartbeat, beside_api, stop), heartbeat
        )
        rounds.run(stop, RENEW_TRAINER_S)


def load(settings: Settings, replica: Replica) -> None:
    from freshrank.serve import loader

    loader.load(settings, replica)


def find_redis(settings: Settings, replica: Replica) -> UnavailableError | None:
    """What keeps Redis from being used just now. A refusal, which waiting cannot end, is raised."""
    with contextlib.closing(embedded.connect(settings, replica, patient=False)) as database:
        try:
            require_usable(database)
            require_durable(database)
        except RefusedError:
            raise
        except UnavailableError as error:
            return error
    return None


def make_contact(settings: Settings, replica: Replica) -> None:
    """A refusal ends the service only until Redis and the store have once been usable.

    After that, reads go on. A store that can be read but is full does not hold the start up.
    """
    while find_redis(settings, replica):
        time.sleep(_RETRY_S)
    with contextlib.closing(embedded.connect(settings, replica)) as database:
        while True:
            try:
                if settings.store:
                    find_manifest(database)  # which refuses a newer format before any write
                service = join_store(database)
                break
            except RefusedError:
                raise
            except UnavailableError:
                time.sleep(_STORE_RETRY_S)
        try:
            if service and settings.store:
                log.info("history is kept in %s/%s", settings.store, service)
                note_folder(replica, settings.store, service)
                note_url(database, settings.store)
            probe_store(database, writing=True)
        except RefusedError:
            raise
        except UnavailableError as error:
            log.warning("%s", error)


def stop_on_sigterm() -> threading.Event:
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=stop.set).start())
    return stop


def as_process(role: str, settings: Settings, play: Callable[[], None]) -> int:
    """Play a role until it ends, and give the exit status."""
    logs.set_up(settings, "serve" if role == "contact" else role)
    if role in WORKERS:
        # When memory runs out, Linux is to kill a worker, and leave the API and Redis alone.
        with contextlib.suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")
    if role in ("api", "updater"):
        sys.setswitchinterval(_SWITCH_S)
    try:
        play()
    except FreshrankError as error:
        log.error("%s", error)
        return FATAL
    except Exception:
        log.exception("crashed")
        return 1
    return 0
