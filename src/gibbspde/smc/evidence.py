"""The evidence from the final particles alone, whatever happened on the way to them."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from gibbspde.smc.moves import BatchedLoss, log_target
from gibbspde.smc.particles import Particles
from gibbspde.smc.proposal import Proposal
from gibbspde.tools.arrays import Array

FEWEST_DRAWS = 500


def bridge(
    particles: Particles, proposal: Proposal, loss: BatchedLoss, rng: np.random.Generator
) -> tuple[float, float]:
    """The log evidence and its standard error, by bridge sampling between the particles and
    draws from the proposal that was fitted to them.

    At the right Z, both sets agree on the chance that a point is one of the other set.
    """
    prior, weight, count = proposal.prior, particles.weight, len(particles.points)
    draws, log_q = proposal.sample(max(min(count, FEWEST_DRAWS), count // 2), rng)
    least = particles.losses.min()  # taken out, so that a huge offset costs no digits
    shift = np.log(count / len(draws))
    of_draws = log_target(draws, lambda x: loss(x) - least, prior, weight) - log_q + shift
    of_particles = prior.log_density(particles.points) - weight * (particles.losses - least)
    of_particles += shift - proposal.log_q - proposal.log_constant
    of_draws[np.isnan(of_draws)] = -np.inf

    def overlaps(log_z: float) -> tuple[Array, Array]:
        return expit(of_draws - log_z), expit(log_z - of_particles)

    def imbalance(log_z: float) -> float:
        return float(np.subtract(*map(np.sum, overlaps(log_z))))

    low, high = np.quantile(of_particles, [0, 1]) + [-30, 30]
    if not imbalance(low) > 0 > imbalance(high):
        return np.nan, np.inf
    log_z = brentq(imbalance, low, high, xtol=1e-6)
    first, second = (part.var() / part.mean() ** 2 / len(part) for part in overlaps(log_z))
    return float(log_z - weight * least), float(np.sqrt(first + particles.redundancy * second))
