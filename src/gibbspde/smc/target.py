"""What the sampler needs of a loss."""

from collections.abc import Callable
from typing import Protocol

from gibbspde.tools.arrays import Array

# From points (n, M) to the loss's slopes there, (n, M).
Slopes = Callable[[Array], Array]


class Loss(Protocol):
    """All that tempering and the moves need."""

    def __call__(self, points: Array) -> Array:
        """Losses (n,) at points (n, M); inf where the density is zero."""

    def steering(self, points: Array, weight: float) -> Slopes | None:
        """Slopes that are good enough to steer paths among the points; None if it has none."""


class Readings(Protocol):
    """All that the review needs to look behind the loss."""

    def afresh(self, points: Array) -> Array:
        """The losses, but never from a store of earlier calls."""

    def leads(self, points: Array, weight: float) -> Array:
        """Places (k, M) away from the samples at which it knows of a fair fit."""

    def explore(self, points: Array) -> Array:
        """The smooth readings (n, D) at points that may be far from the particles."""

    def explore_around(self, points: Array, readings: Array, neighbours: Array) -> Array:
        """How the readings (n, D) at the points change towards close neighbours (n, k, M)."""

    def secure(self, points: Array, weight: float) -> bool:
        """Take a step towards `explore` being right at the points. False if none is needed."""

    def squares(self, readings: Array) -> Array | None:
        """Changes of the readings, scaled so that a loss which is a sum of squares sums theirs."""

    def losses(self, readings: Array, points: Array) -> Array:
        """The losses of any readings, at no cost."""


class Target(Loss, Protocol):
    """A loss that may be approximate. Each hook says whether it changed the loss."""

    def refine(
        self, points: Array, weight: float, ahead: Callable[[Array], tuple[float, bool]]
    ) -> bool:
        """Become accurate at points drawn at `weight`; `ahead(losses)` gives the weight of the
        coming stage, and whether that stage is the last."""

    def verify(self, points: Array, weight: float) -> bool:
        """Check the points that are about to be returned, and refine if they fail."""
