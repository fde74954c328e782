"""The noise's scale in each channel and its correlation, from the residuals of a linearised model."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial import KDTree
from scipy.special import betainc, ndtr

from gibbspde.analysis.correlations import Group, Guess, Walker, squares
from gibbspde.analysis.linearised import Linearised
from gibbspde.analysis.residuals import clipped
from gibbspde.problem import Problem
from gibbspde.problem.whitening import Channel, Correlation, whiten
from gibbspde.tools.arrays import Array

FEWEST, FEWEST_FOR_OWN_CORRELATION, MOST_SCATTERED = 5, 50, 2000
SWEEPS, BURN_IN = 360, 60
# The chance, over all channels, of seeing a trend or a shared error that is not there.
FALSE_ALARM = 0.006


@dataclass(frozen=True)
class Noise:
    """Noise = root @ white, channel by channel, that left the `residuals` (observations, D)."""

    channels: list[Channel]
    residuals: Array
    trend: bool = False  # a smooth error was found too, which no noise explains

    def whiten(self, rows: Array) -> Array:
        return whiten(self.channels, rows)

    def on_white(self, sums: Array) -> Array:
        """Weighted sums of the noise (k, observations, D), as sums of the white noise behind it."""
        rows = np.array(sums).reshape(-1, sums.shape[-1])
        for c in self.channels:
            rows[:, c.rows] = c.correlation.times_root(rows[:, c.rows]) * c.sd
        return rows.reshape(sums.shape)

    @cached_property
    def white(self) -> Array:
        return self.whiten(self.residuals)

    def covariance(self, sums: Array) -> Array:
        """Of weighted sums of the white noise, in which channels may err together."""
        first, second, correlations = self._shared
        axes = (1, 2), (1, 2)
        shared = np.tensordot(sums[..., first] * correlations, sums[..., second], axes)
        return np.tensordot(sums, sums, axes) + shared + shared.T

    @property
    def redundancy(self) -> float:
        """How many channels show one and the same wiggle of the noise."""
        return 1 + 2 * float(np.sum(self._shared[2] ** 2)) / self.residuals.shape[1]

    @cached_property
    def _shared(self) -> tuple[Array, Array, Array]:
        """Pairs of readings at one place whose channels' white noise correlates, and how much."""
        keys = [_keys(channel.correlation.places) for channel in self.channels]
        pairs = list(combinations(range(len(keys)), 2))
        white = clipped(self.white)
        found = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for i, j in pairs:
            if keys[i].dtype != keys[j].dtype:
                continue
            _, here, there = np.intersect1d(keys[i], keys[j], return_indices=True)
            first, second = self.channels[i].rows[here], self.channels[j].rows[there]
            x, y = white[:, first].ravel(), white[:, second].ravel()
            r = x @ y / np.sqrt((x @ x) * (y @ y))
            # Between independent channels 1 − r² has a beta distribution.
            if betainc((len(x) - 1) / 2, 0.5, max(1 - r * r, 0)) < FALSE_ALARM / len(pairs):
                found.append((first, second, np.full(len(first), r)))
        first, second, correlations = map(np.concatenate, zip(*found, strict=True))
        return first, second, correlations


def _keys(places: Array) -> Array:
    """A row as one value that can be compared."""
    return np.ascontiguousarray(places).view(f"V{8 * places.shape[1]}").ravel()


