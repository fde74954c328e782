"""The evidence from the final particles alone, whatever happened on the way to them."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from gibbspde.problem.priors import Prior
from gibbspde.smc.moves import BatchedLoss
from gibbspde.smc.particles import Particles
from gibbspde.smc.proposal import Proposal
from gibbspde.tools.errors import Array

FEWEST_DRAWS = 500


def log_target(
    points: Array, loss: BatchedLoss, prior: Prior, weight: float
) -> tuple[Array, Array]:
    """log prior − weight · loss, and the losses. No loss is asked for outside the prior."""
    log_prior, losses = prior.log_density(points), np.full(len(points), np.inf)
    if (inside := np.isfinite(log_prior)).any():
        losses[inside] = loss(points[inside])
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isfinite(losses), log_prior - weight * losses, -np.inf), losses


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
    of_draws = log_target(draws, lambda x: loss(x) - least, prior, weight)[0] - log_q + shift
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
