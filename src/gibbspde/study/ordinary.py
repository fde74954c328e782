"""Everyday calibration problems, with references by importance sampling that share no code with
the sampler. Each model maps points (n, M) to readings (n, D)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from math import factorial
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import gibbspde as gp
from gibbspde.study import hard
from gibbspde.tools.arrays import Array

# The draws of each round of importance sampling; the last round is the reference.
DRAWS = *[5000] * 4, 50_000
# The parts of its proposal, and the precision in normal scores that each has at least.
COMPONENTS, SHORTENING = 150, 10
STEPS = 0.01, -0.01


def _integrate(rates: Callable[..., Any], start: Any, end: float, count: int, steps: int) -> Array:
    """The states (components, n, count) at even times up to `end`, with Runge–Kutta steps between."""
    state, h, states = np.array(np.broadcast_arrays(*start)), end / count / steps, []
    for _ in range(count):
        for _ in range(steps):
            first = np.array(rates(*state))
            second = np.array(rates(*state + h / 2 * first))
            third = np.array(rates(*state + h / 2 * second))
            fourth = np.array(rates(*state + h * third))
            state = state + h / 6 * (first + 2 * second + 2 * third + fourth)
        states.append(state)
    return np.stack(states, axis=-1)


def _stehfest(transform: Callable[[Array], Array], times: Array, half: int = 6) -> Array:
    """The inverse of a Laplace transform at the times. Cancellation costs it six digits."""
    total: Any = 0
    for k in range(1, 2 * half + 1):
        factor = sum(
            j ** (half + 1)
            * special.comb(half, j)
            * special.comb(2 * j, j)
            * special.comb(j, k - j)
            for j in range((k + 1) // 2, min(k, half) + 1)
        )
        total += (-1) ** (k + half) * factor * transform(k * np.log(2) / times)
    return total * np.log(2) / times / factorial(half)


def predator_and_prey(x: Array) -> Array:
    """The logarithms of both populations over twenty years, which is two cycles."""
    birth, predation, death, feeding, *start = x.T

    def rates(prey: Array, predators: Array) -> Any:
        return birth - predation * np.exp(predators), feeding * np.exp(prey) - death

    with np.errstate(all="ignore"):
        return np.hstack(list(_integrate(rates, np.log(start), 20, 20, 5)))


def epidemic(x: Array) -> Array:
    """The infected share on each of thirty days."""
    contact, recovery, first = x.T

    def rates(susceptible: Array, infected: Array) -> Any:
        return -contact * susceptible * infected, (contact * susceptible - recovery) * infected

    return _integrate(rates, [1 - first, first], 30, 30, 3)[1]


def fermenter(x: Array) -> Array:
    """Biomass and substrate in a batch, with Monod's growth and a steady decay."""
    fastest, saturation, gain, decay, inoculum = x.T

    def rates(biomass: Array, substrate: Array) -> Any:
        growth = fastest * biomass * substrate / (saturation + np.abs(substrate))
        return growth - decay * biomass, -growth / gain

    return np.hstack(list(_integrate(rates, [inoculum, 10.0], 16, 16, 8)))


def leaky_aquifer(x: Array) -> Array:
    """Hantush and Jacob's drawdown at 30 m and 90 m from a well."""
    transmissivity, storativity, leakage = x.T[..., None]
    times, radii = np.tile(np.geomspace(1e-3, 3, 15), 2), np.repeat([30.0, 90.0], 15)

    def transform(p: Array) -> Array:
        decay = np.sqrt(p * storativity / transmissivity + 1 / leakage**2)
        return 800 * special.k0(radii * decay) / (2 * np.pi * transmissivity * p)

    return _stehfest(transform, times)


def stagnant_water(x: Array) -> Array:
    """A tracer's breakthrough at the end of a column in which part of the water stands still."""
    velocity, dispersion, capacity, exchange = x.T[..., None]

    def transform(p: Array) -> Array:
        uptake = p * (1 + capacity * exchange / (exchange + capacity * p))
        root = np.sqrt(velocity**2 + 4 * dispersion * uptake)
        return np.exp((velocity - root) / (2 * dispersion)) / p

    return _stehfest(transform, np.linspace(0.2, 6, 40))


def overflowing_store(x: Array) -> Array:
    """Sixty days' runoff from soil that spills into a stream when full, which makes kinks."""
    capacity, evaporation, seepage, release = x.T
    rng = np.random.default_rng(0)
    soil, stream, runoff = capacity / 2, 0 * capacity, []
    for rain in rng.exponential(14, 60) * (rng.random(60) < 0.35):
        soil = soil + rain - evaporation * soil / capacity
        spill = np.maximum(soil - capacity, 0)
        soil, stream = soil - spill, stream + spill
        runoff.append(release * stream + seepage * soil)
        soil, stream = (1 - seepage) * soil, (1 - release) * stream
    return np.transpose(runoff)