class NoiseFit:
    """The best correlation of each kind for each channel; short channels share one."""

    def __init__(self, channels: list[Channel], fit: Linearised) -> None:
        members: dict[Any, list[Channel]] = {}
        for k, c in enumerate(channels):
            alone = len(c.rows) * len(fit.residuals) >= FEWEST_FOR_OWN_CORRELATION
            members.setdefault(k if alone else -c.correlation.places.shape[1], []).append(c)
        self.fit, self.groups = fit, [Group(alike, fit) for alike in members.values()]
        self.counts = np.hstack([group.counts for group in self.groups])
        self.shift = self._restricted([g.guess(0, np.zeros(g.size)) for g in self.groups])[1]
        self.optima = [group.optima(self.shift) for group in self.groups]

    def credible(self) -> Noise:
        """The likeliest noise that is no trend, and whether a trend is far likelier still."""
        guesses, gain, shift = [], 0.0, self.shift
        for group, optima in zip(self.groups, self.optima, strict=True):
            best = guess = group.best(optima, shift)
            if group.is_trend(best):
                guess = group.best(group.optima(shift, trends=False), shift)
            if best.kind:
                best = group.best([best, *group.about_trends(shift)], shift)
            # Noise imitates a trend less easily in a field: its gains are half those in a series.
            gain += (group.score(best, shift) - group.score(guess, shift)) * min(
                len(group.units), 2
            )
            guesses.append(guess)
        noise = self._noise(guesses)[0]
        # A likelihood ratio test, in which about every other group gains nothing.
        needed = stats.chi2.isf(FALSE_ALARM, (len(self.groups) + 1) / 2) / 2
        return replace(noise, trend=bool(gain / noise.redundancy > needed))

    def likeliest(self, level: float, rng: np.random.Generator) -> tuple[Noise, Array, float]:
        """The noise to whiten by, the shift of the parameters that it asks for, and the factor by
        which `level` intervals must widen because it is uncertain, or shared between channels."""
        guesses, draws = self._sample(rng)
        noise, shift, covariance = self._noise(guesses)
        student = stats.t.isf((1 - level) / 2, self.counts.sum() - len(shift))
        uncertain = _half_width(draws, shift, np.sqrt(covariance.diagonal()), level) / student
        slopes = noise.whiten(self.fit.slopes)
        with_shared = covariance @ (noise.covariance(slopes) + np.eye(len(shift))) @ covariance
        shared = np.sqrt(max(1, (with_shared.diagonal() / covariance.diagonal()).max()))
        return noise, shift, uncertain * shared

    def _sample(self, rng: np.random.Generator) -> tuple[list[Guess], Array]:
        """Draw the correlations, the scales and the parameters in turn, which integrates the fit's
        own freedom out. Returns the likeliest guesses, and the shift's mean and sd in each draw."""
        centre = shift = self.shift
        walkers = [Walker(g, o, centre) for g, o in zip(self.groups, self.optima, strict=True)]
        draws = []
        for sweep in range(SWEEPS):
            for walker in walkers:
                walker.move(shift, rng, adapt=sweep < 2 * BURN_IN)
            products = np.vstack([walker.present.products for walker in walkers])
            variances = squares(products, shift) / rng.chisquare(self.counts)
            mean, covariance = _shift_given(products, variances)
            shift = rng.multivariate_normal(mean, covariance, check_valid="ignore", method="eigh")
            if sweep < BURN_IN:
                centre = 0.9 * centre + 0.1 * mean
                continue
            draws.append([mean, np.sqrt(covariance.diagonal())])
            for walker in walkers:
                walker.note(centre)
        return [walker.likeliest() for walker in walkers], np.array(draws)

    def _restricted(self, guesses: list[Guess]) -> tuple[Array, Array, Array]:
        """The channels' variances by restricted likelihood, and the shift's mean and covariance."""
        products = np.vstack([guess.products for guess in guesses])
        variances = squares(products, np.zeros(len(self.fit.centre))) / self.counts
        for _ in range(40):
            shift, covariance = _shift_given(products, variances)
            leverage = np.tensordot(products[:, 1:, 1:], covariance) / variances
            variances = squares(products, shift) / np.maximum(self.counts - leverage, 0.5)
        return variances, *_shift_given(products, variances)

    def _noise(self, guesses: list[Guess]) -> tuple[Noise, Array, Array]:
        variances, shift, covariance = self._restricted(guesses)
        channels = [channel for group in self.groups for channel in group.channels]
        correlations = [correlation for guess in guesses for correlation in guess.correlations]
        fitted = [
            replace(channel, sd=float(sd), correlation=correlation)
            for channel, sd, correlation in zip(channels, variances**0.5, correlations, strict=True)
        ]
        return Noise(fitted, self.fit.after(shift)), shift, covariance

    def unwhitened(self) -> tuple[Noise, Array]:
        """Scales that only even out the channels' units, and the shift that they ask for.

        They follow the steps between neighbours. Scales that followed the misfit would end up
        trusting whichever few channels the parameters can match exactly.
        """
        channels = [channel for group in self.groups for channel in group.channels]
        products = np.vstack([optima[0].products for optima in self.optima])
        residuals = self.fit.after(self.shift)
        misfits = squares(products, self.shift) / self.counts
        steps = np.array([np.mean(np.diff(residuals[:, c.rows].ravel()) ** 2) for c in channels])
        variances = np.maximum(steps, 1e-6 * misfits)
        for _ in range(2):
            shift = _shift_given(products, variances)[0]
            variances *= (squares(products, shift) / variances).sum() / (
                self.counts.sum() - len(shift)
            )
        even = [replace(c, sd=float(sd)) for c, sd in zip(channels, variances**0.5, strict=True)]
        return Noise(even, self.fit.after(shift)), shift


