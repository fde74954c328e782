"""The package's warning and error types, and the argument checks that its modules share."""

import numbers
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Seed = int | np.random.Generator | None


class TrustWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", TrustWarning)  # stop at the first doubt
    """


def announce(doubts: Iterable[str], kind: type[Warning] = TrustWarning) -> None:
    """Warn on behalf of the public function that calls this."""
    for text in doubts:
        with suppress(ValueError):  # a closed stream
            warnings.warn(text, kind, stacklevel=3)


class SingularError(ValueError):
    """The model has no solution at this parameter."""


def has_mask(values: Any) -> bool:
    """NumPy drops the masks of arrays inside a list."""
    if isinstance(values, list | tuple):
        return any(has_mask(value) for value in values if not isinstance(value, float))
    return bool(np.ma.is_masked(values))


def unmasked(values: Any) -> Any:
    """NaN in place of masked entries."""
    if not has_mask(values):
        return values
    if isinstance(values, list | tuple):
        return [unmasked(value) for value in values]
    return np.ma.filled(values * 1.0, np.nan) if values.ndim else np.nan


def real_array(name: str, values: Any) -> Array:
    """A read-only float copy of `values`, which must be real and finite."""
    try:
        if has_mask(values):
            raise TypeError("it has masked entries; leave them out")
        if np.iscomplexobj(values):
            raise TypeError("it has complex entries; give the real parts, then the imaginary ones")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name} must be finite, but holds NaN or inf at index {index}")
    array.flags.writeable = False
    return array


def parameter_vector(xi: Any) -> Array:
    point = np.atleast_1d(real_array("xi", xi))
    if point.ndim != 1:
        raise ValueError(f"xi must be one parameter vector of shape (M,), got {point.shape}")
    return point


def whole_number(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def as_seed(seed: Any) -> int:
    """A number with which the same call repeats a run, also for a generator or None."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    return whole_number("seed", seed, 0)


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not np.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        expected = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {expected}, got {value}")
    return number


def fraction(name: str, value: Any) -> float:
    if positive_number(name, value) >= 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return float(value)


def call_user(function: Callable[[Array], Any], argument: Array, point: Array) -> Any:
    """Call the user's function on a copy; whatever it raises names the parameter `point`."""
    try:
        # NaN and inf are counted and reported once, so NumPy need not warn of each.
        with np.errstate(all="ignore"):
            return unmasked(function(argument.copy()))
    except Exception as error:
        place = f"at the parameter {point.tolist()}"
        if point.ndim > 1:
            place = f"at one of {len(point)} parameters, from {point[0].tolist()} on"
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{error.args[0]} ({place})",)
        else:
            error.add_note(f"Raised {place}.")
        raise


def call_user_on_batch(function: Callable[[Array], Any], rows: Array, points: Array) -> Any:
    """Call a vectorised function; if it raises, find the row of `points` that is to blame."""
    try:
        with np.errstate(all="ignore"):
            return unmasked(function(rows.copy()))
    except Exception:
        for row, point in zip(rows, points, strict=True):
            call_user(function, row[None], point)
        raise
