"""Posteriors that defeat samplers, each with an answer from a closed form or from quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import gibbspde as gp
from gibbspde.study import cases
from gibbspde.tools.errors import Array

MOST_DISTANCE, MOST_EVIDENCE_ERROR = 0.08, 0.5
NORMAL, DRAWS = stats.norm(), 400_000


@dataclass(frozen=True)
class Hard:
    problem: gp.Problem
    weight: float
    percentiles: Any
    log_evidence: float

    def is_right(self, samples: Array, log_evidence: float | None = None) -> bool:
        near = cases.distance(samples, self.percentiles) <= MOST_DISTANCE
        return near and (
            log_evidence is None or abs(log_evidence - self.log_evidence) <= MOST_EVIDENCE_ERROR
        )


def _problem(
    readings: Callable[[Array], Array], priors: list[Any], data: Any, loss: Any = "squared"
) -> gp.Problem:
    prior = {f"x{j}": distribution for j, distribution in enumerate(priors)}
    return gp.Problem(gp.BlackBoxModel(readings, vectorized=True), prior, data, loss)


def _from_draws(problem: gp.Problem, weight: float, draws: Array, log_evidence: float) -> Hard:
    return Hard(problem, weight, cases.percentiles(draws), log_evidence)


def _weighted(problem: gp.Problem, weight: float, points: Array, log_volumes: Any) -> Hard:
    """By quadrature or importance sampling, with the log volume that each point stands for."""
    parts = np.array_split(points, len(points) // 20_000 + 1)
    losses = np.concatenate([problem.losses(problem.readings(part), part) for part in parts])
    log_masses = problem.prior.log_density(points) - weight * losses + log_volumes
    masses, percentiles = np.exp(log_masses - logsumexp(log_masses)), []
    for column in points.T:
        values, index = np.unique(column, return_inverse=True)
        mass = np.bincount(index, masses)
        percentiles.append(np.interp(cases.LEVELS, np.cumsum(mass) - mass / 2, values))
    return Hard(problem, weight, percentiles, float(logsumexp(log_masses)))


def _on_grid(problem: gp.Problem, weight: float, *axes: Array) -> Hard:
    points, widths = (
        np.stack(np.meshgrid(*x), -1).reshape(-1, len(axes)) for x in (axes, map(np.gradient, axes))
    )
    return _weighted(problem, weight, points, np.log(widths).sum(axis=1))


def _standard(dimension: int) -> Array:
    return np.random.default_rng(0).standard_normal((DRAWS, dimension))


def frame_readings(stiffnesses: Array) -> Array:
    """The roof's acceleration in a three-storey shear frame, at three frequencies."""
    drifts, omega = np.eye(3) - np.eye(3, k=-1), np.array([23.2, 55.3, 69.7])
    stiffness = (1 + 0.005j) * np.einsum("si,ns,sj->nij", drifts, stiffnesses, drifts)
    matrices = stiffness[:, None] - omega[:, None, None] ** 2 * np.diag([2.5e4, 2e4, 1e4])
    roof = -(omega**2) * np.linalg.solve(matrices, np.array([0, 0, 1000.0]))[..., 2]
    return np.hstack([roof.real, roof.imag])


def frame() -> Hard:
    known = cases.reference("frame")
    problem = _problem(frame_readings, [stats.loguniform(1e6, 1e9)] * 3, known["data"])
    return Hard(problem, known["weight"], known["percentiles"], known["log_evidence"])


def banana() -> Hard:
    """A parabola, fifty times as long as it is thick."""
    priors, (u, v) = [stats.uniform(-6, 12), stats.uniform(-5, 45)], _standard(2).T
    problem = _problem(lambda x: np.c_[x[:, 0], 50 * (x[:, 1] - x[:, 0] ** 2)], priors, [0, 0])
    return _from_draws(problem, 0.5, np.c_[u, u**2 + v / 50], np.log(2 * np.pi / 50 / (12 * 45)))


