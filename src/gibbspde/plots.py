"""The plots to look at first. Each returns a Matplotlib figure."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from gibbspde.analysis.calibration import Calibration
from gibbspde.posterior import Posterior
from gibbspde.problem import Problem
from gibbspde.surrogates.exact import ExactLoss
from gibbspde.tools.errors import Array, real_array, whole_number
from gibbspde.tools.workers import Workers

__all__ = ["calibration", "corner", "history", "predictions", "residuals"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PINK, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)


def corner(posterior: Posterior, truth: ArrayLike | None = None) -> Figure:
    """Each parameter's histogram and each pair's scatter, with the point `truth` (M,) if given.

    >>> import gibbspde as gp
    >>> problem = gp.examples.advection_1d()
    >>> len(corner(gp.sample(problem, 16.7), problem.truth).axes)
    3
    """
    names, samples = posterior.names, posterior.samples
    marked = None if truth is None else real_array("truth", truth)
    if marked is not None and marked.shape != (len(names),):
        raise ValueError(f"truth must have shape ({len(names)},), got {marked.shape}")
    size = min(2 + 1.5 * len(names), 14)
    figure, grid = plt.subplots(
        len(names),
        len(names),
        figsize=(size, 0.9 * size),
        sharex="col",
        squeeze=False,
        layout="constrained",
    )
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.hist(samples[:, row], bins=25, color=BLUE)
            axes.set_yticks([])
        else:
            axes.plot(samples[:, column], samples[:, row], ".", color=BLUE, alpha=0.3, markersize=3)
            axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.tick_params(labelleft=column == 0)
            axes.set_ylabel(names[row] if column == 0 else "")
        if marked is not None:
            axes.axvline(marked[column], color="black", linewidth=1)
            if column != row:
                axes.axhline(marked[row], color="black", linewidth=1)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.set_xlabel(names[column] if row == len(names) - 1 else "")
    return figure


def predictions(problem: Problem, posterior: Posterior, solves: int = 100) -> Figure:
    """The data against the median and the 90 % band of `solves` full-order predictions.

    The band is that of the noise-free readings: a Gibbs posterior has no noise model to add.

    >>> import gibbspde as gp
    >>> problem = gp.examples.rod()
    >>> predictions(problem, gp.sample(problem, 8)).axes[0].get_ylabel()
    'reading'
    """
    return _against_data(problem, posterior, solves, centred=False)


def residuals(problem: Problem, posterior: Posterior, solves: int = 100) -> Figure:
    """Data minus the median prediction, with the band of `predictions` around zero.

    >>> import gibbspde as gp
    >>> problem = gp.examples.rod()
    >>> residuals(problem, gp.sample(problem, 8)).axes[0].get_ylabel()
    'data − prediction'
    """
    return _against_data(problem, posterior, solves, centred=True)


def _against_data(problem: Problem, posterior: Posterior, solves: int, centred: bool) -> Figure:
    rows = np.linspace(0, len(posterior.samples) - 1, whole_number("solves", solves, 2)).astype(int)
    readings = ExactLoss(Workers(problem)).readings(posterior.samples[rows])
    low, median, high = np.nanquantile(readings, [0.05, 0.5, 0.95], axis=0)
    shift = median if centred else 0
    places, label = np.arange(1.0, len(median) + 1), "sensor number"
    if problem.sensors is not None and problem.sensors.shape[1] == 1:
        places, label = problem.sensors[:, 0], "sensor position"
    order = np.argsort(places, kind="stable")
    figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    band: list[Array] = [values[order] for values in (places, low - shift, high - shift)]
    axes.fill_between(
        band[0], band[1], band[2], color=SKY, alpha=0.5, linewidth=0, label="90 % band"
    )
    axes.plot(places[order], (median - shift)[order], color=BLUE, label="median prediction")
    data = problem.data.reshape(-1, len(median)) - shift
    axes.plot(
        np.tile(places, len(data)), data.ravel(), "o", color="black", markersize=3, label="data"
    )
    axes.set(xlabel=label, ylabel="data − prediction" if centred else "reading")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def history(posterior: Posterior) -> Figure:
    """The weight, the effective share and acceptance, and the factorisations, stage by stage.

    >>> import gibbspde as gp
    >>> len(history(gp.sample(gp.examples.advection_1d(), 16.7)).axes)
    3
    """
    stages, numbers = posterior.stages, np.arange(1, len(posterior.stages) + 1)
    figure, (weights, shares, costs) = plt.subplots(1, 3, figsize=(8.4, 2.8), layout="constrained")
    dots: dict[str, Any] = {"marker": "o", "markersize": 4, "color": BLUE}
    weights.plot(numbers, [stage.weight for stage in stages], **dots)
    weights.set(ylabel="weight W", yscale="log" if posterior.weight > 0 else "linear")
    shares.plot(numbers, [s.ess / len(s.particles) for s in stages], label="effective", **dots)
    shares.plot(
        numbers,
        [s.acceptance for s in stages],
        "s--",
        markersize=4,
        color=VERMILION,
        label="accepted",
    )
    shares.set(ylabel="share of particles", ylim=(0, 1.05))
    shares.legend(loc="lower left", frameon=False)
    costs.plot(numbers, [stage.cost.factorizations for stage in stages], **dots)
    costs.set(ylabel="full solves so far", ylim=(0, None))
    costs.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axes in figure.axes:
        axes.set_xlabel("stage")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def calibration(result: Calibration) -> Figure:
    """The predicted coverage against W, with the calibrated weight and its uncertainty.

    >>> import gibbspde as gp
    >>> problem = gp.examples.advection_1d(sensors=np.linspace(0.02, 0.98, 40))
    >>> calibration(gp.calibrate_weight(problem)).axes[0].get_xlabel()
    'weight W'
    """
    figure, axes = plt.subplots(figsize=(5.6, 3.2), layout="constrained")
    axes.axvspan(*result.interval, color=SKY, alpha=0.4, linewidth=0, label="uncertainty of W")
    axes.semilogx(result.grid, result.coverage, color=BLUE, label="predicted coverage")
    axes.plot(result.weight, result.level, "o", color="black", label=f"W = {result.weight:.3g}")
    axes.set(xlabel="weight W", ylabel=f"coverage of the {result.level:.0%} interval")
    axes.legend(frameon=False)
    return figure
