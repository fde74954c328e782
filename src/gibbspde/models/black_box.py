"""A simulator of which nothing is known but its answers."""

import hashlib
import inspect
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from gibbspde.models.deadline import Overdue, call_with_deadline
from gibbspde.models.protocol import Cost, stack
from gibbspde.tools.arguments import parameter_vector, positive_number
from gibbspde.tools.arrays import Array
from gibbspde.tools.user_code import call_user


class BlackBoxModel:
    """Any simulator: `function` maps one parameter vector (M,) to the readings.

    By default every loss evaluation calls it; `Method.emulator()` needs about a hundred calls in
    all. Where it returns NaN, inf or masked readings the posterior density is zero.

    Args:
        function: returns readings (D,), or of any shape that the data have too.
        vectorized: whether it maps many points (n, M) to (n, D) instead. Each counts as a call.
        failures: exception types that mean "no solution here", and so zero density. Any other
            exception stops the run.
        timeout: seconds after which a call is ended, with the programs that it started, and its
            point gets zero density. Each call then runs in a forked process, so what it changes
            in memory is lost. Not on Windows.

    >>> BlackBoxModel(lambda xi: xi[0] * np.arange(3)).predict([2.0])
    array([0., 2., 4.])
    """

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        vectorized: bool = False,
        failures: Sequence[type[Exception]] | type[Exception] = (),
        timeout: float | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}")
        kinds: Any = tuple(failures) if isinstance(failures, list | tuple) else (failures,)
        if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
            raise TypeError(
                f"failures must be exception types, as in (ValueError,); got {failures!r}"
            )
        if timeout is not None and not hasattr(os, "fork"):
            raise ValueError("timeout needs a system that can fork, such as Linux or macOS")
        self.function, self.vectorized, self.failures = function, bool(vectorized), kinds
        self.timeout = None if timeout is None else positive_number("timeout", timeout)

    def predict(self, xi: ArrayLike) -> Array:
        """The readings at the parameters `xi` (M,); a single NaN if the call fails."""
        return self._inf_as_nan(self.readings(parameter_vector(xi)[None])[0])

    def _inf_as_nan(self, readings: Array) -> Array:
        """Under a timeout, the `Model` protocol keeps inf for the calls that were ended."""
        return np.where(np.isinf(readings), np.nan, readings) if self.timeout else readings

    def readings(self, points: Array) -> Array:
        if len(points) > 1 and not self.vectorized:
            return stack([self.readings(point[None])[0] for point in points])
        try:
            call = partial(self._call, points)
            readings = call_with_deadline(call, self.timeout) if self.timeout else call()
            missing = np.nan
        except Overdue:
            readings, missing = None, np.inf
        if readings is not None:
            return self._inf_as_nan(readings)
        if len(points) == 1:
            return np.full((1, 1), missing)
        # Halving finds the points that are to blame.
        return stack([row for half in np.array_split(points, 2) for row in self.readings(half)])

    def _call(self, points: Array) -> Array | None:
        try:
            result = call_user(self.function, *[points if self.vectorized else points[0]] * 2)
        except self.failures:
            return None
        readings = np.asarray(result) if self.vectorized else np.atleast_1d(result)[None]
        if readings.dtype.kind not in "fiub" or readings.shape[:1] != (len(points),):
            raise ValueError(
                f"the model must return real readings{', a row a point' * self.vectorized}, but at "
                f"the parameter {points[0].tolist()} it returned {type(result).__name__} of shape "
                f"{np.shape(result)} and type {readings.dtype}"
            )
        return readings.astype(float) if readings.ndim > 1 else readings[:, None].astype(float)

    def cost(self, count: int) -> Cost:
        return Cost(count)

    def fingerprint(self, points: Array) -> str:
        """Changes with the function's code or captured values. Nothing is unpickled from it."""
        try:
            content = cloudpickle.dumps(self.function)
        except Exception:
            return f"unknown {time.time_ns()}"
        with suppress(OSError, TypeError):
            content += inspect.getsource(inspect.getmodule(self.function)).encode()  # type: ignore[arg-type]
        return hashlib.sha256(content).hexdigest()