def _shift_given(products: Array, variances: Array) -> tuple[Array, Array]:
    """The mean and covariance of the shift of the parameters, under a standard normal prior."""
    total = np.tensordot(1 / variances, products, 1)
    values, axes = np.linalg.eigh(total[1:, 1:])
    covariance = axes / (1 + np.abs(values)) @ axes.T
    return covariance @ total[0, 1:], covariance


def _half_width(draws: Array, centre: Array, sds: Array, level: float) -> float:
    """How many `sds` around the centre hold `level` of a mixture of Gaussians (n, 2, M), on
    average over the parameters that the data inform."""
    offsets, widths = (draws[:, 0] - centre) / sds, draws[:, 1] / sds
    trials = np.geomspace(1, 300, 120)[:, None, None]
    held = (ndtr((trials - offsets) / widths) - ndtr((-trials - offsets) / widths)).mean(axis=1)
    logs = [np.interp(level, column, np.log(trials.ravel())) for column in held.T]
    return float(np.exp(np.average(logs, weights=1.001 - np.minimum(sds, 1))))


def plain_channels(problem: Problem) -> list[Channel]:
    """Independent noise, as large as each channel's readings vary."""
    channels, data = [], np.atleast_2d(problem.scaled(problem.data))
    for label, rows, places in problem.by_channel():
        if len(rows) * len(data) < FEWEST:
            raise ValueError(
                f"the channel {label!r} has {len(rows) * len(data)} readings, and its noise takes "
                f"{FEWEST} to fit; give readings of one kind the same label"
            )
        if places.shape[1] > 1 and len(rows) > MOST_SCATTERED:
            raise ValueError(
                f"a correlation in several coordinates can be fitted to {MOST_SCATTERED} readings "
                f"a channel, not {len(rows)}; make each sensor's series a channel of its own"
            )
        size = data[:, rows].std() + 1e-3 * np.abs(data[:, rows]).mean()
        channels.append(Channel(label, rows, float(size or 1), Correlation(places)))
    return channels


def without_spikes(residuals: Array, channels: list[Channel]) -> Array:
    """Isolated outliers would pass for independent noise, and hide the others' correlation."""
    cleaned = residuals.copy()
    for channel in channels:
        places, part = channel.correlation.places, residuals[:, channel.rows]
        places = places / np.ptp(places, axis=0) if np.ptp(places) else places
        near = KDTree(places).query(places, range(1, min(len(places), 5) + 1))[1]
        local = np.median(part[:, near], axis=2)
        typical = np.quantile(np.abs(part - local), 0.75)
        cleaned[:, channel.rows] = np.where(np.abs(part - local) > 4 * typical, local, part)
    return cleaned
