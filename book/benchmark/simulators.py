"""Three PDEs that no reduced basis suits, with references by importance sampling."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.linalg import solveh_banded
from scipy.special import expit, softmax

import gibbspde as gp
from gibbspde.study import hard

DRAWS = 1000, 2000, 20_000


def _chain(links: np.ndarray, sinks: np.ndarray) -> np.ndarray:
    """The band of a chain of conductances whose two ends are held at zero."""
    return np.array([np.append(0, -links[1:-1]), links[:-1] + links[1:] + sinks])


def radiating_wall(xi: np.ndarray) -> np.ndarray:
    """−((k + βu) u′)′ + c u⁴ = 22 sin(πx)² + s x, by relaxed Picard steps."""
    k, beta, c, s = xi
    x = np.linspace(0, 1, 41)
    u, source = np.zeros(41), (22 * np.sin(np.pi * x) ** 2 + s * x)[1:-1]
    for _ in range(200):
        links, inner = 40**2 * (k + beta * (u[1:] + u[:-1]) / 2), u[1:-1]
        change = solveh_banded(_chain(links, 4 * c * inner**3), source + 3 * c * inner**4) - inner
        u[1:-1] += 0.8 * change
        if np.abs(change).max() < 1e-8:
            return u[2:-1:2]
    raise ArithmeticError("no convergence")


def layered_slab(diffusivities: np.ndarray) -> np.ndarray:
    """u_t = (κ u′)′ in eight layers, after a temperature step at one face; implicit Euler."""
    links, step = 40**2 * np.repeat(diffusivities, 5), 0.01
    band, u, readings = _chain(links, np.full(39, 1 / step)), np.zeros(39), []
    for _ in range(24):
        u = solveh_banded(band, u / step + links[0] * np.eye(1, 39)[0], check_finite=False)
        readings.append(u[2::5])
    return np.ravel(readings[1::2])


def buried_disc(xi: np.ndarray) -> np.ndarray:
    """−∇·(a∇u) = 10 around a disc of unknown centre, radius and conductivity."""
    x0, y0, radius, contrast = xi
    nodes = np.linspace(0, 1, 25)
    middles, inner = (nodes[1:] + nodes[:-1]) / 2, nodes[1:-1]

    def links(xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        depth = radius - np.hypot(xs - x0, ys[:, None] - y0)
        return 24**2 * (1 + (contrast - 1) * expit(depth / 0.015))

    across, up = links(middles, inner), links(inner, middles)
    band = np.zeros((24, 23, 23))
    band[0, 1:], band[-2, :, 1:] = -up[1:-1], -across[:, 1:-1]
    band[-1] = across[:, 1:] + across[:, :-1] + up[1:] + up[:-1]
    return solveh_banded(band.reshape(24, -1), np.full(23**2, 10.0)).reshape(23, 23)[2::3, 2::3]


# The model, the priors, the truth, and the noise as a share of the readings' RMS.
SIMULATORS: dict[str, tuple[Callable, list, list[float], float]] = {
    "Radiating wall": (
        radiating_wall,
        [stats.lognorm(0.7), stats.uniform(0, 3), stats.lognorm(1, scale=5)]
        + [stats.uniform(0, 20)],
        [0.8, 1.2, 6, 7],
        0.02,
    ),
    "Layered slab": (layered_slab, [stats.lognorm(0.7)] * 8, [1, 2, 0.5, 1, 3, 0.7, 1.5, 1], 0.02),
    "Buried disc": (
        buried_disc,
        [stats.uniform(0.2, 0.6)] * 2 + [stats.uniform(0.05, 0.25), stats.loguniform(1, 30)],
        [0.35, 0.6, 0.16, 6],
        0.02,
    ),
}


def target(function: Callable, priors: list, truth: Any, noise: float) -> tuple[hard.Hard, float]:
    """The target, and the effective size of its reference, which shares no sampler with ours."""
    rng, clean = np.random.default_rng(0), function(np.array(truth, dtype=float))
    sd = noise * np.sqrt(np.mean(clean**2))
    model = gp.BlackBoxModel(function, failures=ArithmeticError)
    problem = gp.Problem(model, {f"x{j}": p for j, p in enumerate(priors)}, rng.normal(clean, sd))

    # Each is sampled in the coordinates that make its posterior most nearly elliptical.
    positive, weight = function is layered_slab or function is buried_disc, 1 / (2 * sd**2)
    to_points = np.exp if positive else np.asarray

    def misfits(z: np.ndarray) -> np.ndarray:
        return np.append((function(to_points(z)) - problem.data) / sd, z - start)

    start = np.log(truth) if positive else np.array(truth)
    fit = optimize.least_squares(misfits, start)
    mean, shape = fit.x, np.linalg.inv(fit.jac.T @ fit.jac)
    for count in DRAWS:
        proposal = stats.multivariate_t(mean, shape, df=5, seed=rng)
        z = proposal.rvs(count)
        z = z[np.isfinite(problem.prior.log_density(to_points(z)))]
        points, log_volumes = to_points(z), positive * z.sum(axis=1) - proposal.logpdf(z)
        log_masses = hard.log_masses(problem, weight, points, log_volumes - np.log(count))
        shares = softmax(log_masses)
        mean, shape = shares @ z, np.cov(z.T, aweights=shares)
    return hard.from_masses(problem, weight, points, log_masses), 1 / (shares @ shares)
