"""The type of arrays, and their masked entries."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Stands in for a scale of zero. Its square, and one over that, are still ordinary numbers.
SMALLEST = 1e-100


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
