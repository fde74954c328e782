"""A move that follows the gradient, for many parameters."""

from dataclasses import dataclass

import numpy as np

from gibbspde.problem.priors import Prior
from gibbspde.smc.guide import stretching
from gibbspde.smc.mixture import floored
from gibbspde.smc.moves import AdaptiveMove, Care, Chains, Memory, Mixing
from gibbspde.smc.particles import Particles
from gibbspde.smc.target import Slopes
from gibbspde.tools.arrays import Array

# With fewer parameters, fitted proposals mix for less.
FEWEST_PARAMETERS = 20
# A path of this length, in standard deviations, is a little over a quarter of an orbit.
BEST_ACCEPTANCE, PATH, MOST_LEAPS = 0.62, 1.8, 20
# Each particle's step is the tuned one times such a factor; short steps free those in stiff corners.
LOG_STEP_RANGE = -0.6, 0.3
# No path starts with this much kinetic energy to spare, so one that ends with it gets no solve.
DIVERGED = 60
MOVES_ON_THE_WAY, MOVES_AT_THE_END, MOVES_A_FIT = 3, 40, 3
# For the most persistent of many parameters; the others have then forgotten far more.
MIXED_ON_THE_WAY, MIXED_AT_THE_END = 0.55, 0.22


@dataclass(frozen=True)
class HamiltonianMove:
    """Leapfrog paths in the prior's unbounded coordinates, whitened by the other half's covariance."""

    def __call__(
        self,
        chains: Chains,
        weighted: Particles,
        before: Mixing,
        care: Care,
        rng: np.random.Generator,
    ) -> Mixing:
        (count, dimension), prior, last = chains.points.shape, chains.prior, care is Care.LAST
        if (slopes := chains.loss.steering(chains.points, weighted.weight)) is None:
            return AdaptiveMove()(chains, weighted, before, care, rng)
        free, halves = prior.to_unbounded(chains.points), np.array_split(np.arange(count), 2)
        log_jacobian, memory = prior.from_unbounded(free)[1], Memory(chains.start, before)
        step = min(before.step, 1.3 * dimension**-0.25)
        mixed = (MIXED_AT_THE_END if last else MIXED_ON_THE_WAY) + 2 / np.sqrt(count)
        for move in range(MOVES_AT_THE_END if last else MOVES_ON_THE_WAY):
            if move % MOVES_A_FIT == 0:
                roots = [_root(free[half]) for half in reversed(halves)]
                transposed = [root.T for root in roots]
            sizes = step * np.exp(rng.uniform(*LOG_STEP_RANGE, (count, 1)))
            trial, momenta = free, rng.standard_normal(free.shape)
            kinetic = (momenta**2).sum(axis=1) / 2
            with np.errstate(all="ignore"):
                for _ in range(min(MOST_LEAPS, int(np.ceil(PATH / step)))):
                    trial = trial + sizes / 2 * _times(momenta, halves, transposed)
                    forces = _forces(prior, slopes, weighted.weight, trial)
                    momenta = momenta + sizes * _times(forces, halves, roots)
                    trial = trial + sizes / 2 * _times(momenta, halves, transposed)
                points, new_jacobian = prior.from_unbounded(_tamed(trial))
                final = (momenta**2).sum(axis=1) / 2
                gain = kinetic - final + new_jacobian - log_jacobian
                points[~(final < dimension + DIVERGED)] = np.nan
            moved = chains.step(points, gain, rng)
            free[moved], log_jacobian[moved] = trial[moved], new_jacobian[moved]
            step = float(np.clip(step * np.exp(moved.mean() - BEST_ACCEPTANCE), 1e-4, 1))
            if (remembered := memory.of(chains)) < mixed:
                break
        return chains.mixing(remembered, step)


def _times(rows: Array, halves: list[Array], matrices: list[Array]) -> Array:
    return np.vstack([rows[half] @ matrix for half, matrix in zip(halves, matrices, strict=True)])


def _root(free: Array) -> Array:
    """Of the covariance. Few distinct points make its smallest variances too small."""
    sds = floored(free.std(axis=0), np.abs(free).max(axis=0))
    scaled = (free - free.mean(axis=0)) / sds
    shrinkage = min(1, (free.shape[1] / len(np.unique(free[:, 0]))) ** 2)
    correlation = (1 - shrinkage) * scaled.T @ scaled / len(free) + shrinkage * np.eye(len(sds))
    return sds[:, None] * np.linalg.cholesky(correlation)


def _tamed(free: Array) -> Array:
    """The end of a diverged path, where exponentials are still finite."""
    return np.clip(np.nan_to_num(free), -300, 300)


def _forces(prior: Prior, slopes: Slopes, weight: float, free: Array) -> Array:
    """The slopes of the log density by `free`.

    Any force that depends on the position alone leaves the move exact, so a rough one serves.
    """
    points, scales, bends = stretching(prior, _tamed(free))
    forces = (prior.slopes(points) - weight * slopes(points)) * scales + bends
    return np.where(np.isfinite(forces), forces, 0)
