"""Particles, and the steps that only reweight or copy them."""

from dataclasses import dataclass, replace

import numpy as np

from gibbspde.tools.arrays import Array


@dataclass(frozen=True)
class Particles:
    """Weighted points that stand for exp(−weight · loss) × prior."""

    points: Array
    losses: Array  # inf where the model fails
    shares: Array  # sum to one
    weight: float = 0.0
    log_evidence: float = 0.0
    log_evidence_error: float = 0.0

    @property
    def ess(self) -> float:
        return effective_size(self.shares)


def normalise(log_weights: Array) -> tuple[Array, float]:
    """Shares that sum to one, and the logarithm of the sum that was divided out."""
    largest = log_weights.max()
    weights = np.exp(log_weights - largest)
    return weights / weights.sum(), float(largest + np.log(weights.sum()))


def effective_size(shares: Array) -> float:
    return float(1 / (shares @ shares))


def reweight(
    particles: Particles, increment: float, losses: Array, redundancy: float = 1.0
) -> Particles:
    """Multiply the shares by exp(−increment · losses) and book the factor in the evidence.

    The log evidence's variance grows by `redundancy` times the change of 1 / ESS. The particles'
    own weight and losses are the caller's to update.
    """
    alive = np.isfinite(losses) & (particles.shares > 0)
    if not alive.any():
        raise ValueError(
            f"the model failed at all {len(losses)} particles (NaN, inf or a singular matrix), "
            f"for example at {particles.points[0].tolist()}; check the model and the prior"
        )
    # Taking the least loss out first keeps a huge offset from swallowing the differences.
    least = losses[alive].min()
    log_weights = np.full(len(losses), -np.inf)
    with np.errstate(over="ignore"):
        log_weights[alive] = np.log(particles.shares[alive]) - increment * (losses[alive] - least)
    shares, log_mean = normalise(log_weights)
    log_evidence = particles.log_evidence + log_mean - increment * float(least)
    variance = redundancy * abs(1 / effective_size(shares) - 1 / particles.ess)
    error = float(np.sqrt(particles.log_evidence_error**2 + variance))
    return replace(particles, shares=shares, log_evidence=log_evidence, log_evidence_error=error)


def ancestors(shares: Array, rng: np.random.Generator, scheme: str = "systematic") -> Array:
    """Sorted indices of as many equally weighted copies as there are shares."""
    count = len(shares)
    if scheme == "systematic":
        positions = (np.arange(count) + rng.random()) / count
    else:
        positions = np.sort(rng.random(count))
    cumulative = np.cumsum(shares)
    return np.searchsorted(cumulative / cumulative[-1], positions, side="right")


def resample(particles: Particles, rng: np.random.Generator, scheme: str) -> Particles:
    chosen = ancestors(particles.shares, rng, scheme)
    equal = np.full(len(chosen), 1 / len(chosen))
    return replace(
        particles, points=particles.points[chosen], losses=particles.losses[chosen], shares=equal
    )
