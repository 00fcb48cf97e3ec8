"""One supervised process."""

import errno
import os
from pathlib import Path
from unittest import mock

import psutil
import pytest

from freshrank.serve.process import Process
from freshrank.store.replica.folder import Replica
from tests.harness import STILL, grouped_events, is_alive, wait_for


def test_restarts_that_fail_leave_no_descriptor_open(tmp_path):
    with mock.patch("os.fork", return_value=os.getpid()) as fork, mock.patch("gc.freeze"):
        process = Process("api", Replica(tmp_path), lambda: 0)
        before = len(list(Path("/dev/fd").iterdir()))
        fork.side_effect = OSError(errno.EAGAIN, "no process to spare")
        for _ in range(5):
            with pytest.raises(OSError, match="no process"):
                process.start()
        assert len(list(Path("/dev/fd").iterdir())) <= before


@pytest.mark.slow
def test_only_the_api_holds_the_port_and_a_trainer_frees_what_its_job_loaded(serve):
    service = serve(*STILL)
    holders = [
        role
        for role in ("api", "updater", "trainer", "redis")
        for pid in service.pids(role)
        if any(link.laddr.port == service.port for link in psutil.Process(pid).net_connections())
    ]
    assert holders == ["api"]
    service.send(grouped_events())
    (first,) = service.pids("trainer")
    assert service.retrain(tune=False) == 1
    wait_for(lambda: not is_alive(first))
    assert service.retrain(tune=False) == 2
    assert "restarting" not in service.log()
