"""Calls of a user's functions, whose errors then name the parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gibbspde.tools.arguments import check_no_unit
from gibbspde.tools.arrays import Array, unmasked


def call_user(function: Callable[[Array], Any], argument: Array, point: Array) -> Any:
    """Call the user's function on a copy; whatever it raises names the parameter `point`."""
    try:
        # NaN and inf are counted and reported once, so NumPy need not warn of each.
        with np.errstate(all="ignore"):
            result = function(argument.copy())
        if isinstance(result, list | tuple):
            check_no_unit("the function's result", result)
        return unmasked(result)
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
