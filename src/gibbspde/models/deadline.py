"""Calls a function in a process of its own, which is ended with all its children if it hangs."""

import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any, NoReturn

import cloudpickle


class Overdue(Exception):
    pass


def call_with_deadline(function: Callable[[], Any], seconds: float) -> Any:
    """The function's result or exception; `Overdue` after `seconds`."""
    deadline, parent = time.monotonic() + seconds, os.getpid()
    receiver, sender = Pipe(duplex=False)
    _flush()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        _serve(function, sender, parent, seconds)
    try:
        sender.close()
        while not receiver.poll(0.05):
            if time.monotonic() > deadline:
                raise Overdue
        try:
            failed, outcome = cloudpickle.loads(receiver.recv_bytes())
        except EOFError:
            raise RuntimeError("the model's process died without an answer") from None
    finally:
        for kill in os.kill, os.killpg:
            with suppress(ProcessLookupError, PermissionError):
                kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        receiver.close()
    if failed:
        raise outcome
    return outcome


def _serve(function: Callable[[], Any], sender: Any, parent: int, seconds: float) -> NoReturn:
    def outlive_nobody() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os.killpg(0, signal.SIGKILL)

    try:
        os.setsid()
        threading.Thread(target=outlive_nobody, daemon=True).start()
        # For a call that never lets that thread run.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_REAL, min(seconds + 5, 1e8))
        try:
            answer = cloudpickle.dumps((False, function()))
        except BaseException as error:
            error.add_note(f"In the model's process:\n{traceback.format_exc()}")
            try:
                cloudpickle.loads(answer := cloudpickle.dumps((True, error)))
            except Exception:
                answer = cloudpickle.dumps((True, RuntimeError(traceback.format_exc())))
        _flush()
        sender.send_bytes(answer)
    finally:
        os._exit(0)


def _flush() -> None:
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