def yielding_bar(x: Array) -> Array:
    """The stress under growing cycles of strain, with a kink wherever the bar starts to yield."""
    modulus, strength, hardening = x.T
    plastic, stresses = 0 * modulus, []
    for strain in np.linspace(0.5, 5, 48) * np.sin(np.linspace(0.3, 16, 48)):
        trial = modulus * (strain - plastic) - hardening * plastic
        excess = np.sign(trial) * np.maximum(np.abs(trial) - strength, 0)
        plastic = plastic + excess / (modulus + hardening)
        stresses.append(modulus * (strain - plastic))
    return np.transpose(stresses)


def frost_front(x: Array) -> Array:
    """Temperatures above a freezing front that is held to a grid, and so advances in small steps."""
    pace, surface = x.T[..., None]
    times, depths = np.repeat(np.linspace(1, 12, 12), 3), np.tile([0.1, 0.25, 0.4], 12)
    front = np.ceil(pace * np.sqrt(times) / 0.002) * 0.002
    return -surface * np.maximum(1 - depths / front, 0)


def printed_cooling(x: Array) -> Array:
    """A body that radiates and convects, from a program that prints one decimal."""
    convection, radiation, start = x.T

    def rates(kelvin: Array) -> Any:
        return [-convection * (kelvin - 293) - radiation * (kelvin**4 - 293.0**4) / 1e9]

    return np.round(_integrate(rates, [start], 30, 30, 3)[0], 1)


def oral_dose(x: Array) -> Array:
    """A drug in the blood. Swapping its two rates, with another volume, gives the same curve."""
    absorption, elimination, volume = x.T[..., None]
    times = np.geomspace(0.25, 24, 14)
    slower, gap = np.minimum(absorption, elimination), np.abs(absorption - elimination)
    rise = times * special.exprel(-gap * times)
    return 100 * absorption / volume * np.exp(-slower * times) * rise


def buried_source(x: Array) -> Array:
    """A source's field along a line, which cannot tell on which side the source lies."""
    along, across, strength = x.T[..., None]
    return strength / np.sqrt((np.linspace(-4, 4, 21) - along) ** 2 + across**2 + 0.25)


def relaxation(x: Array) -> Array:
    """A Prony series, in which moduli and times make up for each other along a sloppy ridge."""
    lasting, first, second, short, long = x.T[..., None]
    times = np.geomspace(0.3, 10, 25)
    return lasting + first * np.exp(-times / short) + second * np.exp(-times / long)


@dataclass(frozen=True)
class Setting:
    model: Callable[[Array], Array]
    priors: list[Any]
    truth: list[float]
    noise_sd: float
    mirror: list[float] | None = None  # other parameters with the same readings


def _around(*medians: float, spread: float = 0.7) -> list[Any]:
    return [stats.lognorm(spread, scale=median) for median in medians]


def _between(*ranges: tuple[float, float]) -> list[Any]:
    return [stats.uniform(low, high - low) for low, high in ranges]


def _decades(*ranges: tuple[float, float]) -> list[Any]:
    return [stats.loguniform(low, high) for low, high in ranges]


SETTINGS = {
    "Predator and prey": Setting(
        predator_and_prey,
        _around(0.8, 0.04, 0.8, 0.04, spread=0.5) + _around(20, 8),
        [0.55, 0.028, 0.8, 0.024, 34, 5.9],
        0.25,
    ),
    "Epidemic": Setting(
        epidemic, _between((0.2, 2), (0.05, 0.6)) + _decades((1e-4, 0.05)), [0.7, 0.2, 0.003], 0.01
    ),
    "Fermenter": Setting(
        fermenter,
        _around(0.4, 2, 0.5, 0.03, 0.1, spread=0.5),
        [0.5, 1.5, 0.45, 0.04, 0.12],
        0.15,
    ),
    "Leaky aquifer": Setting(
        leaky_aquifer, _decades((50, 5000), (1e-5, 1e-2), (100, 5000)), [450, 2e-4, 700], 0.01
    ),
    "Stagnant water": Setting(
        stagnant_water, _around(1, 0.08, 0.6, 0.5), [0.9, 0.05, 0.8, 0.7], 0.01
    ),
    "Overflowing store": Setting(
        overflowing_store,
        _between((20, 150), (0.5, 6), (0.002, 0.05), (0.1, 0.9)),
        [60, 2.5, 0.015, 0.4],
        0.3,
    ),
    "Yielding bar": Setting(
        yielding_bar, _between((100, 300), (100, 500), (0, 60)), [205, 280, 18], 8
    ),
    "Frost front": Setting(frost_front, _between((0.05, 0.5), (2, 20)), [0.19, 9], 0.2),
    "Printed cooling": Setting(
        printed_cooling,
        _around(0.04, 0.1) + _between((700, 1100)),
        [0.03, 0.12, 920],
        2,
    ),
    "Oral dose": Setting(
        oral_dose, _around(0.5, 0.4, 15, spread=1), [1.1, 0.2, 30], 0.08, [0.2, 1.1, 30 * 0.2 / 1.1]
    ),
    "Buried source": Setting(
        buried_source,
        _between((-3, 3)) + [stats.norm(0.5, 1.5)] + _around(3),
        [0.8, 1.4, 4],
        0.05,
        [0.8, -1.4, 4],
    ),
    "Sloppy relaxation": Setting(
        relaxation, _around(1, 2, 2, 0.7, 5), [1, 2.5, 1.5, 1, 4], 0.02, [1, 1.5, 2.5, 4, 1]
    ),
}


