"""The correlations that a group of channels may have, and how well each explains their residuals."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree
from scipy.special import ndtr

from gibbspde.analysis.linearised import Linearised
from gibbspde.problem.whitening import KINDS, Channel, Correlation, is_series
from gibbspde.tools.arrays import Array

ODDS_OF_INDEPENDENCE = 3.0
# Smooth noise must forget itself this often where the parameters are measured, which is four times
# a quarter; otherwise it is a trend.
PATCHES = 16
# Fewer will do if under this share is independent: a model's error has the instruments' on top.
PURE, PATCHES_IN_A_PURE_SERIES, PATCHES_IN_A_PURE_FIELD = 0.03, 8, 4
TELLING_PLACES = 32
# A trend beneath correlated noise: its degree, and the sizes tried, in sds of that noise.
DEGREE, TREND_SIZES = 8, (3, 10, 30, 100)
DRIFT_DEGREE, DRIFTING = 3, 2  # how many directions of the parameters may drift


@dataclass(frozen=True)
class Guess:
    """A correlation for a group of channels, with the inner products of what it whitens."""

    kind: int
    normals: Array  # standard normal under their prior
    correlations: list[Correlation]
    products: Array  # (channels, 1 + M, 1 + M), of the residuals and the slopes
    log_prior: float  # with the determinants


def squares(products: Array, shift: Array) -> Array:
    """Each channel's sum of squares after a shift of the parameters; at least its round-off."""
    mix = np.append(1, -shift)
    return np.maximum(products @ mix @ mix, 1e-15 * products[:, 0, 0])


class Group:
    """Channels that share one correlation."""

    def __init__(self, channels: list[Channel], fit: Linearised) -> None:
        self.channels, self.places = channels, [c.correlation.places for c in channels]
        columns = np.concatenate([fit.residuals[None], fit.slopes])
        self.columns = [columns[..., c.rows] for c in channels]
        self.counts = np.array([part[0].size for part in self.columns])
        extents = np.max([np.ptp(places, axis=0) for places in self.places], axis=0)
        self.units = np.where(extents > 0, extents, 1)
        distinct = [np.unique(places / self.units, axis=0) for places in self.places]
        nearest = np.hstack([KDTree(x).query(x, 2)[0][:, 1] for x in distinct])
        self.spacing = min(float(np.median(nearest)), 1)
        kinds = len(KINDS) - any(map(is_series, self.places)) if extents.any() else 1
        self.odds = np.append(ODDS_OF_INDEPENDENCE * max(1, kinds - 1), np.ones(kinds - 1))
        self.size = 2 + len(extents) * (len(extents) > 1)
        self.telling = list(map(_telling_places, self.places, self.columns))

    def guess(self, kind: int, normals: Array) -> Guess:
        """Lengths are log-uniform from under the spacing to the extent; most nuggets are small."""
        length = (self.spacing / 2) ** ndtr(normals[0]) / max(1, kind) * self.units
        length = length * np.exp(0.7 * normals[2:]) if self.size > 2 else length
        nugget = 0.9 * ndtr(normals[1]) ** 4 + 1e-8
        correlations = [Correlation(places, kind, length, nugget) for places in self.places]
        products, log_prior = [], np.log(self.odds[kind]) - normals @ normals / 2
        for correlation, part in zip(correlations, self.columns, strict=True):
            white = correlation.whiten(part.reshape(-1, part.shape[-1])).reshape(len(part), -1)
            products.append(white @ white.T)
            log_prior -= part.shape[1] * correlation.log_determinant / 2
        return Guess(kind, normals, correlations, np.array(products), log_prior)

    def score(self, guess: Guess, shift: Array) -> float:
        """The log posterior, with the scales integrated out."""
        score = guess.log_prior - self.counts @ np.log(squares(guess.products, shift)) / 2
        return float(score) if np.isfinite(score) else -np.inf

    def is_trend(self, guess: Guess) -> bool:
        """Whether the correlated share is smooth, and too slow to average out within a part.

        A model's error looks like that. Noise that is rough from one reading to the next does
        not, however long it remembers.
        """
        if guess.kind == 0:
            return False
        correlation = guess.correlations[0]
        step = self.spacing * np.max(self.units / correlation.lengths)
        roughness = 1 - correlation.nugget - correlation.at(np.array(step))
        smooth = guess.kind > 1 or roughness < correlation.nugget
        mean = np.mean([correlation.among(places).mean() for places in self.telling])
        fewest = PATCHES
        if correlation.nugget < PURE:
            fewest = PATCHES_IN_A_PURE_SERIES if len(self.units) == 1 else PATCHES_IN_A_PURE_FIELD
        return bool(smooth and (1 - correlation.nugget) / mean < fewest)

    def optima(self, shift: Array, trends: bool = True) -> list[Guess]:
        """The best guess of each kind."""

        def allowed(kind: int, normals: Array) -> Guess:
            guess = self.guess(kind, normals)
            return (
                guess if trends or not self.is_trend(guess) else replace(guess, log_prior=-np.inf)
            )

        correlated = (partial(allowed, kind) for kind in range(1, len(self.odds)))
        return [self.guess(0, np.zeros(self.size)), *(self._optimum(g, shift) for g in correlated)]

    def about_trends(self, shift: Array) -> list[Guess]:
        """For series, the best guesses of rough noise about a curve, and about drifting parameters.

        One kernel shows neither a trend beneath correlated noise, nor one that follows the signal.
        """
        families = (_curves, _drifts) if len(self.units) == 1 else ()
        return [self._about(shapes, shift) for shapes in families]

    def _about(self, shapes: Callable[[Array, Array], Array], shift: Array) -> Guess:
        extended, kept = copy(self), len(self.columns[0])
        extended.columns = []
        for places, columns in zip(self.places, self.columns, strict=True):
            along = np.interp(places[:, 0], places[[0, -1], 0], [-1, 1])
            added = shapes(along, columns)[:, None].repeat(columns.shape[1], axis=1)
            extended.columns.append(np.vstack([columns, added]))

        def guess(normals: Array) -> Guess:
            whole = extended.guess(1, normals)
            own, cross = whole.products[:, :kept, :kept], whole.products[:, kept:, :kept]
            options = []
            for size in TREND_SIZES:  # the shapes' coefficients are integrated out
                inner = np.eye(cross.shape[1]) + size**2 * whole.products[:, kept:, kept:]
                products = own - size**2 * cross.mT @ np.linalg.solve(inner, cross)
                log_prior = whole.log_prior - np.linalg.slogdet(inner)[1].sum() / 2
                options.append(replace(whole, products=products, log_prior=log_prior))
            return self.best(options, shift)

        return self._optimum(guess, shift)

    def best(self, guesses: list[Guess], shift: Array) -> Guess:
        return max(guesses, key=lambda guess: self.score(guess, shift))

    def _optimum(self, guess: Callable[[Array], Guess], shift: Array) -> Guess:
        def cost(normals: Array) -> float:
            return -self.score(guess(normals), shift)

        starts = [np.pad([a, b], (0, self.size - 2)) for a in (-1, 0, 1.0) for b in (-1, 1.0)]
        simplex = min(starts, key=cost) + 0.5 * np.eye(self.size + 1, self.size, -1)
        options = {"initial_simplex": simplex, "fatol": 0.1, "xatol": 1, "maxfev": 30 * self.size}
        return guess(optimize.minimize(cost, simplex[0], method="Nelder-Mead", options=options).x)


