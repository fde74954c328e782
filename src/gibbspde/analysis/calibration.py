"""Choosing W from the data alone, so that credible intervals have their nominal coverage.

For independent noise the loss's minimiser scatters with covariance E[ψ²] / E[ψ′]² · (JᵀJ)⁻¹,
where ψ is the slope of the penalty on one residual and J the model's Jacobian. The Gibbs
posterior has covariance (JᵀJ)⁻¹ / (W E[ψ′]). The two agree, whatever J is, at W = E[ψ′] / E[ψ²].
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import stats

from gibbspde.analysis.noise import Linearised, fit_noise, plain_channels
from gibbspde.analysis.residuals import penalty_slopes, robust_sd, structure
from gibbspde.losses import ScaledLoss, as_scaled
from gibbspde.method import Method
from gibbspde.models import Cost
from gibbspde.posterior import Posterior
from gibbspde.problem.definition import Problem, check_problem
from gibbspde.problem.whitening import Whitened
from gibbspde.run.sampling import Run
from gibbspde.surrogates.protocol import finite_rows, spaced
from gibbspde.tools.arguments import Seed, as_seed, fraction, whole_number
from gibbspde.tools.arrays import Array
from gibbspde.tools.errors import announce

READINGS_A_PARAMETER, FEWEST_READINGS = 5, 10
PARTICLES_FOR_FIT, MOST_PILOTS = 200, 5
# The pilot gives up here, where the loss has shown no dependence on the parameters.
HIGHEST_WEIGHT = 1e100


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate_weight` found.

    Attributes:
        weight: the calibrated W.
        interval: the range of W that other data sets would give, at `level`.
        level: the coverage asked for.
        grid: (points,), weights around `weight`.
        coverage: (points,), the predicted coverage of the credible intervals at each.
        residuals: data minus the mean prediction, in the shape of the data.
        residual_sd: a robust standard deviation of the residuals, in units of the loss's scale.
            1.345 times this is the customary Huber threshold.
        posterior: the `Posterior` at `weight`.
        cost: the `Cost` of the calibration and of that posterior together.
        warnings: the text of every `TrustWarning`.
        problem: the `Problem` that `weight` belongs to, with the fitted loss if there is one.

    >>> import gibbspde as gp
    >>> problem = gp.examples.advection_1d(sensors=np.linspace(0.02, 0.98, 40))
    >>> calibration = calibrate_weight(problem)
    >>> calibration.interval[0] < calibration.posterior.weight < calibration.interval[1]
    True
    """

    weight: float
    interval: tuple[float, float]
    level: float
    grid: Array
    coverage: Array
    residuals: Array
    residual_sd: float
    posterior: Posterior
    cost: Cost
    warnings: tuple[str, ...]
    problem: Problem

    def __repr__(self) -> str:
        low, high = self.interval
        lines = [
            f"W = {self.weight:.3g} (plausibly {low:.3g} to {high:.3g}) for {self.level:.0%} coverage.",
            f"The {self.residuals.size} residuals have a robust sd of {self.residual_sd:.2g}.",
        ]
        if isinstance(self.problem.loss, Whitened):
            lines[1] = repr(self.problem.loss)
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def calibrate_weight(
    problem: Problem,
    level: float = 0.9,
    seed: Seed = 0,
    *,
    noise: Literal["independent", "fitted"] = "independent",
    particles: int = 1000,
    method: Method | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Calibration:
    """Find the W at which `level` credible intervals cover the truth that often, and sample there.

    It matches the posterior's variance to the sandwich variance, and widens as Student's t does
    for the uncertainty of that match. It needs five readings a parameter, ten at least, and a loss
    that sums one penalty over the readings. It warns if the residuals belie the noise assumed.

    Args:
        noise: "independent" is alike at all sensors, after the loss's scale. "fitted" learns a
            scale for each of the problem's channels and a correlation along its sensors, or along
            the order of the readings if it has none. The loss then applies to whitened residuals.

    The other arguments are those of `sample`.

    >>> import gibbspde as gp
    >>> problem = gp.examples.advection_1d(sensors=np.linspace(0.02, 0.98, 400), noise_sd=0.1)
    >>> 40 < calibrate_weight(problem).weight < 60  # Bayes has 1 / (2 · 0.1²)
    True
    """
    level, seed = fraction("level", level), as_seed(seed)
    if noise not in ("independent", "fitted"):
        raise ValueError(f'noise must be "independent" or "fitted", got {noise!r}')
    check_problem(problem)
    count, dimension = problem.data.size, int(problem.prior.free.sum())
    needed = max(READINGS_A_PARAMETER * dimension, FEWEST_READINGS)
    if count < needed:
        raise ValueError(
            f"{count} readings are too few to calibrate the weight for {dimension} parameters: it "
            f"takes {needed}. Add sensors or repeat the observation; or, if you know the noise's "
            "standard deviation, use select_weight or the weight 1 / (2 sd²) with the squared loss"
        )
    loss, normal = as_scaled(problem.loss, problem.data), stats.norm.isf((1 - level) / 2)
    start = partial(Run, seed=seed, method=method, executor=executor)
    if noise == "fitted":
        run, found, doubts = _with_fitted_noise(problem, loss, start, particles, level, progress)
        problem = problem.replaced(loss=run.problem.loss)
    else:
        run, doubts = start(problem, particles), ()
        found = _settle(run, loss.penalty, level, progress)
    posterior, residuals, weight = run.posterior(), found.residuals, found.weight(level)
    doubts += (*structure(problem, residuals, loss.penalty, noise == "fitted"), *posterior.warnings)
    announce(doubts)
    grid, margin = weight * np.geomspace(0.1, 10, 41), float(np.exp(normal * found.log_sd))
    return Calibration(
        weight=weight,
        interval=(weight / margin, weight * margin),
        level=level,
        grid=grid,
        coverage=1 - 2 * found.student.sf(normal * np.sqrt(found.matched / grid)),
        residuals=residuals,
        residual_sd=robust_sd(problem.scaled(residuals)) * (count / (count - dimension)) ** 0.5,
        posterior=posterior,
        cost=posterior.cost,
        warnings=doubts,
        problem=problem,
    )


@dataclass(frozen=True)
class Match:
    """The weight at which the variances agree for some residuals, and the sd of its logarithm."""

    residuals: Array
    matched: float
    log_sd: float

    @classmethod
    def of(cls, problem: Problem, residuals: Array, penalty: Callable[[Array], Array]) -> "Match":
        residuals = residuals.reshape(problem.data.shape)
        scaled = problem.scaled(residuals)
        if robust_sd(scaled) <= 1e-12 * np.abs(problem.scaled(problem.data)).max():
            raise ValueError(
                "the model fits most readings exactly, so there is no noise to calibrate on"
            )
        return cls(residuals, *match(penalty, scaled.ravel(), int(problem.prior.free.sum())))

    @property
    def student(self) -> Any:
        return stats.t(2 / self.log_sd**2)

    def weight(self, level: float) -> float:
        tail = (1 - level) / 2
        return float(self.matched * (stats.norm.isf(tail) / self.student.isf(tail)) ** 2)


def _linearise(run: Run) -> Linearised:
    """Around the particles' mean, by regression: that takes no derivative, and few readings."""
    problem, points = run.problem, run.particles.points
    most = max(problem.batches(1)[0].stop, 4 * points.shape[1] + 10)
    readings = run.loss.readings(points := spaced(points, min(PARTICLES_FOR_FIT, most)))
    points, readings = points[finite_rows(readings)], readings[finite_rows(readings)]
    mean, sds = readings.mean(axis=0), points.std(axis=0) + 1e-300
    slopes = np.linalg.pinv((points - points.mean(axis=0)) / sds) @ (readings - mean)
    slopes *= (problem.prior.spread / 1.35 / sds)[:, None]
    return Linearised(
        problem.residuals(mean[None])[0], slopes.reshape(len(sds), -1, problem.data.shape[-1])
    )


def _pilot(run: Run, penalty: Callable[[Array], Array], progress: bool) -> tuple[Linearised, Match]:
    """Temper until the weight passes that which the residuals ask for."""
    for pilot in run.steps(HIGHEST_WEIGHT, progress):
        fit = _linearise(run)
        found = Match.of(run.problem, fit.residuals, penalty)
        if pilot.weight >= min(found.matched, HIGHEST_WEIGHT):
            break
    if not 0 < found.matched <= pilot.weight < HIGHEST_WEIGHT:
        raise ValueError(
            "no weight calibrates this problem: the loss must curve upwards around the "
            "residuals, and depend on the parameters"
        )
    return fit, found


def _settle(run: Run, penalty: Callable[[Array], Array], level: float, progress: bool) -> Match:
    for _ in range(MOST_PILOTS):
        found = _pilot(run, penalty, progress)[1]
        # The posterior branches off from the last pilot stage below it, on the same surrogate.
        run.go_back_below(found.weight(level))
        run.temper(found.weight(level), progress)
        if not run.particles.repairs:
            break
        # A pilot that had fallen behind took its own misfit for noise.
        again = Match.of(run.problem, _linearise(run).residuals, penalty)
        if again.matched < found.matched * np.exp(2 * found.log_sd):
            break
        run.go_back_below(np.inf)
    return found


def _with_fitted_noise(
    problem: Problem,
    loss: ScaledLoss,
    start: Callable[..., Run],
    particles: int,
    level: float,
    progress: bool,
) -> tuple[Run, Match, tuple[str, ...]]:
    """Fit the noise and sample with it in turn, until the samples leave the residuals foreseen."""
    loss = loss.base if isinstance(loss, Whitened) else loss
    channels = plain_channels(problem.replaced(loss=loss))
    few = min(whole_number("particles", particles, 2), max(250, 20 * len(problem.prior)))
    run = start(problem.replaced(loss=Whitened(loss, channels, channels[0].sd)), few)
    fit, rng = _pilot(run, loss.penalty, progress)[0], np.random.default_rng(run.seed)
    for _ in range(MOST_PILOTS):
        whitened, shift, widening = fit_noise(loss, channels, fit, level, rng)
        fitted = problem.replaced(loss=whitened)
        found = Match.of(fitted, fit.after(shift), loss.penalty)
        found = replace(found, matched=found.matched / widening**2)
        if not 0 < found.matched < HIGHEST_WEIGHT:
            raise ValueError("no weight calibrates this problem under the fitted noise")
        earlier, run = run, start(fitted, particles)
        run.loss.inherit(earlier.loss.state)
        run.temper(found.weight(level), progress)
        fit = _linearise(run)
        surprise = whitened.scaled(fit.residuals - found.residuals) / whitened.unit
        allowed = len(shift) * widening**2 + 0.02 * surprise.size
        if np.sum(surprise**2) < allowed:
            return run, replace(found, residuals=fit.residuals.reshape(problem.data.shape)), ()
    doubt = (
        "the fitted noise did not settle: the parameters move each time that it is fitted anew, so "
        "the model's own error may be large. Look at the residuals of each channel"
    )
    return run, found, (doubt,)


def match(
    penalty: Callable[[Array], Array], residuals: Array, dimension: int
) -> tuple[float, float]:
    """E[ψ′] / Var[ψ] on the residuals (n,), and the standard error of its logarithm."""
    count = len(residuals)
    # A fit shrinks the residuals.
    residuals = residuals * np.sqrt(count / (count - dimension))
    slopes = penalty_slopes(penalty, residuals)
    # A kink has no ψ′, so take wide second differences: kernel estimates, with Silverman's
    # bandwidth and twice that. Extrapolating from the two undoes the flattening of a sharp peak.
    width = 2.2 * robust_sd(residuals) * count**-0.2
    narrow, wide = (
        (penalty(residuals + h) - 2 * penalty(residuals) + penalty(residuals - h)) / h**2
        for h in (width, 2 * width)
    )
    curvatures = 2 * narrow - wide if wide.mean() < 1.5 * narrow.mean() else wide
    if curvatures.mean() <= 0 or slopes.std() <= 1e-6 * np.abs(slopes).max():
        return np.inf, np.inf
    influences = curvatures / curvatures.mean() - (slopes - slopes.mean()) ** 2 / slopes.var()
    log_sd = max(influences.std(), 0.1) / np.sqrt(count - dimension)
    return float(curvatures.mean() / slopes.var()), float(log_sd)
