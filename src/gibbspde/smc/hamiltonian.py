"""A move that follows the gradient, for many parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gibbspde.smc.moves import AdaptiveMove, Chains, Memory
from gibbspde.smc.particles import Particles
from gibbspde.tools.errors import Array

# With fewer parameters, fitted proposals mix for less.
FEWEST_PARAMETERS = 20
BEST_ACCEPTANCE, PATH, MOST_LEAPS = 0.7, 1.5, 20
MOVES_ON_THE_WAY, MOVES_AT_THE_END = 3, 40
# For the most persistent of many parameters; the others have then forgotten far more.
MIXED_ON_THE_WAY, MIXED_AT_THE_END = 0.55, 0.22


@dataclass(frozen=True)
class HamiltonianMove:
    """Leapfrog paths in the prior's unbounded coordinates, whitened by the other half's covariance."""

    def __call__(
        self, chains: Chains, weighted: Particles, last: bool, rng: np.random.Generator
    ) -> Particles:
        if not getattr(chains.loss, "has_gradients", False):
            return AdaptiveMove()(chains, weighted, last, rng)
        (count, dimension), memory = chains.points.shape, Memory(chains.start)
        free, halves = chains.prior.to_unbounded(chains.points), np.array_split(np.arange(count), 2)
        log_jacobian, _, forces = _forces(chains, free)[1:]
        step = min(weighted.step, 1.3 * dimension**-0.25)
        mixed = (MIXED_AT_THE_END if last else MIXED_ON_THE_WAY) + 2 / np.sqrt(count)
        for move in range(MOVES_AT_THE_END if last else MOVES_ON_THE_WAY):
            if move % 3 == 0:
                roots = [_root(free[half]) for half in reversed(halves)]
            # Short steps free the particles in stiff corners.
            sizes = step * np.exp(rng.uniform(-0.6, 0.3, (count, 1)))
            trial, pull, momenta = free, forces, rng.standard_normal(free.shape)
            kinetic = (momenta**2).sum(axis=1) / 2
            with np.errstate(all="ignore"):
                for _ in range(min(MOST_LEAPS, int(np.ceil(PATH / step)))):
                    momenta = momenta + sizes / 2 * _times(pull, halves, roots)
                    trial = trial + sizes * _times(momenta, halves, [root.T for root in roots])
                    points, new_jacobian, losses, pull = _forces(chains, trial)
                    momenta = momenta + sizes / 2 * _times(pull, halves, roots)
                gain = kinetic - (momenta**2).sum(axis=1) / 2 + new_jacobian - log_jacobian
            moved = chains.step(points, gain, rng, losses)
            for state, new in (free, trial), (log_jacobian, new_jacobian), (forces, pull):
                state[moved] = new[moved]
            step = float(np.clip(step * np.exp(moved.mean() - BEST_ACCEPTANCE), 1e-4, 1))
            if (remembered := memory.of(chains)) < mixed:
                break
        return replace(chains.result(), memory=remembered, step=step)


def _times(rows: Array, halves: list[Array], matrices: list[Array]) -> Array:
    return np.vstack([rows[half] @ matrix for half, matrix in zip(halves, matrices, strict=True)])


def _root(free: Array) -> Array:
    """Of the covariance. Few distinct points make its smallest variances too small."""
    sds = free.std(axis=0) + 1e-14 * np.abs(free).max(axis=0) + 1e-100
    scaled = (free - free.mean(axis=0)) / sds
    shrinkage = min(1, (free.shape[1] / len(np.unique(free[:, 0]))) ** 2)
    correlation = (1 - shrinkage) * scaled.T @ scaled / len(free) + shrinkage * np.eye(len(sds))
    return sds[:, None] * np.linalg.cholesky(correlation)


def _forces(chains: Chains, free: Array) -> tuple[Array, Array, Array, Array]:
    """The points, their log Jacobians and losses, and the slopes of the log density by `free`.

    Any force that depends on the position alone leaves the move exact, so differences serve.
    """
    loss: Any = chains.loss
    prior, h = chains.prior, 1e-3
    free = np.clip(np.nan_to_num(free), -300, 300)
    points, log_jacobian = prior.from_unbounded(free)
    losses, slopes = loss.gradients(points)
    with np.errstate(all="ignore"):
        up, down = (prior.from_unbounded(free + shift)[0] - points for shift in (h, -h))
        forces = (prior.slopes(points) - chains.start.weight * slopes) * (up - down) / (2 * h)
        forces += 2 * (up + down) / (h * (up - down))
    return points, log_jacobian, losses, np.where(np.isfinite(forces), forces, 0)