def _polynomials(along: Array, degree: int) -> Array:
    """Legendre's on [−1, 1], smaller the more they wiggle."""
    return np.polynomial.legendre.legvander(along, degree).T / np.arange(1, degree + 2)[:, None]


def _curves(along: Array, columns: Array) -> Array:
    steps = along > np.quantile(along, [[0.25], [0.5], [0.75]])
    return np.vstack([_polynomials(along, DEGREE), steps / 4])


def _drifts(along: Array, columns: Array) -> Array:
    axes = np.linalg.svd(columns[1:].mean(axis=1), full_matrices=False)[2]
    slopes = axes[:DRIFTING] * np.sqrt(len(along))
    return np.vstack(slopes[:, None] * _polynomials(along, DRIFT_DEGREE))


def _telling_places(places: Array, columns: Array) -> Array:
    """Some of a channel's places, spaced evenly by what they tell about the parameters."""
    _, sizes, axes = np.linalg.svd(columns[1:].mean(axis=1), full_matrices=False)
    # Slopes are by the prior's sds, so those that are smaller than the residuals tell little.
    leverages = np.cumsum(np.minimum(sizes, columns[0].std()) ** 2 @ axes**2)
    levels = (np.arange(TELLING_PLACES) + 0.5) / TELLING_PLACES
    return places[np.searchsorted(leverages, levels * leverages[-1])]


class Walker:
    """A Metropolis chain over one group's correlation, which also jumps between the kinds."""

    def __init__(self, group: Group, optima: list[Guess], shift: Array) -> None:
        self.group, self.optima, self.present = group, optima, group.best(optima, shift)
        self.step, self.visits = 3 / np.sqrt(group.counts.sum()), np.zeros(len(optima))
        self.best: dict[int, tuple[float, Guess]] = {}

    def move(self, shift: Array, rng: np.random.Generator, adapt: bool) -> None:
        group, old = self.group, self.present
        kind = int(rng.integers(len(self.optima))) if rng.random() < 0.5 else old.kind
        step = self.step * np.exp(rng.normal(0, 0.7)) if old.kind else 1.5
        normals = old.normals + self.optima[kind].normals - self.optima[old.kind].normals
        normals = normals + (kind == old.kind) * step * rng.standard_normal(group.size)
        if kind == 0:
            log_prior = self.optima[0].log_prior - normals @ normals / 2
            new = replace(self.optima[0], normals=normals, log_prior=log_prior)
        else:
            new = group.guess(kind, normals)
        moved = -rng.exponential() < group.score(new, shift) - group.score(old, shift)
        self.present = new if moved else old
        if adapt and kind == old.kind > 0:
            self.step *= np.exp(0.3 * (moved - 0.35))

    def note(self, shift: Array) -> None:
        kind, score = self.present.kind, self.group.score(self.present, shift)
        self.visits[kind] += 1
        if score > self.best.get(kind, (-np.inf,))[0]:
            self.best[kind] = score, self.present

    def likeliest(self) -> Guess:
        correlated = self.visits[0] < self.visits.sum() / 2
        return self.best[1 + int(self.visits[1:].argmax()) if correlated else 0][1]
