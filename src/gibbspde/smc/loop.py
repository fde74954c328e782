"""The tempering loop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gibbspde.problem.priors import Prior
from gibbspde.smc.moves import Chains
from gibbspde.smc.particles import Particles, resample, reweight
from gibbspde.smc.tempering import next_weight
from gibbspde.tools.errors import Array

MOST_STAGES = 2000
# A change of the loss that leaves a smaller effective share is not repaired by reweighting.
LEAST_SURVIVING = 0.3


class Target(Protocol):
    """A batched loss, exact or approximate. Each hook says whether it changed the loss."""

    def __call__(self, points: Array) -> Array:
        """Losses (n,) at points (n, M); inf where the density is zero."""

    def refine(
        self, points: Array, weight: float, ahead: Callable[[Array], tuple[float, bool]]
    ) -> bool:
        """Become accurate at points drawn at `weight`; `ahead(losses)` gives the weight of the
        coming stage, and whether that stage is the last."""

    def verify(self, points: Array, weight: float) -> bool:
        """Check the points that are about to be returned, and refine if they fail."""


@dataclass(frozen=True)
class Sampler:
    target: Target
    prior: Prior
    move: Callable[[Chains, Particles, bool, np.random.Generator], Particles]
    ess_fraction: float
    backtracking: float | None
    resampling: str
    rerun: bool
    rng: np.random.Generator

    def run(self, particles: Particles, goal: float) -> Iterator[Particles]:
        """Yield the particles after each stage, until they stand for exp(−goal · loss) × prior."""
        for _ in range(MOST_STAGES):
            if particles.moves and particles.weight == goal:
                changed = self.target.verify(particles.points, goal)
                if not changed:
                    return
            else:
                changed = self.refine(particles, goal)
            if changed or not particles.moves:
                particles = self.follow_new_loss(particles)
            particles = self.stage(particles, goal)
            yield particles
        raise RuntimeError(f"{MOST_STAGES} stages did not reach the weight {goal:g}")

    def stage(self, particles: Particles, goal: float) -> Particles:
        """Raise the weight, reweight, resample, move."""
        weight = next_weight(particles, goal, self.ess_fraction, self.backtracking)
        if weight == particles.weight < goal:
            raise RuntimeError(f"tempering is stuck at the weight {weight:g}: the loss jumps about")
        weighted = reweight(particles, weight - particles.weight, particles.losses)
        # A mere correction of the loss makes few copies, so there is little to forget.
        copied = 1 if weight > particles.weight else 2 * (1 - weighted.ess / len(weighted.points))
        weighted = replace(weighted, weight=weight, memory=min(1, particles.memory + copied))
        chains = Chains(resample(weighted, self.rng, self.resampling), self.target, self.prior)
        return self.move(chains, weighted, weight == goal, self.rng)

    def draw(self, count: int) -> Particles:
        """Draws from the prior, whose losses are still to be evaluated."""
        return Particles(
            self.prior.draw(count, self.rng), np.zeros(count), np.full(count, 1 / count)
        )

    def refine(self, particles: Particles, goal: float) -> bool:
        def ahead(losses: Array) -> tuple[float, bool]:
            trial = replace(particles, losses=losses, shares=np.ones(len(losses)))
            weight = next_weight(trial, goal, self.ess_fraction, self.backtracking)
            return weight, weight == goal

        return self.target.refine(particles.points, particles.weight, ahead)

    def follow_new_loss(self, particles: Particles) -> Particles:
        """Reweight to the changed loss; if asked, or if too few survive, start from the prior."""
        count, weight = len(particles.points), particles.weight
        losses = self.target(particles.points)
        if weight == 0:
            return replace(particles, losses=losses)
        if not self.rerun and np.isfinite(losses).any():
            corrected = reweight(particles, weight, losses - particles.losses)
            if corrected.ess > LEAST_SURVIVING * count:
                return replace(corrected, losses=losses)
        particles = self.follow_new_loss(self.draw(count))
        for _ in range(MOST_STAGES):
            particles = self.stage(particles, weight)
            if particles.weight == weight:
                break
        return particles
