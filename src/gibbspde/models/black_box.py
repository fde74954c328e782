"""A simulator of which nothing is known but its answers."""

import hashlib
import inspect
import time
from collections.abc import Callable
from contextlib import suppress

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from gibbspde.models.protocol import Cost
from gibbspde.tools.errors import Array, call_user, call_user_on_batch, parameter_vector


class BlackBoxModel:
    """Any simulator: `function` maps one parameter vector (M,) to the readings (D,).

    No surrogate is built, so every loss evaluation calls it. Where it returns NaN or inf the
    posterior density is zero.

    >>> BlackBoxModel(lambda xi: xi[0] * np.arange(3)).predict([2.0])
    array([0., 2., 4.])
    """

    def __init__(self, function: Callable[[Array], ArrayLike], vectorized: bool = False) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}")
        self.function, self.vectorized = function, bool(vectorized)

    def predict(self, xi: ArrayLike) -> Array:
        """The readings (D,) at the parameters `xi` (M,)."""
        point = parameter_vector(xi)
        if self.vectorized:
            return self.readings(point[None])[0]
        result = call_user(self.function, point, point)
        readings = np.atleast_1d(result)
        if readings.dtype.kind not in "fiub" or readings.ndim != 1:
            raise ValueError(
                f"the model must return real readings of shape (D,), but at the parameter "
                f"{point.tolist()} it returned {type(result).__name__} of shape {readings.shape} "
                f"and type {readings.dtype}"
            )
        return readings.astype(float)

    def readings(self, points: Array) -> Array:
        if self.vectorized:
            return call_user_on_batch(self.function, points, points)
        return np.array([self.predict(point) for point in points])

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
