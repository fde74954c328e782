"""What the emulator makes of its calls: readings, losses, their errors, and where the model fails."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from gibbspde.models import Cost
from gibbspde.models.protocol import stack
from gibbspde.problem import Problem
from gibbspde.surrogates.process import START, Kernel, Process, principal
from gibbspde.surrogates.protocol import State, Surrogate, finite_rows, gaps, spaced
from gibbspde.tools.arrays import Array
from gibbspde.tools.workers import Workers, one_blas_thread

REMEMBERED = 40  # particles of each stage


@dataclass(frozen=True, kw_only=True)
class EmulatorState(State):
    values: Array  # the readings at the atoms; NaN where a call failed
    remoteness: Array
    kernel: Kernel
    visited: Array  # some particles of every stage
    inflation: float = 1.0  # of the estimated error, by what the checks found
    checks: int = 0
    searched: bool = False
    starved_at: float = np.nan  # the weight at which the budget ran out
    hiding_places: int = 0
    cut_by_failures: bool = False
    surprised: bool = False


class Span:
    """The calls that succeeded, in the principal coordinates on which the process works."""

    def __init__(self, values: Array, problem: Problem) -> None:
        self.values, self.usable = values, finite_rows(values)
        if self.usable.any():
            with one_blas_thread():
                self.coordinates, self.axes = principal(values[self.usable], problem.scaled)
                self.loss = problem.on_span(self.axes)


class Interpolant(Surrogate[EmulatorState]):
    has_gradients, precious = False, True

    def __init__(self, workers: Workers, method: Any, rng: np.random.Generator) -> None:
        self.workers, self.problem, self.method = workers, workers.context, method
        prior = self.problem.prior
        low, high = prior.quantiles([0.1, 0.9])
        self.usual_powers = 1.0 * (high < 10 * low)
        nothing, dimension = np.empty((0, len(prior))), len(prior)
        kernel = Kernel(
            prior.lower >= 0, prior.median, np.zeros(dimension), self.usual_powers, np.array(START)
        )
        self.state = EmulatorState(
            atoms=nothing,
            values=np.empty((0, 1)),
            remoteness=np.empty(0),
            kernel=kernel,
            visited=nothing,
        )
        self._process: Process | None = None
        self._span: Span | None = None

    @property
    def span(self) -> Span:
        if self._span is None or self._span.values is not self.state.values:
            self._span, self._process = Span(self.state.values, self.problem), None
        return self._span

    @property
    def succeeded(self) -> Array:
        """Among the calls that the process has seen."""
        return self.span.usable[: len(self.state.remoteness)]

    @property
    def process(self) -> Process:
        state, rows = self.state, np.flatnonzero(self.succeeded)
        if self._process is None or self._process.kernel is not state.kernel:
            values = self.span.coordinates[: len(rows)]
            self._process = Process(state.kernel, state.atoms[rows], values, state.remoteness[rows])
        return self._process

    def _predict(self, points: Array) -> Array:
        self.spend(Cost(surrogate_evaluations=len(points)))
        coordinates = self.process.predict(points)
        coordinates[self._safety(points) < 1] = np.nan
        return coordinates

    def _loss(self, coordinates: Array, points: Array) -> Array:
        return self.span.loss(np.column_stack([np.ones(len(points)), coordinates]), points)

    def _as_readings(self, coordinates: Array) -> Array:
        return coordinates @ self.span.axes[1:] + self.span.axes[0]

    def readings(self, points: Array) -> Array:
        if not self.succeeded.any():
            return np.full((len(points), self.problem.data.shape[-1]), np.nan)
        with np.errstate(all="ignore"), one_blas_thread():
            return self._as_readings(self._predict(points))

    def __call__(self, points: Array) -> Array:
        if not self.succeeded.any():
            return np.full(len(points), np.inf)
        with np.errstate(all="ignore"), one_blas_thread():
            return self._loss(self._predict(points), points)

    def counted(self, rows: Array) -> Array:
        return rows  # only real calls fail

    def _call(self, points: Array) -> Array:
        values, state = self.solve_fully(points), self.state
        self.update(
            atoms=np.vstack([state.atoms, points]),
            values=stack([*state.values, *values]),
            failures=state.failures + int((~finite_rows(values)).sum()),
        )
        return values

    def _learn(self, points: Array) -> None:
        """Fit the process anew, for the neighbourhood of the points."""
        kernel = replace(self.state.kernel, centre=np.median(points, axis=0))
        remoteness = np.zeros(len(usable := self.span.usable))
        if usable.any():
            with one_blas_thread(), np.errstate(all="ignore"):
                fitted = self.succeeded.any()
                near = self.process.predict(spaced(points, 100)) if fitted else None
                process = self._fit(kernel, points, near)
            remoteness[usable], kernel = process.remoteness, process.kernel
        self.update(kernel=kernel, remoteness=remoteness, size=int(usable.sum()))

    def _fit(self, kernel: Kernel, points: Array, near: Array | None = None) -> Process:
        """Calls are remote if their readings are unlike those `near` the points."""
        atoms, values = self.state.atoms[self.span.usable], self.span.coordinates
        near = values if near is None else near
        middle = np.median(near, axis=0)
        distances = np.linalg.norm(values - middle, axis=1)
        enough = np.sort(distances)[min(len(distances) - 1, points.shape[1] + 1)]
        radius = max(np.quantile(np.linalg.norm(near - middle, axis=1), 0.9), enough, 1e-300)
        remoteness = np.clip(distances / radius - 1, 0, 1e6) ** 1.5
        region = np.vstack([spaced(points, 30), atoms[remoteness == 0]])
        return Process(kernel, atoms, values, remoteness).tuned(region, self.usual_powers)

    def _safety(self, points: Array) -> Array:
        """The distance to the nearest failed call over that to the nearest good one."""
        if self.succeeded.all():
            return np.full(len(points), np.inf)
        kernel, recent = self.state.kernel, self.state.visited[-REMEMBERED:]
        units = kernel.offsets(recent).std(axis=0) + 1e-100
        calls = self.state.atoms[: len(self.succeeded)]
        distances = cdist(kernel.offsets(points) / units, kernel.offsets(calls) / units) + 1e-100
        return distances[:, ~self.succeeded].min(axis=1) / distances[:, self.succeeded].min(axis=1)

    def _errors(self, points: Array) -> tuple[Array, Array, Array]:
        """The estimated |l − l̄| at the points, l̄, and the covariance behind the estimate."""
        with one_blas_thread(), np.errstate(all="ignore"):
            readings, covariance = self.process.predict(points), self.process.covariance(points)
            losses, sd = self._loss(readings, points), np.sqrt(np.abs(covariance.diagonal()))
            shifted = (
                readings + self.state.inflation * sd[:, None] * shape
                for shape in self.process.shapes
            )
            errors = np.linalg.norm([gaps(self._loss(r, points), losses) for r in shifted], axis=0)
        return errors, losses, covariance
