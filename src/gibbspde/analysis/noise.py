"""The noise's scale in each channel and its correlation, from the residuals of a linearised model.

A short Gibbs sampler draws the parameters, the scales and the correlations in turn, so the fit's
own freedom is integrated out, as in restricted likelihood. The most likely correlation whitens the
residuals; the spread of all the others says how much wider the intervals must be.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.spatial import KDTree
from scipy.special import ndtr

from gibbspde.analysis.residuals import robust_sd
from gibbspde.losses import ScaledLoss
from gibbspde.problem import Problem
from gibbspde.problem.whitening import KINDS, Channel, Correlation, Whitened, is_series
from gibbspde.tools.arrays import Array

FEWEST, FEWEST_FOR_OWN_CORRELATION, MOST_SCATTERED = 5, 50, 2000
SWEEPS, BURN_IN = 360, 60
ODDS_OF_INDEPENDENCE = 3.0


@dataclass(frozen=True)
class Linearised:
    """Residuals (observations, D), and the readings' slopes (M, 1 or observations, D) by
    parameters in units of the prior's sd."""

    residuals: Array
    slopes: Array

    def after(self, shift: Array) -> Array:
        return self.residuals - np.tensordot(shift, self.slopes, 1)


@dataclass(frozen=True)
class Guess:
    """A correlation for a group of channels, with the inner products of what it whitens."""

    kind: int
    normals: Array  # standard normal under their prior
    correlations: list[Correlation]
    products: Array  # (channels, 1 + M, 1 + M), of the residuals and the slopes
    log_prior: float  # with the determinants


class Group:
    """Channels that share one correlation."""

    def __init__(self, channels: list[Channel], columns: Array) -> None:
        self.channels, self.places = channels, [c.correlation.places for c in channels]
        self.columns = [columns[..., c.rows] for c in channels]
        self.counts = np.array([part[0].size for part in self.columns])
        self.extents = np.max([np.ptp(places, axis=0) for places in self.places], axis=0)
        units = np.where(self.extents > 0, self.extents, 1)
        distinct = [np.unique(places / units, axis=0) for places in self.places]
        nearest = np.hstack([KDTree(x).query(x, 2)[0][:, 1] for x in distinct])
        self.spacing, self.units = min(float(np.median(nearest)), 1), units
        kinds = len(KINDS) - any(map(is_series, self.places)) if self.extents.any() else 1
        self.odds = np.append(ODDS_OF_INDEPENDENCE * max(1, kinds - 1), np.ones(kinds - 1))
        self.size = 2 + len(units) * (len(units) > 1)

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
        score = guess.log_prior - self.counts @ np.log(_squares(guess.products, shift)) / 2
        return float(score) if np.isfinite(score) else -np.inf

    def optimum(self, kind: int, shift: Array) -> Guess:
        def cost(normals: Array) -> float:
            return min(-self.score(self.guess(kind, normals), shift), 1e300)

        if kind == 0:
            return self.guess(0, np.zeros(self.size))
        starts = [np.pad([a, b], (0, self.size - 2)) for a in (-1, 0, 1.0) for b in (-1, 1.0)]
        simplex = min(starts, key=cost) + 0.5 * np.eye(self.size + 1, self.size, -1)
        options = {"initial_simplex": simplex, "fatol": 0.1, "xatol": 1, "maxfev": 30 * self.size}
        found = optimize.minimize(cost, simplex[0], method="Nelder-Mead", options=options)
        return self.guess(kind, found.x)


class Walker:
    """A Metropolis chain over one group's correlation."""

    def __init__(self, group: Group, shift: Array) -> None:
        optima = [group.optimum(kind, shift) for kind in range(len(group.odds))]
        self.group, self.independent, self.anchors = group, optima[0], [o.normals for o in optima]
        self.present = max(optima, key=lambda guess: group.score(guess, shift))
        self.step, self.visits = 3 / np.sqrt(group.counts.sum()), np.zeros(len(optima))
        self.best: dict[int, tuple[float, Guess]] = {}

    def move(self, shift: Array, rng: np.random.Generator, adapt: bool) -> None:
        group, old = self.group, self.present
        kind = int(rng.integers(len(self.anchors))) if rng.random() < 0.5 else old.kind
        step = self.step * np.exp(rng.normal(0, 0.7)) if old.kind else 1.5
        normals = old.normals + self.anchors[kind] - self.anchors[old.kind]
        normals = normals + (kind == old.kind) * step * rng.standard_normal(group.size)
        if kind == 0:
            log_prior = self.independent.log_prior - normals @ normals / 2
            new = replace(self.independent, normals=normals, log_prior=log_prior)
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


def _squares(products: Array, shift: Array) -> Array:
    mix = np.append(1, -shift)
    return np.maximum(products @ mix @ mix, 1e-15 * products[:, 0, 0] + 1e-300)


def _given(products: Array, variances: Array) -> tuple[Array, Array]:
    """The mean and covariance of the shift of the parameters."""
    total = np.tensordot(1 / variances, products, 1)
    values, axes = np.linalg.eigh(total[1:, 1:])
    covariance = axes / (1 + np.abs(values)) @ axes.T
    return covariance @ total[0, 1:], covariance