def _to_points(priors: list[Any], scores: Array) -> Array:
    """The parameters whose normal scores these are. In scores the prior is a standard normal."""
    return np.column_stack([p.ppf(z) for p, z in zip(priors, special.ndtr(scores.T), strict=True)])


def _misfits(setting: Setting, data: Array, scores: Array) -> Array:
    """Half the sum of their squares is minus the log posterior."""
    readings = setting.model(_to_points(setting.priors, scores))
    return np.hstack([(readings - data) / setting.noise_sd, scores])


def _slopes(misfits: Callable[[Array], Array], centres: Array) -> Array:
    """(n, M, misfits), by differences so wide that they step over roughness."""
    count, dimension = centres.shape
    up, down = ((centres[:, None] + h * np.eye(dimension)).reshape(-1, dimension) for h in STEPS)
    return (misfits(up) - misfits(down)).reshape(count, dimension, -1) / np.ptp(STEPS)


def _mode(misfits: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The mode near `start`, and the covariance of Laplace's approximation there."""
    fit = optimize.least_squares(
        lambda z: misfits(z[None])[0], start, lambda z: _slopes(misfits, z[None])[0].T
    )
    return fit.x, np.linalg.inv(fit.jac.T @ fit.jac)


def _along_ridge(misfits: Callable[[Array], Array], centres: Array) -> list[tuple[Array, Array]]:
    """Laplace's approximation at each centre, shortened so that together they follow a curve."""
    slopes, shortening = _slopes(misfits, centres), SHORTENING * np.eye(centres.shape[1])
    return list(zip(centres, np.linalg.inv(slopes @ slopes.mT + shortening), strict=True))


@cache
def reference(name: str) -> tuple[hard.Hard, float]:
    """The problem with its answer, and the effective size of the sample behind that answer."""
    setting, rng = SETTINGS[name], np.random.default_rng(0)
    data = rng.normal(setting.model(np.array([setting.truth], dtype=float))[0], setting.noise_sd)
    prior = {f"x{j}": distribution for j, distribution in enumerate(setting.priors)}
    problem = gp.Problem(gp.BlackBoxModel(setting.model, vectorized=True), prior, data)
    weight = 1 / (2 * setting.noise_sd**2)
    misfits = partial(_misfits, setting, data)
    starts = np.array([x for x in (setting.truth, setting.mirror) if x])
    levels = np.transpose([p.cdf(x) for p, x in zip(setting.priors, starts.T, strict=True)])
    modes = [_mode(misfits, start) for start in special.ndtri(levels)]
    # These stay in every proposal, so that no mode and no tail is lost on the way.
    parts = wide = [(centre, size * shape) for centre, shape in modes for size in (1, 4)]
    for count in DRAWS:
        proposals = [stats.multivariate_t(centre, shape, df=5) for centre, shape in parts]
        scores = np.vstack([q.rvs(count // len(parts), rng) for q in proposals])
        log_q = special.logsumexp([q.logpdf(scores) for q in proposals], axis=0)
        # Further out the prior holds nothing, and its quantiles overflow.
        inside = (np.abs(scores) < 7).all(axis=1)
        scores, log_q = scores[inside], log_q[inside] + np.log(count // len(parts))
        points = _to_points(setting.priors, scores)
        losses = problem.losses(setting.model(points), points)
        log_masses = stats.norm.logpdf(scores).sum(axis=1) - weight * losses - log_q
        shares = special.softmax(log_masses)
        parts = wide + _along_ridge(
            misfits, rng.choice(scores, COMPONENTS, replace=False, p=shares)
        )
    return hard.from_masses(problem, weight, points, log_masses), 1 / (shares @ shares)


def load(name: str) -> hard.Hard:
    return reference(name)[0]
