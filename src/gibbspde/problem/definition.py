"""An inverse problem: a model, a prior, data and a loss."""

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbspde.losses import Loss, ScaledLoss, as_loss
from gibbspde.models import Model
from gibbspde.models.held import Held
from gibbspde.models.system import affine_system
from gibbspde.problem.priors import Prior
from gibbspde.tools.arguments import real_array
from gibbspde.tools.arrays import Array, unmasked
from gibbspde.tools.user_code import call_user_on_batch

RESIDUALS_AT_ONCE, READINGS_AT_ONCE = 2**15, 2**22


class Problem:
    """Everything that defines a Gibbs posterior exp(−W · loss) × prior, except the weight W.

    Args:
        model: an `AffineModel`, a `BlackBoxModel` or another `Model` that gives D readings.
        prior: maps each of the M names to a continuous `scipy.stats` distribution, or to a number
            that holds it fixed. A tuple of names takes a joint one, such as `multivariate_normal`.
            Its order is the order of the parameters everywhere, the fixed ones included.
        data: the readings, (D,), or (n, D) for repeated observations, whose losses add up. Data of
            any shape work if the model's readings have that shape too.
        loss: "squared", "absolute", an object from `gibbspde.losses`, or a function from
            residuals (..., D), data minus prediction, to losses (...).
        sensors: where the readings were taken, (D,) or (D, dimension). Plots, the residual
            checks and a fitted correlation use them.
        channels: a label for each reading, (D,): the series or the instrument that it belongs to.

    >>> from scipy import stats
    >>> from gibbspde import BlackBoxModel
    >>> line = BlackBoxModel(lambda xi: xi[0] * np.arange(3))
    >>> problem = Problem(line, {"slope": stats.norm(0, 1)}, data=[0, 1, 3])
    >>> problem.loss_at([1.0])
    1.0
    """

    def __init__(
        self,
        model: Model,
        prior: Mapping[Any, Any],
        data: ArrayLike,
        loss: str | Loss = "squared",
        *,
        sensors: ArrayLike | None = None,
        channels: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                "model must be an AffineModel, a function wrapped in BlackBoxModel, or an object "
                "with the methods readings, cost and fingerprint"
            )
        self.model, self.loss = model, as_loss(loss)
        self.prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.data = real_array("data", data)
        if self.data.ndim == 0 or self.data.size == 0:
            raise ValueError(f"data must have shape (D,) or (n, D), got {self.data.shape}")
        self.sensors = None if sensors is None else as_locations(sensors)
        self.channels = None if channels is None else _labels(channels)
        described = {"sensors": self.sensors, "channels": self.channels}
        lengths = {name: len(rows) for name, rows in described.items() if rows is not None}
        self._shape = self.data.shape
        labelled_throughout = (
            self._shape[-1] < self.data.size and self.data.size in lengths.values()
        )
        if self.data.ndim > 2 or labelled_throughout:
            self.data = self.data.ravel()
        count = self.data.shape[-1]
        for name, length in lengths.items():
            if length != count:
                raise ValueError(f"{name} has {length} rows, but data {count} readings")
        if isinstance(self.loss, ScaledLoss) and self.loss.scale.size not in (1, count):
            raise ValueError(
                f"the loss's scale has {self.loss.scale.size} entries, but data {count} readings"
            )
        # Wrong shapes show here, before any solve.
        trial = np.tile(self.prior.median, (len(self.prior) + 1, 1))
        self.losses(np.zeros((len(trial), count)), trial)
        if system := affine_system(model):
            self._check_shape((system.count_readings(trial),))
            trial = trial + np.linspace(0, 1e4, len(trial))[:, None] * self.prior.inward_steps(
                trial[0]
            )
            together, alone = (system.coefficients(x).joined()[0] for x in (trial, trial[:1]))
            if not np.allclose(together, alone, equal_nan=True):
                raise ValueError(
                    "the coefficient functions must treat each row of (n, M) on its own"
                )

    def __repr__(self) -> str:
        return f"Problem({self.prior!r}, data of shape {self.data.shape})"

    def replaced(self, **changes: Any) -> "Problem":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def without_fixed(self) -> "Problem":
        """The problem of the free parameters, which is what the samplers see."""
        if self.prior.free.all():
            return self
        model = Held(self.model, self.prior.with_fixed)
        return self.replaced(model=model, prior=self.prior.without_fixed())

    def by_channel(self) -> Iterator[tuple[Any, Array, Array]]:
        """Each channel's label, rows and places, sorted along the coordinates that vary in it."""
        count, members = self.data.shape[-1], defaultdict(list)
        for row, label in enumerate([None] * count if self.channels is None else self.channels):
            members[label].append(row)
        for label, rows in members.items():
            places = (
                np.arange(1.0, len(rows) + 1)[:, None]
                if self.sensors is None
                else self.sensors[rows]
            )
            varies = np.ptp(places, axis=0) > 0
            places = places[:, varies] if varies.any() else places[:, :1]
            order = np.lexsort(places.T)
            yield label, np.array(rows)[order], places[order]

    def loss_at(self, xi: ArrayLike) -> float:
        """The loss at the parameters `xi` (M,), by a full-order solve."""
        point = np.atleast_1d(real_array("xi", xi))
        if point.shape != (len(self.prior),):
            raise ValueError(f"xi must have shape ({len(self.prior)},), got {point.shape}")
        return float(self.losses(self.readings(point[None]), point[None])[0])

    def readings(self, points: Array) -> Array:
        """The model's readings, a flat row for each point, checked against the data's shape."""
        readings = np.asarray(unmasked(self.model.readings(points)), dtype=float)
        if readings.ndim < 2 or len(readings) != len(points):
            raise ValueError(
                f"the model must map {len(points)} points to readings of shape ({len(points)}, D), "
                f"got {readings.shape}"
            )
        if readings[0].size == 1 and not np.isfinite(readings).any():
            return np.repeat(readings.reshape(-1, 1), self.data.shape[-1], axis=1)
        self._check_shape(readings.shape[1:])
        return readings.reshape(len(points), -1)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape in (self.data.shape[-1:], self._shape):
            return
        count, advice = int(np.prod(shape)), ""
        if len(shape) > 1 or count == self.data.size:
            advice = (
                f". The readings have shape {shape}: give the data that shape too, or flatten "
                "both in the same order, with .ravel()"
            )
        raise ValueError(
            f"the model gives {count} readings, so data must have shape ({count},) or "
            f"(n, {count}); got {self._shape}{advice}"
        )

    def residuals(self, readings: Array) -> Array:
        """Data minus rows of readings, (n, observations, D)."""
        return np.atleast_2d(self.data) - readings.reshape(len(readings), -1, self.data.shape[-1])

    def losses(self, readings: Array, points: Array) -> Array:
        """Losses (n,) of the readings (n, D) predicted at `points`; inf where the model failed."""
        losses = np.full(len(readings), np.inf)
        usable = np.flatnonzero(np.isfinite(readings).all(axis=1))
        size = max(1, RESIDUALS_AT_ONCE // self.data.size)
        for start in range(0, len(usable), size):
            rows = usable[start : start + size]
            residuals = self.residuals(readings[rows])
            values = np.asarray(call_user_on_batch(self.loss, residuals, points[rows]))
            if values.shape != residuals.shape[:-1]:
                raise ValueError(
                    f"loss must map residuals of shape {residuals.shape} to shape "
                    f"{residuals.shape[:-1]}, got {values.shape}; reduce over axis=-1 only"
                )
            losses[rows] = values.sum(axis=1)
        return np.where(np.isfinite(losses), losses, np.inf)

    def slopes(self, readings: Array) -> Array:
        """Of a `ScaledLoss` by the readings (n, D)."""
        assert isinstance(self.loss, ScaledLoss)
        return -self.loss.slopes(self.residuals(readings)).sum(axis=1)

    def batches(self, count: int) -> list[slice]:
        """Runs of `count` points whose readings fit into memory together."""
        size = max(1, READINGS_AT_ONCE // self.data.shape[-1])
        return [slice(start, start + size) for start in range(0, max(count, 1), size)]

    def scaled(self, readings: Array) -> Array:
        """Differences of readings as the loss weighs them."""
        if not isinstance(self.loss, ScaledLoss):
            return readings
        return self.loss.scaled(readings.reshape(-1, self.data.shape[-1])).reshape(readings.shape)

    def on_span(self, vectors: Array) -> Callable[[Array, Array], Array]:
        """`losses` for readings given by their coordinates (n, k) in the vectors (k, D).

        A sum of squares then costs the same for any number of readings.
        """
        regular = vectors.shape[1] == self.data.shape[-1] and np.isfinite(vectors).all()
        if not (regular and getattr(self.loss, "quadratic", False)):

            def expanded(coordinates: Array, points: Array) -> Array:
                with np.errstate(all="ignore"):
                    parts = self.batches(len(points))
                    return np.hstack(
                        [self.losses(coordinates[p] @ vectors, points[p]) for p in parts]
                    )

            return expanded
        data = np.atleast_2d(self.data)
        root = np.transpose(
            np.linalg.qr(self.scaled(np.vstack([vectors, data.mean(axis=0)])).T, "r")
        )
        scatter = self.loss(data - data.mean(axis=0)).sum()

        def projected(coordinates: Array, points: Array) -> Array:
            with np.errstate(all="ignore"):
                misfits = coordinates @ root[:-1] - root[-1]
                losses = len(data) * np.einsum("nk,nk->n", misfits, misfits) + scatter
            return np.where(np.isfinite(losses), losses, np.inf)

        return projected


def as_locations(sensors: ArrayLike) -> Array:
    locations = real_array("sensors", sensors)
    if locations.ndim not in (1, 2) or locations.size == 0:
        raise ValueError(f"sensors must have shape (D,) or (D, dimension), got {locations.shape}")
    return locations.reshape(len(locations), -1)


def _labels(channels: ArrayLike) -> Array:
    labels = np.array(channels, dtype=object).ravel()
    if np.ndim(channels) == 0 or not all(isinstance(x, Hashable) and x == x for x in labels):
        raise ValueError("channels must hold a label, such as a name, for each reading")
    return labels


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a gibbspde.Problem, got {type(problem).__name__}")