def _restricted(products: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The channels' variances by restricted likelihood, and the shift's mean and covariance."""
    variances = products[:, 0, 0] / counts + 1e-300
    for _ in range(40):
        shift, covariance = _given(products, variances)
        leverage = np.tensordot(products[:, 1:, 1:], covariance) / variances
        variances = _squares(products, shift) / np.maximum(counts - leverage, 0.5)
    return variances, *_given(products, variances)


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


def _without_spikes(residuals: Array, channels: list[Channel]) -> Array:
    """Isolated outliers would pass for independent noise, and hide the others' correlation."""
    cleaned = residuals.copy()
    for channel in channels:
        places, part = channel.correlation.places, residuals[:, channel.rows]
        places = places / np.maximum(np.ptp(places, axis=0), 1e-300)
        near = KDTree(places).query(places, range(1, min(len(places), 5) + 1))[1]
        local = np.median(part[:, near], axis=2)
        typical = np.quantile(np.abs(part - local), 0.75)
        cleaned[:, channel.rows] = np.where(np.abs(part - local) > 4 * typical, local, part)
    return cleaned


def fit_noise(
    base: ScaledLoss, channels: list[Channel], fit: Linearised, level: float, rng: Any
) -> tuple[Whitened, Array, float]:
    """The whitening loss, the shift of the parameters that it asks for, and the factor by which
    `level` intervals must widen because it is uncertain."""
    residuals = base.scaled(fit.residuals)
    residuals = residuals if base.quadratic else _without_spikes(residuals, channels)
    columns = np.array(np.broadcast_arrays(residuals, *base.scaled(fit.slopes)))
    members: dict[Any, list[Channel]] = {}
    for k, channel in enumerate(channels):
        alone = len(channel.rows) * len(residuals) >= FEWEST_FOR_OWN_CORRELATION
        members.setdefault(k if alone else -channel.correlation.places.shape[1], []).append(channel)
    groups = [Group(alike, columns) for alike in members.values()]
    counts = np.hstack([group.counts for group in groups])
    with np.errstate(all="ignore"):
        centre = _restricted(np.vstack([g.optimum(0, counts).products for g in groups]), counts)[1]
        walkers, shift, draws = [Walker(group, centre) for group in groups], centre, []
        for sweep in range(SWEEPS):
            for walker in walkers:
                walker.move(shift, rng, adapt=sweep < 2 * BURN_IN)
            products = np.vstack([walker.present.products for walker in walkers])
            mean, covariance = _given(products, _squares(products, shift) / rng.chisquare(counts))
            shift = rng.multivariate_normal(mean, covariance, check_valid="ignore", method="eigh")
            if sweep < BURN_IN:
                centre = 0.9 * centre + 0.1 * mean
            else:
                draws.append([mean, np.sqrt(covariance.diagonal())])
                for walker in walkers:
                    walker.note(centre)
    chosen = [walker.likeliest() for walker in walkers]
    variances, shift, covariance = _restricted(np.vstack([g.products for g in chosen]), counts)
    fitted = [
        replace(channel, correlation=correlation)
        for group, guess in zip(groups, chosen, strict=True)
        for channel, correlation in zip(group.channels, guess.correlations, strict=True)
    ]
    fitted = [replace(c, sd=float(sd)) for c, sd in zip(fitted, np.sqrt(variances), strict=True)]
    # A threshold in the loss stays as many standard deviations as it was.
    left = base.scaled(fit.after(shift))
    unit = float(np.median([robust_sd(left[:, channel.rows]) for channel in channels]))
    student = stats.t.isf((1 - level) / 2, counts.sum() - len(shift))
    widening = _widening(np.array(draws), shift, np.sqrt(covariance.diagonal()), level) / student
    loss = Whitened(base, fitted, unit)
    return loss, shift, widening * _shared_noise(loss, fit, shift)


def _widening(draws: Array, centre: Array, sds: Array, level: float) -> float:
    """How many `sds` around the centre hold `level` of a mixture of Gaussians (n, 2, M), on
    average over the parameters that the data inform."""
    offsets, widths = (draws[:, 0] - centre) / sds, draws[:, 1] / sds
    trials = np.geomspace(1, 300, 120)[:, None, None]
    held = (ndtr((trials - offsets) / widths) - ndtr((-trials - offsets) / widths)).mean(axis=1)
    logs = [np.interp(level, column, np.log(trials.ravel())) for column in held.T]
    return float(np.exp(np.average(logs, weights=1.001 - np.minimum(sds, 1))))


def _shared_noise(loss: Whitened, fit: Linearised, shift: Array) -> float:
    """The most that any parameter's sd grows because channels err together at the same place."""
    white, slopes = loss.scaled(fit.after(shift)) / loss.unit, loss.scaled(fit.slopes) / loss.unit
    slopes = np.broadcast_to(slopes, (len(slopes), *white.shape))
    own = np.tensordot(slopes, slopes, ((1, 2), (1, 2))) + np.eye(len(slopes))
    keys = [_keys(channel.correlation.places) for channel in loss.channels]
    pairs, shared = np.transpose(np.triu_indices(len(keys), 1)), np.zeros_like(own)
    for i, j in pairs:
        if keys[i].dtype != keys[j].dtype:
            continue
        found = np.intersect1d(keys[i], keys[j], return_indices=True)[1:]
        first, second = loss.channels[i].rows[found[0]], loss.channels[j].rows[found[1]]
        terms = white[:, first] * white[:, second]
        if abs(terms.sum()) > stats.norm.isf(0.005 / len(pairs)) * np.linalg.norm(terms):
            both = np.tensordot(slopes[..., first], slopes[..., second], ((1, 2), (1, 2)))
            shared += terms.mean() * (both + both.T)
    covariance = np.linalg.inv(own)
    growth = (covariance @ shared @ covariance).diagonal() / covariance.diagonal()
    return float(np.sqrt(1 + max(0, growth.max())))


def _keys(places: Array) -> Array:
    """A row as one value that can be compared."""
    return np.ascontiguousarray(places).view(f"V{8 * places.shape[1]}").ravel()
