"""Ends a call together with every process that it started.

Run as a script, it is the call's guard, which does so if the caller is killed.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress

SECONDS_BETWEEN_LOOKS = 0.05
# More may be born while the first are killed. One that waits for a dead disk is given up at last.
MOST_SWEEPS = 100


class Family:
    """The processes of one call. The first must join the process `group` and get the variable `tag`.

    GNU timeout and setsid leave the group, but inherit the environment.
    """

    def __init__(self, timeout: float | None) -> None:
        self.tag, self.finished = f"GIBBSPDE_CALL_{os.urandom(8).hex()}", False
        self._deadline = time.monotonic() + (timeout or float("inf"))
        words = [sys.executable, "-P", "-S", __file__, str(os.getpid()), self.tag]
        self._guard = subprocess.Popen(words, stdin=subprocess.DEVNULL, process_group=0)
        self.group = self._guard.pid

    def wait(self, done: Callable[[float], bool]) -> bool:
        """Whether `done(seconds to wait)` comes true in time. Raises if the run is interrupted."""
        from gibbspde.tools.workers import stop_if_abandoned  # too slow an import for the guard

        while not done(SECONDS_BETWEEN_LOOKS):
            stop_if_abandoned()
            if time.monotonic() > self._deadline:
                return False
        return True

    def end(self) -> None:
        """A call that has `finished` may leave a server in a session of its own behind."""
        try:
            if not self.finished:
                _kill_all(self.group, self.tag)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.group, signal.SIGKILL)
            self._guard.wait()


def how_it_ended(status: int) -> str:
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with the exit status {status}"


def _kill_all(group: int, tag: str) -> None:
    import psutil

    for _ in range(MOST_SWEEPS):
        members = set()
        for pid in set(psutil.pids()) - {os.getpid()}:
            with suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                belongs = os.getpgid(pid) == group or tag in process.environ()
                if belongs and process.status() != psutil.STATUS_ZOMBIE:
                    members |= {process, *process.children(recursive=True)}
        if not members:
            return
        for process in members:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.01)


if __name__ == "__main__":
    while os.getppid() == int(sys.argv[1]):
        time.sleep(SECONDS_BETWEEN_LOOKS)
    import site

    site.main()  # put off until now, so that the guard starts quickly
    _kill_all(os.getpid(), sys.argv[2])
