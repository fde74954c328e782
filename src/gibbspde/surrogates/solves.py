"""Full-order readings for a run: from the model's store, the checkpoint's journal, or a worker."""

from collections.abc import Callable, Sequence
from contextlib import chdir, nullcontext
from types import SimpleNamespace
from typing import Any

import numpy as np

from gibbspde.models import BlackBoxModel
from gibbspde.models.held import Held
from gibbspde.models.protocol import Answer, Failure, stack
from gibbspde.models.system import affine_system
from gibbspde.problem import Problem
from gibbspde.tools.arrays import Array
from gibbspde.tools.errors import SingularError
from gibbspde.tools.workers import Task, Workers, one_blas_thread


class Solves:
    """Answers at points of a problem, as it sees them. `pay(count)` books the calls that they take."""

    def __init__(self, workers: Workers, pay: Callable[[int], None]) -> None:
        self.workers, self.problem, self.pay = workers, workers.context, pay
        self.box, self.completed = _black_box(self.problem)
        self.ledger = self.box and self.box.ledger

    def __call__(self, points: Array, fresh: bool) -> Sequence[Answer]:
        if not self.ledger:
            return self._called(points, fresh)
        with chdir("."):  # or a simulator that changes the folder would hide a relative store
            known: list[Any] = [None] * len(points)
            if not fresh:
                known = self.ledger.recall(self.completed(points), self._repeat)
            new = iter(self._called(points[[answer is None for answer in known]], fresh))
        return [
            next(new) if answer is None else self._seen([point], [answer])[0]
            for point, answer in zip(points, known, strict=True)
        ]

    def check_store(self, anew: bool = False) -> None:
        if self.ledger:
            with chdir("."):
                self.ledger.check(self._repeat, anew)

    def stored(self) -> tuple[Array, Sequence[Answer]]:
        self.check_store()
        calls = self.ledger.everything() if self.ledger else []
        template = self.completed(np.full((1, len(self.problem.prior)), np.nan))[0]
        free = np.isnan(template)
        calls = [call for call in calls if np.array_equal(call.point[~free], template[~free])]
        points = np.reshape([call.point[free] for call in calls], (-1, free.sum()))
        return points, self._seen(points, [call.answer for call in calls])

    def _called(self, points: Array, fresh: bool) -> Sequence[Answer]:
        self.pay(len(points))
        # Under a name of its own, the journal cannot answer a repeat with the first call.
        name, together = (
            "fresh_readings" if fresh else "full_readings",
            _takes_batches(self.problem),
        )
        if self.box is None:
            rows = self.workers.map(Task(name, full_readings), points, together)
        else:
            task = Task(name, _calls, singly=bool(self.ledger) and not together)
            rows = self.workers.map(task, points, together, self._receive)
        # A model of one's own, and the journal of an earlier release, say "timed out" by inf.
        if timeout := getattr(self.problem.model, "timeout", None):
            overdue = Failure("", timeout)
            return [overdue if isinstance(r, np.ndarray) and np.isinf(r[0]) else r for r in rows]
        return rows

    def _receive(self, points: Sequence[Array], answers: Sequence[Answer]) -> Sequence[Answer]:
        """In the sampler's process, as soon as calls end."""
        assert self.box is not None
        seen = self._seen(points, answers)
        self.box.take_note(self.completed(np.array(points)), answers, self._repeat)
        return seen

    def _repeat(self, whole: Array) -> Sequence[Answer]:
        self.pay(len(whole))
        return self.workers.map(Task(None, _repeats), whole, _takes_batches(self.problem))

    def _seen(self, points: Any, answers: Sequence[Answer] | Array) -> Any:
        """The model's own readings as the problem takes them: checked, flat, and without gaps."""
        if isinstance(answers, np.ndarray):
            given = SimpleNamespace(readings=lambda _: answers)
            try:
                return self.problem.replaced(model=given).readings(np.array(points))
            except ValueError as error:
                place = self.completed(np.array(points))[0].tolist()
                raise ValueError(
                    f"{error}. That was at the parameter {place}; if the solver stopped early "
                    "there, pad its readings with NaN"
                ) from None
        return [
            answer if isinstance(answer, Failure) else self._seen([point], answer[None])[0]
            for point, answer in zip(points, answers, strict=True)
        ]


def thread_limit(problem: Problem) -> Any:
    """A black box keeps its own threads."""
    return one_blas_thread() if affine_system(problem.model) else nullcontext()


def full_readings(problem: Problem, points: Sequence[Array]) -> Array:
    if len(points) > 1 and not _takes_batches(problem):
        return stack([full_readings(problem, [point])[0] for point in points])
    try:
        with thread_limit(problem):
            return problem.readings(np.array(points))
    except SingularError:
        return np.full((len(points), problem.data.shape[-1]), np.nan)


def _takes_batches(problem: Problem) -> bool:
    return getattr(problem.model, "vectorized", True)


def _black_box(problem: Problem) -> tuple[BlackBoxModel | None, Callable[[Array], Array]]:
    """The model if it is a black box, and the way from the problem's parameters to its own."""
    model: Any = problem.model
    completed: Callable[[Array], Array] = np.asarray
    if isinstance(model, Held):
        model, completed = model.model, model.completed
    # A subclass with readings of its own is asked for those, like any other model.
    plain = getattr(model.readings, "__func__", None) is BlackBoxModel.readings
    return model.readings.__self__ if plain else None, completed


def _calls(problem: Problem, points: Sequence[Array]) -> Sequence[Answer]:
    return _repeats(problem, _black_box(problem)[1](np.array(points)))


def _repeats(problem: Problem, whole: Any) -> Sequence[Answer]:
    return _black_box(problem)[0].fresh_answers(np.array(whole))  # type: ignore[union-attr]
