"""Choosing W from the data alone, so that credible intervals have their nominal coverage.

For independent noise the loss's minimiser scatters with covariance E[ψ²] / E[ψ′]² · (JᵀJ)⁻¹,
where ψ is the slope of the penalty on one residual and J the model's Jacobian. The Gibbs
posterior has covariance (JᵀJ)⁻¹ / (W E[ψ′]). The two agree, whatever J is, at W = E[ψ′] / E[ψ²].
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from gibbspde.losses import ScaledLoss
from gibbspde.method import Method
from gibbspde.models import Cost
from gibbspde.posterior import Posterior
from gibbspde.problem import Problem
from gibbspde.run.sampling import Run
from gibbspde.smc.particles import Particles
from gibbspde.tools.errors import Array, announce, fraction

READINGS_A_PARAMETER, FEWEST_READINGS = 5, 10
PARTICLES_FOR_FIT = 200
SIGNIFICANCE, MOST_PILOTS = 0.01, 5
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

    def __repr__(self) -> str:
        low, high = self.interval
        lines = [
            f"W = {self.weight:.3g} (plausibly {low:.3g} to {high:.3g}) for {self.level:.0%} coverage.",
            f"The {self.residuals.size} residuals have a robust sd of {self.residual_sd:.2g}.",
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def calibrate_weight(
    problem: Problem,
    level: float = 0.9,
    seed: int = 0,
    *,
    particles: int = 1000,
    method: Method | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Calibration:
    """Find the W at which `level` credible intervals cover the truth that often, and sample there.

    It matches the posterior's variance to the sandwich variance, and widens as Student's t does
    for the uncertainty of that match. It assumes independent noise, alike at all sensors after the
    loss's scale, and warns if the residuals say otherwise. It needs five readings a parameter,
    ten at least, and a loss that sums one penalty over the readings.

    The other arguments are those of `sample`.

    >>> import gibbspde as gp
    >>> problem = gp.examples.advection_1d(sensors=np.linspace(0.02, 0.98, 400), noise_sd=0.1)
    >>> 40 < calibrate_weight(problem).weight < 60  # Bayes has 1 / (2 · 0.1²)
    True
    """
    level = fraction("level", level)
    run = Run(problem, particles, seed, method, executor)
    count, dimension = problem.data.size, len(problem.prior)
    needed = max(READINGS_A_PARAMETER * dimension, FEWEST_READINGS)
    if count < needed:
        raise ValueError(
            f"{count} readings are too few to calibrate the weight for {dimension} parameters: it "
            f"takes {needed}. Add sensors or repeat the observation; or, if you know the noise's "
            "standard deviation, use select_weight or the weight 1 / (2 sd²) with the squared loss"
        )
    penalty, scale = _penalty_and_scale(problem)

    def fit(particles: Particles) -> tuple[Array, float, float]:
        chosen = particles.points[:: max(1, len(particles.points) // PARTICLES_FOR_FIT)]
        mean = np.nanmean(run.loss.readings(chosen), axis=0)
        residuals = problem.residuals(mean[None]).reshape(problem.data.shape)
        if robust_sd(residuals) <= 1e-12 * np.abs(problem.data).max():
            raise ValueError(
                "the model fits most readings exactly, so there is no noise to calibrate on"
            )
        return residuals, *match(penalty, (residuals / scale).ravel(), dimension)

    normal = stats.norm.isf((1 - level) / 2)
    for _ in range(MOST_PILOTS):
        for pilot in run.steps(HIGHEST_WEIGHT, progress):
            residuals, matched, log_sd = fit(pilot)
            if pilot.weight >= min(matched, HIGHEST_WEIGHT):
                break
        if not 0 < matched <= pilot.weight < HIGHEST_WEIGHT:
            raise ValueError(
                "no weight calibrates this problem: the loss must curve upwards around the "
                "residuals, and depend on the parameters"
            )
        student = stats.t(2 / log_sd**2)
        weight = float(matched * (normal / student.isf((1 - level) / 2)) ** 2)
        # The posterior branches off from the last pilot stage below it, on the same surrogate.
        run.go_back_below(weight)
        run.temper(weight, progress)
        # A pilot that had fallen behind took its own misfit for noise.
        if not run.particles.repairs or fit(run.particles)[1] < matched * np.exp(2 * log_sd):
            break
        run.go_back_below(np.inf)
    posterior = run.posterior()
    doubts = (*structure(problem, residuals, scale, penalty), *posterior.warnings)
    announce(doubts)
    grid = weight * np.geomspace(0.1, 10, 41)
    return Calibration(
        weight=weight,
        interval=(
            weight * float(np.exp(-normal * log_sd)),
            weight * float(np.exp(normal * log_sd)),
        ),
        level=level,
        grid=grid,
        coverage=1 - 2 * student.sf(normal * np.sqrt(matched / grid)),
        residuals=residuals,
        residual_sd=robust_sd(residuals / scale) * float(np.sqrt(count / (count - dimension))),
        posterior=posterior,
        cost=posterior.cost,
        warnings=doubts,
    )


def robust_sd(residuals: Array) -> float:
    # The second term stands in where more than half of the readings tie, as rounded ones can.
    spread = stats.median_abs_deviation(residuals, axis=None, scale="normal")
    return float(spread if spread > 1e-6 * residuals.std() else residuals.std())


def match(
    penalty: Callable[[Array], Array], residuals: Array, dimension: int
) -> tuple[float, float]:
    """E[ψ′] / Var[ψ] on the residuals (n,), and the standard error of its logarithm."""
    count = len(residuals)
    # A fit shrinks the residuals.
    residuals = residuals * np.sqrt(count / (count - dimension))
    slopes = _slopes(penalty, residuals)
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


def _slopes(penalty: Callable[[Array], Array], residuals: Array) -> Array:
    step = 1e-5 * np.maximum(np.abs(residuals), robust_sd(residuals))
    return (penalty(residuals + step) - penalty(residuals - step)) / (2 * step)


def _penalty_and_scale(problem: Problem) -> tuple[Callable[[Array], Array], Array]:
    if isinstance(problem.loss, ScaledLoss):
        return problem.loss.penalty, problem.loss.scale
    sensors = problem.data.shape[-1]
    offset = problem.loss(np.zeros((1, 1, sensors))).item()

    def penalty(values: Array) -> Array:
        return problem.loss(values[:, None, None] * np.eye(1, sensors))[:, 0] - offset

    trial = np.sin(np.arange(1, sensors + 1)) * (np.abs(problem.data).max() or 1)
    if not np.isclose(
        penalty(trial).sum(), problem.loss(trial[None, None]).item() - offset, rtol=1e-6, atol=0
    ):
        raise ValueError(
            "calibration needs a loss that sums the same penalty over all readings; "
            "for a scale per sensor use a loss from gibbspde.losses with scale="
        )
    return penalty, np.ones(())


def structure(
    problem: Problem, residuals: Array, scale: Array, penalty: Callable[[Array], Array]
) -> Iterator[str]:
    """Tests, each at the 1 % level, of the residuals against independent, identical noise."""
    scaled, predicted = (residuals / scale).ravel(), (problem.data - residuals).ravel()
    sensors = problem.data.shape[-1]
    places = np.arange(sensors)[:, None] if problem.sensors is None else problem.sensors
    places = np.tile(places, (len(scaled) // sensors, 1))
    nearest = KDTree(places).query(places, min(len(places), 1 + 2 * places.shape[1]))[1]
    pairs = {
        (min(i, j), max(i, j)) for i, row in enumerate(nearest.tolist()) for j in row if i != j
    }
    first, second = stats.zscore(stats.rankdata(scaled))[np.transpose(sorted(pairs))]
    correlation = float(np.mean(first * second))
    no_repair = (
        "no weight repairs a wrong model or correlated noise, so the intervals may be too narrow"
    )
    if stats.norm.sf((correlation + 1 / len(scaled)) * np.sqrt(len(pairs))) < SIGNIFICANCE:
        yield f"the residuals show structure: neighbours correlate ({correlation:.2f}); {no_repair}"
    elif stats.ttest_1samp(_slopes(penalty, scaled), 0).pvalue < SIGNIFICANCE:
        yield f"the residuals show structure: they lean to one side; {no_repair}"
    if np.ptp(predicted) > 0 and stats.spearmanr(abs(scaled), abs(predicted)).pvalue < SIGNIFICANCE:
        yield (
            "the residuals show structure: their size changes with the prediction; "
            "give the loss a scale for each sensor"
        )
