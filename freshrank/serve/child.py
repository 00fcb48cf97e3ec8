"""The program that each supervised process runs: `python -m freshrank.serve.child ROLE FD ...`.

The descriptor is a pipe from the supervisor. It brings the settings, and closes when the
supervisor dies, which ends the child: no orphan is left to block the next start. The role `redis`
becomes the command in its further arguments, so this module imports nothing that is slow to load.
"""

import ctypes
import gc
import os
import select
import signal
import sys
import threading

_PR_SET_PDEATHSIG = 1


def _die_with_supervisor(pipe: int) -> None:
    def watch() -> None:
        os.read(pipe, 1)
        os._exit(1)

    if sys.platform == "linux":  # unlike the thread, this lasts through exec
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if select.select([pipe], [], [], 0)[0]:  # it has died already
        os._exit(1)
    threading.Thread(target=watch, daemon=True).start()


def main() -> None:
    role, pipe, *arguments = sys.argv[1:]
    with os.fdopen(os.dup(int(pipe)), "rb") as file:
        settings_json = file.readline()
    _die_with_supervisor(int(pipe))
    if role == "redis":
        os.execv(arguments[0], arguments)
    gc.set_threshold(50_000)  # imports and batches make many objects, and hardly any cycles
    from freshrank.serve import roles

    status = roles.run(role, settings_json, arguments)
    sys.stdout.flush()
    os._exit(status)  # background threads may be in the middle of a kernel


if __name__ == "__main__":
    main()
