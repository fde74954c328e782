"""Metropolis–Hastings moves that leave the tempered posterior invariant.

Every proposal is reversible for some density q, so one acceptance ratio serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from gibbspde.problem.priors import Prior
from gibbspde.smc.particles import Particles
from gibbspde.smc.proposal import fit_proposal
from gibbspde.smc.target import Loss
from gibbspde.tools.arrays import SMALLEST, Array

BatchedLoss = Callable[[Array], Array]

# The correlation with their starting positions at which particles count as mixed.
MIXED_ON_THE_WAY, MIXED_AT_THE_END = 0.25, 0.12
BEST_ACCEPTANCE = 0.2
FIT_BEFORE_MOVES = (0, 10, 20, 40, 80, 160)
# If this much correlation is left at the next fit, mixtures are worth their cost.
SLOW_MIXING = 0.55
# Particles that have not moved at all still come from many ancestors.
MOST_MEMORY = 0.9


class Care(Enum):
    """How well a stage must mix."""

    HURRIED = auto()  # as on the way, but it stops once it has proved slow
    ON_THE_WAY = auto()
    LAST = auto()


def slow_moves(dimension: int) -> int:
    """The moves from which a stage counts as slow: a round posterior needs far fewer."""
    return 11 + dimension


def most_moves(dimension: int) -> int:
    """After so many a stage ends unmixed, and leaves it to the review or to a warning."""
    return 60 + 8 * dimension


@dataclass(frozen=True)
class Mixing:
    """What a stage's moves measured, and the tuning from which the next stage starts."""

    acceptance: float = 1.0
    moves: int = 0
    memory: float = 1.0  # how much the particles still resemble the copies that they began as
    step: float = 1.0
    flexible: bool = False  # whether the proposal is worth a search among mixtures

    @property
    def redundancy(self) -> float:
        """How many particles are worth one independent draw, as in an AR(1) chain."""
        correlation = float(np.clip(self.memory, 0, MOST_MEMORY))
        return (1 + correlation) / (1 - correlation)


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

    def __init__(self, particles: Particles, loss: Loss, prior: Prior) -> None:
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
        return replace(self.start, points=self.points, losses=self.losses)

    def mixing(self, memory: float, step: float = 1.0, flexible: bool = False) -> Mixing:
        return Mixing(
            float(np.mean(self.acceptances)), len(self.acceptances), memory, step, flexible
        )


# Steps the chains, given the particles before their resampling and the last stage's mixing.
Move = Callable[[Chains, Particles, Mixing, Care, np.random.Generator], Mixing]


@dataclass(frozen=True)
class AutoregressiveMove:
    """The paper's move: each coordinate shrinks towards its weighted mean and gains noise."""

    correlation: float
    moves: int

    def __call__(
        self,
        chains: Chains,
        weighted: Particles,
        before: Mixing,
        care: Care,
        rng: np.random.Generator,
    ) -> Mixing:
        mean = weighted.shares @ weighted.points
        sd = np.sqrt(weighted.shares @ (weighted.points - mean) ** 2) + 1e-14 * chains.prior.spread
        for _ in range(self.moves):
            current = (chains.points - mean) / sd
            noise = np.sqrt(1 - self.correlation**2) * rng.standard_normal(current.shape)
            proposed = self.correlation * current + noise
            chains.step(mean + sd * proposed, (proposed**2 - current**2).sum(axis=1) / 2, rng)
        return chains.mixing(Memory(chains.start, before).of(chains))


@dataclass(frozen=True)
class AdaptiveMove:
    """Crank–Nicolson steps on a fitted proposal until the particles have forgotten their start."""

    moves: int | None = None

    def __call__(
        self,
        chains: Chains,
        weighted: Particles,
        before: Mixing,
        care: Care,
        rng: np.random.Generator,
    ) -> Mixing:
        count, dimension = chains.points.shape
        step, flexible, remembered = before.step, before.flexible, 1.0
        memory = Memory(chains.start, before)
        mixed = (MIXED_AT_THE_END if care is Care.LAST else MIXED_ON_THE_WAY) + 1 / np.sqrt(count)
        most = slow_moves(dimension) if care is Care.HURRIED else most_moves(dimension)
        for move in range(self.moves or most):
            if move in FIT_BEFORE_MOVES:
                flexible = flexible or (move > 0 and remembered > SLOW_MIXING)
                proposal = fit_proposal(chains.points, chains.prior, flexible, rng)
            moved = chains.step(*proposal.draw(step, rng), rng)
            proposal.accept(moved)
            step = float(np.clip(step * np.exp(2 * (moved.mean() - BEST_ACCEPTANCE)), 1e-6, 1))
            remembered = memory.of(chains)
            if self.moves is None and move > 0 and remembered < mixed:
                break
        return chains.mixing(remembered, step, flexible)


class Memory:
    """The largest correlation between then and now, over the parameters and the loss, times the
    memory with which the moves began."""

    def __init__(self, start: Particles, before: Mixing) -> None:
        features = np.column_stack([start.points, start.losses])
        # Clipping to the bulk keeps one far outlier from deciding.
        self.bounds = np.quantile(features, [0.02, 0.98], axis=0)
        self.varies = self.bounds[1] > self.bounds[0]
        self.before = before.memory
        self.then = self._standardise(features)

    def _standardise(self, features: Array) -> Array:
        low, high = self.bounds[:, self.varies]
        scaled = (np.clip(features[:, self.varies], low, high) - low) / (high - low)
        scaled -= scaled.mean(axis=0)
        return scaled / np.maximum(np.linalg.norm(scaled, axis=0), SMALLEST)

    def of(self, chains: Chains) -> float:
        if not self.varies[:-1].all():
            return 1.0
        now = self._standardise(np.column_stack([chains.points, chains.losses]))
        return self.before * float(np.einsum("nm,nm->m", self.then, now).max())
