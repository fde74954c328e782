"""Losses: functions from residuals (..., D), data minus prediction, to numbers (...).

Each divides the residuals by `scale`, one number or one for each sensor (D,), and sums a penalty.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbspde.tools.arguments import fraction, positive_number, real_array
from gibbspde.tools.arrays import Array

__all__ = ["Absolute", "Huber", "Quantile", "Squared"]

Loss = Callable[[Array], Array]


class ScaledLoss:
    def __init__(self, *, scale: ArrayLike = 1.0) -> None:
        self.scale = real_array("scale", scale)
        if self.scale.ndim > 1 or (self.scale <= 0).any():
            raise ValueError("scale must be a positive number, or one for each sensor, shape (D,)")

    def __call__(self, residuals: ArrayLike) -> Array:
        return self.penalty(self.scaled(np.asarray(residuals))).sum(axis=-1)

    @property
    def quadratic(self) -> bool:
        return type(self) is Squared

    def scaled(self, residuals: Array) -> Array:
        return residuals / self.scale

    def slopes(self, residuals: Array) -> Array:
        """Of the loss by each residual."""
        scaled = residuals / self.scale
        if self.quadratic:
            return 2 * scaled / self.scale
        step = 1e-6 * np.abs(scaled) + 1e-100
        return (self.penalty(scaled + step) - self.penalty(scaled - step)) / (2 * step * self.scale)

    def penalty(self, scaled: Array) -> Array:
        raise NotImplementedError


class Squared(ScaledLoss):
    """Σ r². With weight 1 / (2 sd²) this is Bayes' rule for Gaussian noise.

    >>> float(Squared(scale=[1, 2])([3, 4]))
    13.0
    """

    def penalty(self, scaled: Array) -> Array:
        return scaled * scaled


class Absolute(ScaledLoss):
    """Σ abs(r), which outliers move little.

    >>> float(Absolute()([3, -4]))
    7.0
    """

    def penalty(self, scaled: Array) -> Array:
        return np.abs(scaled)


class Huber(ScaledLoss):
    """Σ r² / 2 up to `threshold` (in units of `scale`), and linear beyond it.

    The customary threshold is 1.345 standard deviations of the bulk of the noise.

    >>> float(Huber(1.0)([0.5, -3]))
    2.625
    """

    def __init__(self, threshold: float, *, scale: ArrayLike = 1.0) -> None:
        super().__init__(scale=scale)
        self.threshold = positive_number("threshold", threshold)

    def penalty(self, scaled: Array) -> Array:
        clipped = np.clip(scaled, -self.threshold, self.threshold)
        return clipped * (scaled - clipped / 2)


class Quantile(ScaledLoss):
    """The pinball loss, least when a share `level` of the data lies below the prediction.

    >>> float(Quantile(0.75)([4, -4]))
    4.0
    """

    def __init__(self, level: float, *, scale: ArrayLike = 1.0) -> None:
        super().__init__(scale=scale)
        self.level = fraction("level", level)

    def penalty(self, scaled: Array) -> Array:
        return scaled * (self.level - (scaled < 0))


def as_loss(loss: Any) -> Loss:
    named = {"squared": Squared, "absolute": Absolute}
    if isinstance(loss, str) and loss in named:
        return named[loss]()
    if not callable(loss) or isinstance(loss, type):
        raise ValueError(
            "loss must be 'squared', 'absolute', an object such as "
            f"gibbspde.losses.Huber(threshold), or a function of the residuals; got {loss!r}"
        )
    return loss


class _Summed(ScaledLoss):
    """A user's function, known to sum one penalty over the readings."""

    def __init__(self, function: Loss, width: int) -> None:
        super().__init__()
        self.function, self.first = function, np.eye(1, width)
        self.offset = function(np.zeros((1, 1, width))).item()

    def penalty(self, scaled: Array) -> Array:
        alone = self.function(scaled.reshape(-1, 1, 1) * self.first)
        return alone.reshape(scaled.shape) - self.offset


def as_scaled(loss: Loss, data: Array) -> ScaledLoss:
    if isinstance(loss, ScaledLoss):
        return loss
    trial = np.sin(np.arange(1, data.shape[-1] + 1)) * (np.abs(data).max() or 1)
    whole = loss(trial[None, None]).item() - loss(0 * trial[None, None]).item()
    # Most functions take a single reading too, which is far cheaper.
    for width in 1, len(trial):
        with suppress(ValueError, IndexError), np.errstate(all="ignore"):
            if np.isclose((summed := _Summed(loss, width))(trial), whole, rtol=1e-6, atol=0):
                return summed
    raise ValueError(
        "calibration needs a loss that sums the same penalty over all readings; "
        "for a scale per sensor use a loss from gibbspde.losses with scale="
    )
