"""Starts the roles, restarts what dies or is stuck, and stops them in order."""

import contextlib
import ctypes
import errno
import http.client
import logging
import os
import resource
import signal
import socket
import time
from collections.abc import Callable, Sequence

import pyarrow as pa

from freshrank import demo
from freshrank.models.errors import FreshrankError, InvalidInputError
from freshrank.models.kernels.threads import cpu_limit
from freshrank.serve import compiled, embedded, roles, warm
from freshrank.serve.copy_guard import refuse_copy
from freshrank.serve.memory_guard import MemoryGuard, resident_bytes
from freshrank.serve.process import STOP_SIGNALS, Process
from freshrank.serve.programs import Server, choose_server
from freshrank.serve.roles import stop_on_sigterm
from freshrank.service.settings import is_loopback
from freshrank.settings import Settings
from freshrank.store.live.memory import release_memory
from freshrank.store.migrate.folder import migrate_folder
from freshrank.store.redis.database import DEFAULT_TENANT, UnavailableError
from freshrank.store.replica.folder import Replica, try_lock
from freshrank.store.replica.metrics import forget_ended
from freshrank.store.replica.tables import LiveTables

log = logging.getLogger(__name__)

_POLL_S, _LOOK_S = 0.03, 0.5
_LOCK_WAIT_S = 2.0
# Requests finish first; the updater then takes its last snapshot, for which it needs Redis.
_STOP_ORDER = (("compiler", "contact", "loader", "api", "trainer"), ("updater",), ("redis",))
_STOP_WAIT_S = 30.0
# Each shop keeps about seven open in each process.
_OPEN_FILES = 1 << 16
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def _check(settings: Settings) -> None:
    keys = settings.api_key or settings.admin_key
    if "api" in settings.roles and not (
        keys or is_loopback(settings.host) or settings.allow_no_keys
    ):
        raise InvalidInputError(
            f"listening on {settings.host} with no key would let anyone in; set "
            "FRESHRANK_API_KEY and FRESHRANK_ADMIN_KEY, or give --allow-no-keys"
        )
    for path in settings.files:
        if not path.exists():
            raise InvalidInputError(f"{path}: no such file; check the path")


