"""What a run needs of a surrogate, and the full-order solves on which every surrogate rests."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from gibbspde.models import Cost, Model
from gibbspde.models.system import affine_system
from gibbspde.problem import Problem
from gibbspde.tools.errors import Array, SingularError
from gibbspde.tools.workers import Task, Workers, one_blas_thread

# From losses to the weight of the coming stage, and whether that stage is the last.
Ahead = Callable[[Array], tuple[float, bool]]


@dataclass(frozen=True, kw_only=True)
class State:
    """All that a surrogate has learnt: numbers, arrays, and dataclasses of those."""

    atoms: Array
    cost: Cost = Cost()
    failures: int = 0
    tolerance: float = 0.0  # on the loss, as last asked for
    size: int = 0  # of the reduced basis
    error: float = 0.0  # the largest estimate at the last check, over its tolerance
    abandoned: bool = False  # for full solves, since the model fails where it cannot tell


S = TypeVar("S", bound=State)


class Surrogate(Protocol[S]):
    """A batched loss. `state` is replaced, never changed, and all else follows from it."""

    state: S
    workers: Workers
    problem: Problem

    def __init__(self, workers: Workers, method: Any, rng: np.random.Generator) -> None: ...

    @staticmethod
    def suits(model: Model) -> bool:
        return True

    def readings(self, points: Array) -> Array:
        """The readings (n, D) at points (n, M); NaN where the model fails."""

    def refine(self, points: Array, weight: float, ahead: Ahead) -> bool:
        """Become accurate at points drawn at `weight`. True if the loss changed."""
        return False

    def verify(self, points: Array, weight: float) -> bool:
        """Check the points that are about to be returned. True if the loss changed."""
        return False

    def doubts(self) -> Iterator[str]:
        if self.state.failures:
            yield (
                "the model or the loss failed (NaN, inf or a singular matrix) at "
                f"{self.state.failures} parameter values; they were given zero density"
                + ", and full solves replaced the surrogate, which could not locate them"
                * self.state.abandoned
            )

    def explore(self, points: Array) -> Array:
        """The readings at points that may be far from the particles."""
        return self.counted(self.readings(points))

    def losses(self, readings: Array, points: Array) -> Array:
        return self.problem.losses(readings, points)

    def __call__(self, points: Array) -> Array:
        return self.counted(self.losses(self.readings(points), points))

    def counted(self, rows: Array) -> Array:
        """Books the rows that are not finite as failures."""
        if failures := len(rows) - int(np.isfinite(rows.reshape(len(rows), -1)).all(axis=1).sum()):
            self.update(failures=self.state.failures + failures)
        return rows

    def update(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)

    def spend(self, cost: Cost) -> None:
        self.update(cost=self.state.cost + cost)

    def solve_fully(self, points: Array) -> Array:
        distinct, copies = np.unique(points, axis=0, return_inverse=True)
        self.spend(self.problem.model.cost(len(distinct)))
        readings = self.workers.map(FULL_READINGS, distinct, _takes_batches(self.problem))
        return np.asarray(readings)[copies.ravel()]


def thread_limit(problem: Problem) -> Any:
    """A black box keeps its own threads."""
    return one_blas_thread() if affine_system(problem.model) else nullcontext()


def _takes_batches(problem: Problem) -> bool:
    return getattr(problem.model, "vectorized", True)


def full_readings(problem: Problem, points: Sequence[Array]) -> Array:
    if len(points) > 1 and not _takes_batches(problem):
        return np.vstack([full_readings(problem, [point]) for point in points])
    try:
        with thread_limit(problem):
            return problem.readings(np.array(points))
    except SingularError:
        return np.full((len(points), problem.data.shape[-1]), np.nan)


FULL_READINGS = Task("full_readings", full_readings)
