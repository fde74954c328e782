"""Runs expensive tasks here or on an executor, and can keep a journal of their results."""

import hashlib
import os
import pickle
import tempfile
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, Protocol

import cloudpickle
from threadpoolctl import ThreadpoolController

from gibbspde.tools.arrays import Array

# A chunk should take long enough to hide the round trip, and be short enough to lose little.
SHORTEST_CHUNK, LONGEST_CHUNK = 0.05, 0.5  # seconds
SECONDS_BETWEEN_LOOKS = 0.05
SECONDS_TO_STOP = 2

_resident: dict[str, Any] = {}  # in a worker process: the contexts that it was sent
_abandoned: set[str] = set()  # in a Dask worker: the batches that nobody waits for
_batch: ContextVar[str] = ContextVar("batch", default="")  # in a worker: whose chunk it runs

Done = Callable[[list[str], Any], None]  # is given keys and their results


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Small matrices are faster on one thread, and round the same way on every worker."""
    return _thread_pools().limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class Task:
    """`function(context, items)` gives a result for each item. A journal knows it by the task's
    name, if there is one, and the item's `tobytes()`."""

    name: str | None
    function: Callable[[Any, Any], Any]
    singly: bool = False  # each result comes home at once, and never waits in a chunk


class Journal(Protocol):
    results: dict[str, Any]

    def note(self, key: str, item: Any, result: Any) -> None: ...


class Workers:
    """Maps tasks over items; a worker process is sent the context once."""

    def __init__(
        self,
        context: Any,
        executor: Any = None,
        journal: Journal | None = None,
        on_result: Callable[[int], None] = lambda count: None,
    ) -> None:
        self.context, self.executor = context, executor
        self._journal, self.on_result = journal, on_result
        self._window = os.cpu_count() or 1
        self._seconds_an_item: dict[Task, float] = {}
        self._name = uuid.uuid4().hex
        self._client: Any = None
        self._parcel: Any = None
        if hasattr(executor, "get_client"):
            raise TypeError(
                "executor is a Dask cluster; pass its client: distributed.Client(cluster)"
            )
        if hasattr(executor, "scheduler_info"):
            # As a task, and not scattered data, the parcel survives the death of a worker.
            self._parcel = executor.submit(bytes, _pack(context), key=f"problem-{self._name}")
            self._client, self.executor = executor, executor.get_executor(pure=False)
        elif executor is not None and not isinstance(executor, futures.Executor):
            raise TypeError(
                "executor must be a concurrent.futures executor or a distributed.Client, "
                f"got {type(executor).__name__}"
            )
        elif executor is not None and not isinstance(executor, futures.ThreadPoolExecutor):
            self._parcel = _pack(context)

    def with_context(self, context: Any) -> "Workers":
        return Workers(context, self._client or self.executor, on_result=self.on_result)

    def map(
        self,
        task: Task,
        items: Sequence[Any] | Array,
        together: bool = False,
        receive: Callable[[Any, Any], Any] = lambda items, results: results,
    ) -> Sequence[Any]:
        """The results in order. One that is in the journal is not computed again.

        Without an executor, the task gets the items one by one, or all `together`. As soon as some
        results come home, `receive(their items, results)` gives them their final form.
        """
        journal = self._journal if task.name else None
        if together and len(items) and self.executor is None and journal is None:
            results = receive(items, task.function(self.context, items))
            self.on_result(len(items))
            return results
        name = (task.name or "").encode()
        keys = [hashlib.sha256(name + item.tobytes()).hexdigest()[:32] for item in items]
        known = journal.results if journal else {}
        missing = {key: item for key, item in zip(keys, items, strict=True) if key not in known}

        def done(keys: list[str], results: Any) -> None:
            for key, result in zip(keys, receive([missing[k] for k in keys], results), strict=True):
                known[key] = result
                if journal:
                    journal.note(key, missing[key], result)
                self.on_result(1)

        if self.executor:
            self._spread(task, missing, done)
        else:
            for chunk in [[*missing]] if together and missing else [[key] for key in missing]:
                done(chunk, task.function(self.context, [missing[key] for key in chunk]))
        return [known[key] for key in keys]

    def _slots(self, running: dict[futures.Future[Any], list[str]]) -> int:
        """How many chunks to keep under way. With little backlog, a chunk that is sent again with
        the parcel soon reaches the worker that lacked it."""
        if self._client is not None:
            return 2 * max(1, sum(self._client.nthreads().values()))
        # An executor does not tell its size, but shows it by starting all that it was given.
        if len(running) >= self._window and all(future.running() for future in running):
            self._window *= 2
        return self._window

    def _spread(self, task: Task, items: dict[str, Any], done: Done) -> None:
        waiting, next_look, batch = deque(items), 0.0, uuid.uuid4().hex
        running: dict[futures.Future[Any], list[str]] = {}

        def submit(keys: list[str], parcel: Any) -> None:
            job = task, [items[key] for key in keys], batch
            if self._parcel is None:
                future = self.executor.submit(_run_chunk, self.context, *job)
            else:
                future = self.executor.submit(_run_remotely, self._name, parcel, *job)
            running[future] = keys

        failure: Exception | None = None
        try:
            while waiting or running:
                if waiting and time.monotonic() >= next_look:
                    slots = self._slots(running)
                    next_look = time.monotonic() + SECONDS_BETWEEN_LOOKS
                while waiting and len(running) < slots:
                    size = self._chunk_size(task, len(waiting), len(items), slots)
                    keys = [waiting.popleft() for _ in range(size)]
                    submit(keys, None if self._client is None else self._parcel)
                pause = SECONDS_BETWEEN_LOOKS if waiting else None
                for future in futures.wait(running, pause, futures.FIRST_COMPLETED).done:
                    keys = running.pop(future)
                    try:
                        if (outcome := future.result()) is None:
                            submit(keys, self._parcel)
                        else:
                            self._seconds_an_item[task] = outcome[1] / len(keys) + 1e-9
                            done(keys, outcome[0])
                    except Exception as error:
                        # Solves that are under way may finish and be saved first.
                        suspects = keys if self._client else chain(keys, *running.values())
                        failure = failure or _explained(error, [items[key] for key in suspects])
                        waiting.clear()
        finally:
            self._abandon(batch, running)
        if failure is not None:
            raise failure

    def _abandon(self, batch: str, running: Iterable[futures.Future[Any]]) -> None:
        """No executor can stop a task that has begun, so those that run programs look for a mark."""
        begun = [future for future in running if not future.cancel() or self._client]
        if not begun:
            return

        def remove_mark(_: Any) -> None:
            if all(future.done() for future in begun):
                _mark(batch).unlink(missing_ok=True)

        with suppress(OSError):
            if self._client is not None:
                self._client.run(_note_abandoned, batch, on_error="ignore")
            else:  # only a file reaches the busy processes of a pool
                _mark(batch).touch()
                # Ctrl-C inside `submit` hides a chunk from us. It starts before this idle task.
                with suppress(RuntimeError):  # a broken pool starts nothing
                    begun.append(self.executor.submit(int))
                for future in begun:
                    future.add_done_callback(remove_mark)
        futures.wait(begun, SECONDS_TO_STOP)

    def _chunk_size(self, task: Task, waiting: int, total: int, slots: int) -> int:
        if task.singly or not (seconds := self._seconds_an_item.get(task)):
            return 1
        # Chunks shrink towards the end of a batch so that the workers finish together.
        fair_share = max(waiting / slots, min(SHORTEST_CHUNK / seconds, total / slots + 1))
        return max(1, int(min(waiting, fair_share, LONGEST_CHUNK / seconds)))