def _bind(host: str, port: int) -> socket.socket:
    """The socket is bound now, and listens once an API process is up."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        taken = error.errno == errno.EADDRINUSE
        remedy = (
            "stop what is using it, or choose another --port"
            if taken
            else "check --host and --port"
        )
        cause = "it is already in use" if taken else error.strerror
        raise InvalidInputError(f"cannot listen on {host} port {port}: {cause}; {remedy}") from None
    return listener


def _tune_libraries(settings: Settings) -> None:
    files, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError):  # macOS has a limit below the one that it states
        wanted = _OPEN_FILES if most == resource.RLIM_INFINITY else min(_OPEN_FILES, most)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(files, wanted), most))
    pa.set_cpu_count(settings.threads or cpu_limit())
    # With thresholds of its own, glibc's malloc would keep the memory of a large import for good.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        mallopt(_M_TRIM_THRESHOLD, 16 << 20)


class Supervisor:
    def __init__(self, settings: Settings) -> None:
        _check(settings)
        self._settings, self._roles = settings, settings.roles
        self._replica = Replica(settings.folder)
        self._processes: list[Process] = []
        self._signals = 0
        self._was_ready = False
        self._server: Server | None = None
        self._guard, self._next_look = MemoryGuard(), 0.0

    def run(self) -> int:
        """Serve until a signal comes, and give the exit status."""
        settings, replica = self._settings, self._replica
        if trouble := settings.redis_url and roles.find_redis(settings, replica):
            log.warning("waiting: %s", trouble)
        owner = "updater" in self._roles
        lock = self._lock() if owner else None
        if owner and not settings.redis_url:
            if settings.store:
                refuse_copy(replica, settings.store)
            self._server = choose_server(embedded.folder_of(replica), settings.embedded_server)
        self._listener = _bind(settings.host, settings.port) if "api" in self._roles else None
        for number in STOP_SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:
                signal.signal(number, self._on_signal)
        if owner:
            migrate_folder(replica)
            replica.free_memory()
            replica.loading.unlink(missing_ok=True)
        forget_ended(replica)
        _tune_libraries(settings)
        try:
            if not compiled.wait(
                compiled.start(self._spawn), warm.SERVING, lambda: self._signals > 0
            ):
                return int(not self._signals)
            self._start(lock)
            return self._watch()
        finally:
            self._stop()
            if owner:
                replica.free_memory()

    def _on_signal(self, *_: object) -> None:
        self._signals += 1

    def _lock(self) -> int:
        """The updater inherits this, so it is held for as long as anything may write."""
        deadline = time.monotonic() + _LOCK_WAIT_S
        while (lock := try_lock(self._replica.run, "updater")) is None:
            if time.monotonic() > deadline:
                raise InvalidInputError(
                    f"another freshrank serve is already using the data folder "
                    f"{self._replica.data_dir}; stop it, or choose another --data-dir"
                )
            time.sleep(_POLL_S)
        return lock

    def _spawn(
        self, role: str, play: Callable[[], None], descriptors: Sequence[int] = ()
    ) -> Process:
        def run() -> int:
            return roles.as_process(role, self._settings, play)

        self._processes.append(Process(role, self._replica, run, descriptors))
        return self._processes[-1]

    def _start(self, lock: int | None) -> None:
        """Code is loaded before each fork, so that its memory is shared and a restart is quick."""
        settings, replica = self._settings, self._replica
        if loads := settings.demo or bool(settings.files):
            replica.loading.touch()
        if self._server:
            log.info("the embedded server is %s", self._server)
            command = embedded.command(replica, self._server.path)
            self._spawn("redis", lambda: os.execv(command[0], command), [self._redis_lock()])
        self._spawn("contact", lambda: roles.make_contact(settings, replica))
        if lock is not None:
            warm.writing()
            self._spawn(
                "updater", lambda: roles.update(settings, replica, stop_on_sigterm()), [lock]
            )
        if "trainer" in self._roles:
            self._spawn("trainer", self._train)
        if loads:
            self._spawn("loader", lambda: roles.load(settings, replica))
        if listener := self._listener:
            from freshrank.serve.api import serve_api

            warm.reading()
            release_memory()
            for _ in range(settings.workers):
                self._spawn(
                    "api",
                    lambda: serve_api(settings, replica, stop_on_sigterm(), listener),
                    [listener.fileno()],
                )

    def _train(self) -> None:
        compiled.finish()  # before its first sign of life, so that waiting is not being stuck
        roles.train(self._settings, self._replica, stop_on_sigterm())

    def _redis_lock(self) -> int:
        """Wait for an embedded server that outlived its supervisor to go, and ask it to."""
        deadline = time.monotonic() + _STOP_WAIT_S
        while (lock := try_lock(self._replica.run, "redis")) is None:
            database = embedded.connect(self._settings, self._replica)
            with contextlib.suppress(UnavailableError), database.client() as client:
                client.shutdown()
            if time.monotonic() > deadline:
                raise FreshrankError("an earlier embedded server is still running; stop it")
            time.sleep(_POLL_S)
        return lock

    def _watch(self) -> int:
        while not self._signals:
            for process in list(self._processes):
                if process.restart_at is not None:
                    if time.monotonic() >= process.restart_at:
                        with contextlib.suppress(OSError):
                            process.start()
                elif process.status is not None and not self._on_exit(process):
                    return 1
            self._end_troubled_workers()
            if not self._was_ready and self._is_ready():
                self._was_ready = True
                self._announce()
            time.sleep(_POLL_S)
        return 0

    def _end_troubled_workers(self) -> None:
        workers = [p for p in self._processes if p.role in roles.WORKERS and p.status is None]
        if workers and self._listener and self._guard.is_nearly_full():
            largest = max(workers, key=lambda worker: resident_bytes(worker.pid))
            log.error("memory is nearly full, so the %s is ended; raise the limit", largest.role)
            largest.kill()
        elif time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + _LOOK_S
            for worker in workers:
                if worker.is_stuck():
                    log.error("the %s process is stuck, so it is ended", worker.role)
                    worker.kill()

    def _on_exit(self, process: Process) -> bool:
        """Whether to go on."""
        done = process.role in ("contact", "loader") and process.status == 0
        if done or process.role == "compiler":  # the trainer takes over from one that failed
            self._processes.remove(process)
            if process.role == "loader":
                self._replica.loading.unlink(missing_ok=True)
            return True
        if process.role == "trainer" and process.status == 0:
            process.restart_at = 0.0
            return True
        if process.status == roles.FATAL:
            return False
        hint = f"; see {embedded.log_path(self._replica)}" if process.role == "redis" else ""
        serving = self._was_ready and self._roles != ("trainer",)
        if process.quick_deaths >= 4 and not serving:
            log.error("the %s process cannot start%s", process.role, hint)
            return False
        log.warning("restarting the %s process (status %s)%s", process.role, process.status, hint)
        process.plan_restart()
        return True

    def _address(self) -> tuple[str, int]:
        assert self._listener
        host, port = self._listener.getsockname()[:2]
        return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port

    def _is_ready(self) -> bool:
        if self._replica.loading.exists() or any(p.role == "contact" for p in self._processes):
            return False
        if self._listener is None:
            tables = LiveTables(self._replica, DEFAULT_TENANT)
            return "updater" not in self._roles or tables.current.exists()
        with contextlib.closing(http.client.HTTPConnection(*self._address(), timeout=1)) as probe:
            try:
                probe.request("GET", "/readyz")
                return probe.getresponse().status == 200
            except (OSError, http.client.HTTPException):
                return False

    def _announce(self) -> None:
        if self._listener is None:
            log.info("ready: %s", " and ".join(self._roles))
            return
        host, port = self._address()
        url = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        log.info("ready: the console is at %s, and the API is described at %s/docs", url, url)
        if self._settings.demo:
            print(demo.requests_to_try(url), flush=True)

    def _stop(self) -> None:
        if self._listener:
            self._listener.close()
        if any(process.role == "loader" for process in self._processes):
            self._replica.loading.unlink(missing_ok=True)
        if self._signals:
            log.info("stopping; a second signal stops at once")
        for stage in _STOP_ORDER:
            group = [process for process in self._processes if process.role in stage]
            deadline = time.monotonic() + _STOP_WAIT_S + self._settings.drain_s
            for process in group:
                process.signal(signal.SIGTERM)
            while any(process.status is None for process in group):
                if time.monotonic() > deadline or self._signals > 1:
                    break
                time.sleep(_POLL_S)
            for process in group:
                process.kill()
