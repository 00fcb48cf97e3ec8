"""A Redis primary, its replicas and their Sentinels, on loopback."""

import contextlib
import subprocess

import redis

from tests.harness import RedisServer, free_port, wait_for

PASSWORD = "p@ss"


class Sentinel:
    def __init__(self, program, folder, lines):
        self.port = free_port()
        self._config = folder / f"sentinel-{self.port}.conf"
        self._config.write_text("\n".join(["bind 127.0.0.1", f"port {self.port}", *lines, ""]))
        command = [program, self._config, "--sentinel"]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        self.client = redis.Redis.from_url(f"redis://127.0.0.1:{self.port}", protocol=2)

    def close(self):
        self.client.close()
        self.process.kill()
        self.process.wait()


class Group(contextlib.ExitStack):
    """With `brisk`, Sentinel's own timers are shortened, so that the group heals in a second."""

    def __init__(self, program, folder, replicas=1, sentinels=1, brisk=False):
        super().__init__()
        self._program, self._folder, self._brisk = program, folder, brisk
        self._counts = replicas, sentinels
        self.servers, self.sentinels = [], []

    def __enter__(self):
        try:
            self._start(*self._counts)
        except BaseException:
            self.close()
            raise
        return self

    def _start(self, replicas, sentinels):
        options = (*RedisServer.DURABLE, "--masterauth", PASSWORD, "--repl-diskless-sync-delay", 0)
        for n in range(1 + replicas):
            folder = self._folder / f"server-{n}"
            server = RedisServer(self._program, folder, *options, password=PASSWORD)
            self.servers.append(self.enter_context(server))
        first = self.servers[0]
        for server in self.servers[1:]:
            server.client.replicaof("127.0.0.1", first.port)
        wait_for(lambda: self._all_follow(first))
        lines = [
            f"sentinel monitor main 127.0.0.1 {first.port} 1",
            f"sentinel auth-pass main {PASSWORD}",
            "sentinel down-after-milliseconds main 1000",
            "sentinel failover-timeout main 3000",
            "sentinel parallel-syncs main 2",
        ]
        for _ in range(sentinels):
            self.sentinels.append(sentinel := Sentinel(self._program, self._folder, lines))
            self.callback(sentinel.close)
            wait_for(sentinel.client.ping)
            if self._brisk:
                timers = ("info-period", 200, "publish-period", 100, "ping-period", 400)
                with contextlib.suppress(redis.ResponseError):  # before Redis 7
                    sentinel.client.execute_command(
                        "SENTINEL", "DEBUG", *timers, "tilt-period", 500
                    )
        self.wait_until_healthy()

    def url(self, sentinels=None):
        hosts = ",".join(f"127.0.0.1:{s.port}" for s in sentinels or self.sentinels)
        return f"redis+sentinel://:p%40ss@{hosts}/main"

    @property
    def primary(self):
        if not self.sentinels:
            return self.servers[0]
        _, port = self.sentinels[0].client.sentinel_get_master_addr_by_name("main")
        return next(server for server in self.servers if server.port == port)

    @property
    def replicas(self):
        primary = self.primary
        return [server for server in self.servers if server is not primary]

    def _all_follow(self, primary):
        about = primary.client.info("replication")
        states = [about[f"slave{n}"]["state"] for n in range(about["connected_slaves"])]
        return about["role"] == "master" and states == ["online"] * (len(self.servers) - 1)

    def wait_until_healthy(self):
        def healthy(sentinel):
            replicas = sentinel.client.sentinel_slaves("main")
            linked = [r for r in replicas if r["master-link-status"] == "ok" and not r["is_sdown"]]
            steady = sentinel.client.sentinel_master("main")["flags"] == "master"
            return steady and len(linked) == len(self.servers) - 1

        wait_for(
            lambda: all(map(healthy, self.sentinels)) and self._all_follow(self.primary),
            200,
            "every replica to follow",
        )

    def fail_over(self):
        """As an operator would. It returns once the first Sentinel names another primary."""
        old = self.primary

        def moved():
            with contextlib.suppress(redis.ResponseError):  # under way, or no replica is fit yet
                if self.primary is old:
                    self.sentinels[0].client.execute_command("SENTINEL", "FAILOVER", "main")
            return self.primary is not old

        wait_for(moved, 200, "a planned failover")
        return old

    def crash_primary(self):
        (old := self.primary).kill()
        wait_for(lambda: self.primary is not old, 200, "a failover")
        return old