def _mark(batch: str) -> Path:
    return Path(tempfile.gettempdir(), f"gibbspde-abandoned-{batch}")


def _note_abandoned(batch: str) -> None:
    _abandoned.add(batch)


def stop_if_abandoned() -> None:
    """For a task that waits on a worker: raises if its run was interrupted."""
    if (batch := _batch.get()) and (batch in _abandoned or _mark(batch).exists()):
        raise futures.CancelledError


def _explained(error: Exception, under_way: list[Any]) -> Exception:
    """Dask knows the chunk of a worker that died. A process pool breaks as a whole."""
    died = isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"
    if died and (points := [item.tolist() for item in under_way if hasattr(item, "tolist")]):
        error.add_note(
            f"A worker died at one of {len(points)} parameters under way, first {points[:8]}. If "
            "the simulator crashes, give BlackBoxModel a timeout, or use ProgramModel: each call "
            "then has a process of its own, and its death means zero density."
        )
    return error


def _pack(context: Any) -> bytes:
    try:
        return cloudpickle.dumps(context)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
        raise TypeError(
            f"the problem cannot be sent to other processes: {error}. Open files, locks and "
            "connections inside the model's function, or use a ThreadPoolExecutor"
        ) from error


def _run_chunk(context: Any, task: Task, items: list[Any], batch: str) -> tuple[Any, float]:
    start, before = time.perf_counter(), _batch.set(batch)
    try:
        stop_if_abandoned()
        return task.function(context, items), time.perf_counter() - start
    finally:
        _batch.reset(before)


def _run_remotely(name: str, parcel: bytes | None, *job: Any) -> Any:
    """The chunk's results, or None to ask for the parcel."""
    context = _resident.get(name)
    if context is None:
        if parcel is None:
            return None
        for stale in list(_resident)[:-3]:
            _resident.pop(stale, None)
        context = _resident[name] = pickle.loads(parcel)
    try:
        return _run_chunk(context, *job)
    except Exception as error:
        failure = portable(error)
    raise failure


def portable(error: BaseException, pickler: Any = pickle) -> BaseException:
    """The error, or its text if it would not survive the way to another process."""
    try:
        pickler.loads(pickler.dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception(error)))
    return error
