"""One supervised process."""

import errno
from pathlib import Path
from unittest import mock

import pytest

from freshrank.serve.process import Process
from freshrank.settings import Settings
from freshrank.store.replica.folder import Replica


def test_restarts_that_fail_leave_no_descriptor_open(tmp_path):
    with mock.patch("subprocess.Popen") as popen:
        process = Process("loader", Settings(), Replica(tmp_path))
        before = len(list(Path("/dev/fd").iterdir()))
        popen.side_effect = OSError(errno.EAGAIN, "no process to spare")
        for _ in range(5):
            with pytest.raises(OSError, match="no process"):
                process.start()
        assert len(list(Path("/dev/fd").iterdir())) <= before
