"""Runs expensive tasks here or on an executor, and can keep a journal of their results."""

import hashlib
import os
import pickle
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import cloudpickle
from threadpoolctl import ThreadpoolController

from gibbspde.tools.arrays import Array

# A chunk should take long enough to hide the round trip, and be short enough to lose little.
SECONDS_A_CHUNK = 0.5
SECONDS_BETWEEN_LOOKS = 0.05

_resident: dict[str, Any] = {}  # in a worker process: the contexts that it was sent


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Small matrices are faster on one thread, and round the same way on every worker."""
    return _thread_pools().limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class Task:
    """`function(context, items)` gives an array for each item. A journal knows a result by the
    task's name and the item's `tobytes()`."""

    name: str
    function: Callable[[Any, Any], Any]


class Journal(Protocol):
    results: dict[str, Array]

    def note(self, key: str, item: Any, result: Array) -> None: ...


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
        self._journal, self._on_result = journal, on_result
        self._window = os.cpu_count() or 1
        self._seconds_an_item: dict[Task, float] = {}
        self._name = uuid.uuid4().hex
        self._client: Any = None
        self._parcel: Any = None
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

    def map(
        self, task: Task, items: Sequence[Any] | Array, together: bool = False
    ) -> Sequence[Array]:
        """The results in order. One that is in the journal is not computed again.

        Without an executor, the task gets the items one by one, or all `together`.
        """
        if together and self.executor is None and self._journal is None:
            results = task.function(self.context, items)
            self._on_result(len(items))
            return results
        keys = [hashlib.sha256(task.name.encode() + i.tobytes()).hexdigest()[:32] for i in items]
        known = self._journal.results if self._journal else {}
        missing = {key: item for key, item in zip(keys, items, strict=True) if key not in known}
        compute = self._spread if self.executor else self._together if together else self._in_turn
        for key, result in compute(task, missing) if missing else ():
            known[key] = result
            if self._journal:
                self._journal.note(key, missing[key], result)
            self._on_result(1)
        return [known[key] for key in keys]

    def _together(self, task: Task, items: dict[str, Any]) -> Iterator[tuple[str, Array]]:
        return zip(items, task.function(self.context, list(items.values())), strict=True)

    def _in_turn(self, task: Task, items: dict[str, Any]) -> Iterator[tuple[str, Array]]:
        return ((key, task.function(self.context, [item])[0]) for key, item in items.items())

    def _slots(self, running: dict[futures.Future[Any], list[str]]) -> int:
        """How many chunks to keep under way. With little backlog, a chunk that is sent again with
        the parcel soon reaches the worker that lacked it."""
        if self._client is not None:
            return 2 * max(1, sum(self._client.nthreads().values()))
        # An executor does not tell its size, but shows it by starting all that it was given.
        if len(running) >= self._window and all(future.running() for future in running):
            self._window *= 2
        return self._window

    def _spread(self, task: Task, items: dict[str, Any]) -> Iterator[tuple[str, Array]]:
        waiting, next_look = deque(items), 0.0
        running: dict[futures.Future[Any], list[str]] = {}

        def submit(keys: list[str], parcel: Any) -> None:
            chunk = [items[key] for key in keys]
            if self._parcel is None:
                future = self.executor.submit(_run_chunk, self.context, task, chunk)
            else:
                future = self.executor.submit(_run_remotely, self._name, parcel, task, chunk)
            running[future] = keys

        failure: BaseException | None = None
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
                    if future.exception() is not None:
                        # Solves that are under way may finish and be saved first.
                        failure = failure or future.exception()
                        waiting.clear()
                    elif future.result() is None:
                        submit(keys, self._parcel)
                    else:
                        results, seconds = future.result()
                        self._seconds_an_item[task] = seconds / len(keys) + 1e-9
                        yield from zip(keys, results, strict=True)
        finally:
            for future in running:
                future.cancel()
        if failure is not None:
            raise failure

    def _chunk_size(self, task: Task, waiting: int, total: int, slots: int) -> int:
        seconds = self._seconds_an_item.get(task, SECONDS_A_CHUNK)
        # Chunks shrink towards the end of a batch so that the workers finish together.
        fair_share = max(waiting / slots, min(0.05 / seconds, total / slots + 1))
        return max(1, int(min(waiting, fair_share, SECONDS_A_CHUNK / seconds)))


def _pack(context: Any) -> bytes:
    try:
        return cloudpickle.dumps(context)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
        raise TypeError(
            f"the problem cannot be sent to other processes: {error}. Open files, locks and "
            "connections inside the model's function, or use a ThreadPoolExecutor"
        ) from error


def _run_chunk(context: Any, task: Task, items: list[Any]) -> tuple[Sequence[Array], float]:
    start = time.perf_counter()
    return task.function(context, items), time.perf_counter() - start


def _run_remotely(name: str, parcel: bytes | None, task: Task, items: list[Any]) -> Any:
    """The chunk's results, or None to ask for the parcel."""
    context = _resident.get(name)
    if context is None:
        if parcel is None:
            return None
        for stale in list(_resident)[:-3]:
            _resident.pop(stale, None)
        context = _resident[name] = pickle.loads(parcel)
    try:
        return _run_chunk(context, task, items)
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:  # it would break the pool on its way home
            raise RuntimeError("".join(traceback.format_exception_only(error))) from None
        raise
