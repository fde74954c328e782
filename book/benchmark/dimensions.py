"""More parameters: k × k blocks, against Hamiltonian Monte Carlo on the full model.

The reference shares only the finite-element solver with the package.
"""

from typing import Any

import emcee
import numpy as np
from ours import Record, isolated, measure, timed
from scipy.special import expit, logit

import gibbspde as gp
from gibbspde.models.system import Coefficients
from gibbspde.study import cases

SEEDS = {4: 3, 5: 2, 6: 1}
WARM_UP, DRAWS, LEAPS = (100, 200, 60), 1400, 20


def hamiltonian_samples(problem: gp.examples.Example) -> np.ndarray:
    """HMC in logit coordinates with adjoint gradients; the mass matrix comes from the warm-up."""
    model, rng = problem.model, np.random.default_rng(0)

    def potential(z: np.ndarray) -> tuple[float, np.ndarray]:
        share = expit(z)
        solution, solver = model.affine.solve(Coefficients(0.1 + 9.9 * share, np.ones(1)))
        misfit = model.observation @ solution - problem.data
        adjoint = solver(model.observation.T @ misfit)
        slope = -2 * problem.weight * np.array([adjoint @ (A @ solution) for A in model.matrices])
        # The beta(1, 3) prior and the Jacobian together are share · (1 − share)³.
        value = (
            problem.weight * misfit @ misfit + (np.logaddexp(0, -z) + 3 * np.logaddexp(0, z)).sum()
        )
        return value, slope * 9.9 * share * (1 - share) + 4 * share - 1

    z = logit((problem.truth - 0.1) / 9.9)
    root, step = 0.3 * np.eye(len(z)), 0.1
    value, gradient = potential(z)
    for phase, length in enumerate([*WARM_UP, DRAWS]):
        chain = []
        for _ in range(length):
            momentum, size = rng.standard_normal(len(z)), step * rng.uniform(0.6, 1.4)
            energy, trial, trial_gradient = value + momentum @ momentum / 2, z, gradient
            for _ in range(LEAPS):
                momentum = momentum - size / 2 * root.T @ trial_gradient
                trial = trial + size * root @ momentum
                trial_value, trial_gradient = potential(trial)
                momentum = momentum - size / 2 * root.T @ trial_gradient
            chance = np.exp(min(0, energy - trial_value - momentum @ momentum / 2))
            if rng.random() < chance:
                z, value, gradient = trial, trial_value, trial_gradient
            if phase < len(WARM_UP):
                step *= np.exp(0.1 * (chance - 0.8))
            chain.append(z)
        if phase < len(WARM_UP) - 1:
            covariance = np.cov(np.transpose(chain))
            root = np.linalg.cholesky(0.95 * covariance + 0.05 * np.diag(np.diag(covariance)))
    return 0.1 + 9.9 * expit(np.array(chain))


def with_blocks(k: int) -> list[Record]:
    problem = gp.examples.blocks(k)
    seconds, samples = timed(hamiltonian_samples, problem)
    known: dict[str, Any] = {"weight": problem.weight, "percentiles": cases.percentiles(samples)}
    ess = len(samples) / emcee.autocorr.integrated_time(samples[:, None], tol=0).max()
    reference = {"reference_ess": ess, "reference_seconds": seconds}
    reference |= {"reference_solves": LEAPS * (sum(WARM_UP) + DRAWS)}
    return [measure(problem, known, seed, 1000, None) | reference for seed in range(SEEDS[k])]


def compare() -> Record:
    return {k * k: isolated(with_blocks, k) for k in SEEDS}
