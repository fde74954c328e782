"""What `noise="fitted"` makes of a fit: the loss and the weight to sample with."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from gibbspde.analysis.linearised import Linearised
from gibbspde.analysis.matching import Match
from gibbspde.analysis.noise import Noise, NoiseFit, without_spikes
from gibbspde.analysis.parts import Comparison, Parts
from gibbspde.analysis.residuals import clipped, penalty_slopes, robust_sd
from gibbspde.analysis.splits import Split
from gibbspde.losses import ScaledLoss
from gibbspde.problem import Problem
from gibbspde.problem.whitening import Channel, Correlation, Sharpened, Whitened
from gibbspde.tools.arrays import Array

# The share of the noise's variance by which residuals may differ from those foreseen.
SURPRISE = 0.02
# A misfit that falls to this share shows that the earlier fit was poor.
IMPROVED = 0.7


@dataclass(frozen=True)
class Account:
    loss: Whitened
    match: Match
    widening: float  # of the intervals, which the match already allows for
    parts: Parts

    def foresaw(self, fit: Linearised) -> bool:
        """Whether a whitened run left the residuals that the linearised model promised."""
        surprise = self.loss.scaled(fit.residuals - self.match.residuals) / self.loss.unit
        allowed = len(fit.centre) * self.widening**2 + SURPRISE * surprise.size
        return self.parts.agree and bool(np.sum(surprise**2) < allowed)

    def stands_beside(self, later: "Account") -> bool:
        """Whether a disagreement is the model's, and not that of a fit that has since improved."""
        pairs = zip(self.loss.channels, later.loss.channels, strict=True)
        improved = stats.gmean([new.sd / old.sd for old, new in pairs]) < IMPROVED
        return not (self.parts.agree or later.parts.agree or improved)


def parts_if_independent(
    problem: Problem, loss: ScaledLoss, fit: Linearised, splits: list[Split], level: float
) -> Parts:
    """The comparison of the parts if the noise is independent, and alike after the loss's scale."""
    fit = fit.through(loss.scaled)
    residuals = fit.residuals if loss.quadratic else clipped(fit.residuals)
    sd = np.sqrt((residuals**2).sum() / (residuals.size - len(fit.centre)))
    fit = replace(fit, residuals=residuals).through(lambda rows: rows / sd)
    rows = np.arange(residuals.shape[1])
    noise = Noise([Channel(None, rows, 1.0, Correlation(rows[:, None]))], fit.residuals)
    with np.errstate(all="ignore"):
        return Comparison(fit, noise, splits, level).parts(problem.prior)


def account_for(
    problem: Problem, fit: Linearised, splits: list[Split], level: float, rng: np.random.Generator
) -> Account:
    """Whiten the noise if the parts of the data agree; otherwise widen the intervals for them.

    The problem's loss is a `Whitened` one that only evens out the channels' units.
    """
    assert isinstance(problem.loss, Whitened)
    base, channels = problem.loss.base, problem.loss.channels
    dither = _round_off(problem.data, fit.residuals.shape)
    scaled = replace(fit, residuals=fit.residuals + dither).through(base.scaled)
    if not base.quadratic:
        scaled = replace(scaled, residuals=without_spikes(scaled.residuals, channels))
    with np.errstate(all="ignore"):
        noise_fit = NoiseFit(channels, scaled)
        misfit, shift = noise_fit.unwhitened()
        comparison = _compare(scaled, misfit, noise_fit.credible(), splits, level, base.quadratic)
        parts = comparison.parts(problem.prior)
        noise, widening = misfit, 1.0
        if comparison.agree:
            noise, shift, widening = noise_fit.likeliest(level, rng)
    residuals = fit.after(shift)
    # A threshold in the loss stays as many standard deviations as it was.
    unit = np.median([robust_sd(base.scaled(residuals + dither)[:, c.rows]) for c in channels])
    loss = Whitened(base, noise.channels, float(unit))
    match = Match.of(problem.replaced(loss=loss), residuals + dither, base.penalty)
    match = replace(match, residuals=residuals)
    if not 0 < match.matched < np.inf:
        raise ValueError("no weight calibrates this problem under the fitted noise")
    if not comparison.agree:
        loss, widening = _sharpened(loss, residuals, match, comparison)
    return Account(loss, match.widened(widening), widening, parts)


def _round_off(data: Array, shape: tuple[int, ...]) -> Array:
    """Noise too small to matter, with which a channel that is fitted exactly counts like any other."""
    sizes = np.where(data == 0, np.abs(data).max() * 1e-6, data)
    return 1e-13 * sizes * np.random.default_rng(0).standard_normal(shape)


def _compare(
    fit: Linearised, misfit: Noise, noise: Noise, splits: list[Split], level: float, quadratic: bool
) -> Comparison:
    """In units of each channel's whole misfit."""
    even = fit.through(misfit.whiten)
    if not quadratic:
        outliers = misfit.white - clipped(misfit.white)
        even = replace(even, residuals=even.residuals - outliers)
    pairs = zip(noise.channels, misfit.channels, strict=True)
    channels = [replace(own, sd=own.sd / whole.sd) for own, whole in pairs]
    noise = Noise(channels, misfit.whiten(noise.residuals), noise.trend)
    return Comparison(even, noise, splits, level)


def _sharpened(
    loss: Whitened, residuals: Array, match: Match, comparison: Comparison
) -> tuple[Sharpened, float]:
    """The loss, and the widening of the worst direction, that give the covariance needed."""
    variances, axes = np.linalg.eigh(comparison.needed)
    directions = np.tensordot(axes.T, comparison.basis[:, 0], 1) * np.sqrt(len(residuals))
    scaled = loss.scaled(residuals)
    slopes = penalty_slopes(loss.penalty, scaled)
    curvature = 2.0 if loss.quadratic else match.matched * slopes.var()
    # One Newton step leads to the penalty's own minimum, which outliers do not move.
    centre = directions @ (scaled - slopes / curvature).mean(axis=0)
    gains = np.sqrt(variances.max() / variances)
    return Sharpened(loss, directions, gains, curvature, centre), float(np.sqrt(variances.max()))
