"""Tests of the residuals against independent, identical noise, channel by channel."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from gibbspde.problem import Problem
from gibbspde.tools.arrays import Array

# Of each kind of test, over all channels.
SIGNIFICANCE = 0.01
NO_REPAIR = (
    "no weight repairs a wrong model or correlated noise, so the intervals may be too narrow"
)


def robust_sd(residuals: Array) -> float:
    # The second term stands in where more than half of the readings tie, as rounded ones can.
    spread = stats.median_abs_deviation(residuals, axis=None, scale="normal")
    return float(spread if spread > 1e-6 * residuals.std() else residuals.std())


def penalty_slopes(penalty: Callable[[Array], Array], residuals: Array) -> Array:
    step = 1e-5 * np.maximum(np.abs(residuals), robust_sd(residuals))
    return (penalty(residuals + step) - penalty(residuals - step)) / (2 * step)


def structure(
    problem: Problem, residuals: Array, penalty: Callable[[Array], Array], fitted: bool
) -> Iterator[str]:
    scaled = np.atleast_2d(problem.scaled(residuals))
    predicted = np.atleast_2d(problem.data - residuals)
    channels = [channel for channel in problem.by_channel() if scaled[:, channel[1]].size > 3]
    chance = SIGNIFICANCE / max(1, len(channels))
    advice = "" if fitted else '. For correlated noise, pass noise="fitted"'
    for label, rows, places in channels:
        part, sizes = scaled[:, rows].ravel(), np.abs(predicted[:, rows]).ravel()
        if np.ptp(part) == 0:
            continue
        start = f"the residuals{f' of {label!r}' * (label is not None)} show structure"
        unlabelled = problem.sensors is None and problem.channels is None
        pairs = _neighbours(np.tile(places, (len(scaled), 1)), unlabelled and len(scaled) == 1)
        ranks = stats.zscore(stats.rankdata(part))
        found = [(float(np.mean(ranks[i] * ranks[j])), len(i)) for i, j in pairs if len(i)]
        score, correlation = max(((r + 1 / len(part)) * np.sqrt(n), r) for r, n in found)
        if stats.norm.sf(score) < chance / len(found):
            yield f"{start}: neighbours correlate ({correlation:.2f}); {NO_REPAIR}{advice}"
        elif stats.ttest_1samp(penalty_slopes(penalty, part), 0).pvalue < chance:
            yield f"{start}: they lean to one side; {NO_REPAIR}. Infer an offset as a parameter"
        if np.ptp(sizes) > 0 and stats.spearmanr(abs(part), sizes).pvalue < chance:
            yield f"{start}: their size changes with the prediction; give the loss a scale for each sensor"
    sizes_by_channel = [np.abs(scaled[:, rows]).ravel() for _, rows, _ in channels]
    if len(channels) > 1 and not fitted and stats.kruskal(*sizes_by_channel).pvalue < SIGNIFICANCE:
        yield 'the residuals show structure: their size differs between channels; pass noise="fitted"'


def _neighbours(places: Array, interleaved: bool) -> Iterator[tuple[Array, Array]]:
    """Sets of pairs of rows. Channels may have no labels, and only take turns."""
    rows = np.arange(len(places))
    yield _nearest(places, rows)
    location = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(location, kind="stable")
    turn = (rows - np.searchsorted(location[order], location[order]))[np.argsort(order)]
    if 0 < turn.max() < min(50, location.max()):
        series = [_nearest(places, rows[turn == k]) for k in range(turn.max() + 1)]
        yield np.hstack([i for i, _ in series]), np.hstack([j for _, j in series])
    if interleaved and len(rows) >= 100:
        yield from ((rows[:-lag], rows[lag:]) for lag in range(2, 9))


def _nearest(places: Array, rows: Array) -> tuple[Array, Array]:
    count = min(len(rows), 1 + 2 * places.shape[1])
    others = rows[KDTree(places[rows]).query(places[rows], range(1, count + 1))[1]]
    codes = np.minimum(rows[:, None], others) * len(places) + np.maximum(rows[:, None], others)
    first, second = np.divmod(np.unique(codes[others != rows[:, None]]), len(places))
    return first, second