def funnel() -> Hard:
    """Neal's funnel in five dimensions, as a loss of the user's own."""

    def loss(r: Array) -> Array:
        return (r[..., 1:] ** 2).sum(axis=-1) * np.exp(r[..., 0]) / 2 - 2 * r[..., 0]

    problem = _problem(
        np.asarray, [stats.norm(0, 2), *[stats.uniform(-200, 400)] * 4], np.zeros(5), loss
    )
    draws = _standard(5) * [2, 1, 1, 1, 1]
    draws[:, 1:] *= np.exp(draws[:, :1] / 2)
    return _from_draws(problem, 1, draws, 2 * np.log(2 * np.pi) - 4 * np.log(400))


def _wells(centres: Any, widths: Any, masses: Any) -> Hard:
    """Gaussian wells in a box, the lowest of which gives the loss."""
    centres, widths, masses = np.array(centres), np.array(widths), np.array(masses)
    dimension = centres.shape[1]
    floors = dimension * np.log(widths) - np.log(masses)

    def readings(x: Array) -> Array:
        offsets = (x[:, None] - centres) / widths[:, None]
        lowest = ((offsets**2).sum(axis=2) / 2 + floors).argmin(axis=1)
        return np.c_[
            offsets[np.arange(len(x)), lowest], np.sqrt(2 * (floors - floors.min()))[lowest]
        ]

    problem = _problem(readings, [stats.uniform(-10, 20)] * dimension, np.zeros(dimension + 1))
    well = np.random.default_rng(1).choice(len(masses), DRAWS, p=masses)
    draws = centres[well] + widths[well, None] * _standard(dimension)
    return _from_draws(
        problem, 0.5, draws, floors.min() + dimension * np.log(np.sqrt(2 * np.pi) / 20)
    )


def late_mode() -> Hard:
    """Four fifths of the mass lie in a well that is a hundredth of the rest until late."""
    return _wells([[-5, -5, 0], [6, 5, 3]], [0.05, 0.008], [0.2, 0.8])


def frequency() -> Hard:
    """A sine's frequency, with some sixty local optima, and its amplitude."""
    times = np.linspace(0, 10, 80)
    data = np.sin(13.3 * times) + 0.3 * _standard(1)[:80, 0]
    priors = [stats.uniform(1, 23), stats.uniform(0, 3)]
    problem = _problem(lambda x: x[:, 1:] * np.sin(x[:, :1] * times), priors, data)
    return _on_grid(problem, 1 / 0.18, np.linspace(13.2, 13.4, 400), np.linspace(0.5, 1.5, 400))


def far_tail() -> Hard:
    """The data lie 50 standard deviations out in the prior."""
    problem, variance = _problem(np.asarray, [NORMAL] * 2, [50, -20]), 0.1**2
    draws = (problem.data + np.sqrt(variance * (1 + variance)) * _standard(2)) / (1 + variance)
    log_evidence = (
        stats.norm.logpdf(problem.data, 0, np.sqrt(1 + variance)) + np.log(2 * np.pi * variance) / 2
    ).sum()
    return _from_draws(problem, 1 / (2 * variance), draws, log_evidence)


def unidentified() -> Hard:
    """Only the product of two parameters is measured, and a third does nothing."""
    priors = [stats.lognorm(1), stats.lognorm(1), stats.gamma(2)]
    problem = _problem(lambda x: x[:, :1] * x[:, 1:2], priors, [3])
    u, v, w = _standard(3).T
    first, product = np.sqrt(3) * np.exp(u), 3 + 0.01 * v
    points = np.c_[first, product / first, priors[2].ppf(NORMAL.cdf(w))]
    log_q = NORMAL.logpdf(u) + NORMAL.logpdf(v) - np.log(0.01) + priors[2].logpdf(points[:, 2])
    return _weighted(problem, 5000, points, -log_q - np.log(DRAWS))


# These were at hand while the sampler's review was written.
KNOWN = {
    "Shear frame": frame,
    "Thin banana": banana,
    "Funnel": funnel,
    "Late mode": late_mode,
    "Frequency": frequency,
    "50 sds out": far_tail,
    "Unidentified": unidentified,
}
UNSEEN: dict[str, Callable[[], Hard]] = {}


@cache
def load(name: str) -> Hard:
    return (KNOWN | UNSEEN)[name]()
