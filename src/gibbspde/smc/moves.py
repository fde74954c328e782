"""Metropolis–Hastings moves that leave the tempered posterior invariant.

Every proposal is reversible for some density q, so one acceptance ratio serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gibbspde.problem.priors import Prior
from gibbspde.smc.particles import Particles
from gibbspde.smc.proposal import fit_proposal
from gibbspde.tools.arrays import Array

BatchedLoss = Callable[[Array], Array]

# The correlation with their starting positions at which particles count as mixed.
MIXED_ON_THE_WAY, MIXED_AT_THE_END = 0.25, 0.12
BEST_ACCEPTANCE = 0.2
FIT_BEFORE_MOVES = (0, 10, 20, 40, 80, 160)
# If this much correlation is left at the next fit, mixtures are worth their cost.
SLOW_MIXING = 0.55


def losses_inside(points: Array, loss: BatchedLoss, prior: Prior) -> tuple[Array, Array]:
    """The log prior and the losses. No loss is asked for outside the prior."""
    log_prior, losses = prior.log_density(points), np.full(len(points), np.inf)
    if (inside := np.isfinite(log_prior)).any():
        losses[inside] = loss(points[inside])
    return log_prior, losses


def log_target(points: Array, loss: BatchedLoss, prior: Prior, weight: float) -> Array:
    log_prior, losses = losses_inside(points, loss, prior)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isfinite(losses), log_prior - weight * losses, -np.inf)


class Chains:
    """One Markov chain from each particle."""

    def __init__(self, particles: Particles, loss: BatchedLoss, prior: Prior) -> None:
        self.start, self.loss, self.prior = particles, loss, prior
        self.points, self.losses = particles.points.copy(), particles.losses.copy()
        self.log_prior = prior.log_density(self.points)
        self.acceptances: list[float] = []

    def step(self, proposals: Array, log_q_ratio: Array, rng: np.random.Generator) -> Array:
        """Accept or reject, given log q(current) − log q(proposal). Returns who moved."""
        log_prior, losses = losses_inside(proposals, self.loss, self.prior)
        with np.errstate(over="ignore", invalid="ignore"):
            log_ratio = self.start.weight * (self.losses - losses) + log_prior - self.log_prior
            moved = np.isfinite(losses) & (
                -rng.exponential(size=len(losses)) < log_ratio + log_q_ratio
            )
        self.points[moved], self.losses[moved] = proposals[moved], losses[moved]
        self.log_prior[moved] = log_prior[moved]
        self.acceptances.append(float(moved.mean()))
        return moved

    def result(self) -> Particles:
        return replace(
            self.start,
            points=self.points,
            losses=self.losses,
            acceptance=float(np.mean(self.acceptances)),
            moves=len(self.acceptances),
        )


@dataclass(frozen=True)
class AutoregressiveMove:
    """The paper's move: each coordinate shrinks towards its weighted mean and gains noise."""

    correlation: float
    moves: int

    def __call__(
        self, chains: Chains, weighted: Particles, last: bool, rng: np.random.Generator
    ) -> Particles:
        mean = weighted.shares @ weighted.points
        sd = np.sqrt(weighted.shares @ (weighted.points - mean) ** 2) + 1e-14 * chains.prior.spread
        for _ in range(self.moves):
            current = (chains.points - mean) / sd
            noise = np.sqrt(1 - self.correlation**2) * rng.standard_normal(current.shape)
            proposed = self.correlation * current + noise
            chains.step(mean + sd * proposed, (proposed**2 - current**2).sum(axis=1) / 2, rng)
        memory = Memory(chains.start).of(chains)
        return replace(chains.result(), memory=memory)


@dataclass(frozen=True)
class AdaptiveMove:
    """Crank–Nicolson steps on a fitted proposal until the particles have forgotten their start."""

    moves: int | None = None

    def __call__(
        self, chains: Chains, weighted: Particles, last: bool, rng: np.random.Generator
    ) -> Particles:
        count, dimension = chains.points.shape
        step, flexible, remembered = weighted.step, weighted.flexible, 1.0
        memory = Memory(chains.start)
        mixed = (MIXED_AT_THE_END if last else MIXED_ON_THE_WAY) + 1 / np.sqrt(count)
        for move in range(self.moves or (not last and weighted.most_moves) or 60 + 8 * dimension):
            if move in FIT_BEFORE_MOVES:
                flexible = flexible or (move > 0 and remembered > SLOW_MIXING)
                proposal = fit_proposal(chains.points, chains.prior, flexible, rng)
            # Some fresh draws carry particles between the components of a mixture.
            local = np.less(rng.random(count), 0.7 if proposal.lumpy else 1)
            moved = chains.step(*proposal.draw(np.where(local, step, 1.0), rng), rng)
            proposal.accept(moved)
            rate = moved[local].mean() if local.any() else BEST_ACCEPTANCE
            step = float(np.clip(step * np.exp(2 * (rate - BEST_ACCEPTANCE)), 1e-6, 1))
            remembered = memory.of(chains)
            if self.moves is None and move > 0 and remembered < mixed:
                break
        flexible = proposal.lumpy or not proposal.unskewed
        return replace(chains.result(), memory=remembered, step=step, flexible=flexible)


class Memory:
    """The largest correlation between then and now, over the parameters and the loss."""

    def __init__(self, start: Particles) -> None:
        features = np.column_stack([start.points, start.losses])
        # Clipping to the bulk keeps one far outlier from deciding.
        self.bounds = np.quantile(features, [0.02, 0.98], axis=0)
        self.varies = self.bounds[1] > self.bounds[0]
        self.before = start.memory
        self.then = self._standardise(features)

    def _standardise(self, features: Array) -> Array:
        low, high = self.bounds[:, self.varies]
        scaled = (np.clip(features[:, self.varies], low, high) - low) / (high - low)
        scaled -= scaled.mean(axis=0)
        return scaled / (np.linalg.norm(scaled, axis=0) + 1e-300)

    def of(self, chains: Chains) -> float:
        if not self.varies[:-1].all():
            return 1.0
        now = self._standardise(np.column_stack([chains.points, chains.losses]))
        return self.before * float(np.einsum("nm,nm->m", self.then, now).max())
