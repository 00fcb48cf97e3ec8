"""The ordinary things that happen to a Redis. Each fault is undone before it returns."""

import signal
import time

from tests.harness import KEYS, wait_for

# The other keys hold the only copy of some events or of their ids: see test_lost_keys.py.
REBUILDABLE_KEYS = (
    *("head", "manifest", "manifest:copy", "models", "model_blobs", "jobs", "queue", "jobs:ended"),
    *("lease:archive", "lease:trainer", "lease:switch", "heartbeats"),
)


def planned_failover(group, service, chance):
    group.fail_over()


def crashed_primary(group, service, chance):
    group.crash_primary().start()  # it comes back believing that it is the primary


def _pause(server, chance):
    """The longer pauses outlast a request's timeout, and make Sentinel give the server up."""
    server.process.send_signal(signal.SIGSTOP)
    time.sleep(chance.choice((0.1, 0.2, 0.5, 2.5)))  # its length is part of the plan
    server.process.send_signal(signal.SIGCONT)


def paused_primary(group, service, chance):
    _pause(group.primary, chance)


def paused_replica(group, service, chance):
    _pause(chance.choice(group.replicas), chance)


def cut_clients(group, service, chance):
    group.primary.client.client_kill_filter(_type="normal")


def cut_replicas(group, service, chance):
    group.primary.client.client_kill_filter(_type="slave")


def lost_key(group, service, chance):
    group.primary.client.delete(f"{KEYS}{chance.choice(REBUILDABLE_KEYS)}")
    wait_for(lambda: service.http.post("/v1/admin/check?repair=true").is_success, 200)


def full(group, service, chance):
    (client := group.primary.client).config_set("maxmemory", 1)
    time.sleep(chance.uniform(0.1, 0.4))
    wait_for(lambda: client.config_set("maxmemory", 0))


REDIS_FAULTS = {
    fault.__name__.replace("_", " "): fault
    for fault in (
        *(planned_failover, crashed_primary, paused_primary, paused_replica),
        *(cut_clients, cut_replicas, lost_key, full),
    )
}


def killed_primary(group, service, chance):
    group.primary.kill()
    group.primary.start()


def promoted_replica(group, service, chance):
    """As a managed service does it: the primary runs on for a while, then its address moves."""
    old, new = group.servers
    new.client.replicaof("NO", "ONE")
    time.sleep(chance.uniform(0, 0.3))  # its length is part of the plan
    old.kill()
    new.client.config_set("port", old.port)
    old.process, new.process = new.process, None
    new.client.connection_pool.disconnect()
    at = old.command.index("--dir") + 1
    old.command[at], new.command[at] = new.command[at], old.command[at]
    new.start().client.replicaof("127.0.0.1", old.port)


PLAIN_FAULTS = {"killed primary": killed_primary, "promoted replica": promoted_replica}
