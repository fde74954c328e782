"""The tempering loop."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gibbspde.problem.priors import Prior
from gibbspde.smc.guide import Guide
from gibbspde.smc.moves import Chains
from gibbspde.smc.particles import Particles, resample, reweight
from gibbspde.smc.review import Review
from gibbspde.smc.scouts import promising
from gibbspde.smc.target import Target
from gibbspde.smc.tempering import next_weight
from gibbspde.tools.arrays import Array

MOST_STAGES = 2000
# A change of the loss that leaves a smaller effective share is not repaired by reweighting.
LEAST_SURVIVING = 0.3
# A shortcut is tried after a stage of so many moves, or after so many in all.
SLOW_STAGE, LONG_RUN = 12, 100


@dataclass(frozen=True)
class Sampler:
    target: Target
    prior: Prior
    move: Callable[[Chains, Particles, bool, np.random.Generator], Particles]
    ess_fraction: float
    backtracking: float | None
    resampling: str
    rerun: bool
    reviewed: bool
    rng: np.random.Generator

    def run(
        self, particles: Particles, goal: float, shortcuts: bool = True
    ) -> Generator[Particles, None, Particles]:
        """Yield the particles after each stage, until they stand for exp(−goal · loss) × prior."""
        for _ in range(MOST_STAGES):
            if not particles.moves or particles.weight < goal:
                if self.refine(particles, goal) or not particles.moves:
                    particles = self.follow_new_loss(particles)
                particles = self.advance(particles, goal, shortcuts)
            elif self.target.verify(particles.points, goal):
                particles = self.stage(self.follow_new_loss(particles), goal)
            else:
                particles, repaired = self.review(particles)
                if not repaired:
                    return particles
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

    def advance(self, particles: Particles, goal: float, shortcuts: bool) -> Particles:
        """A stage, which leaves starts for the scouts; or a shortcut, if stages have become dear."""
        if not self.reviewed:
            return self.stage(particles, goal)
        effort, dimension = particles.effort + particles.moves, particles.points.shape[1]
        # A stage that mixes slowly has ridges or lumps, each of which may lead elsewhere.
        hard = particles.moves >= SLOW_STAGE + dimension - 1
        new = promising(particles, *((1000, 8) if hard or not particles.weight else (250, 2)))
        particles = replace(
            particles,
            effort=effort,
            starts=np.vstack([particles.starts.reshape(-1, dimension), new]),
        )
        if shortcuts and (hard or effort >= LONG_RUN) and effort >= particles.next_shortcut:
            particles = self._reviewer().shortcut(particles, goal)
            if particles.weight == goal:
                return particles
            particles = replace(particles, next_shortcut=2 * effort * (effort >= LONG_RUN))
        # While a shortcut is likely, the stages only explore, and need not mix well.
        hurried = shortcuts and effort < LONG_RUN
        return self.stage(
            replace(particles, most_moves=(SLOW_STAGE + dimension - 1) * hurried), goal
        )

    def review(self, particles: Particles) -> tuple[Particles, bool]:
        if (
            not self.reviewed
            or particles.weight == 0
            or len(particles.points) < 5 * len(self.prior)
        ):
            return particles, False
        starts = particles.starts.reshape(-1, len(self.prior))
        return self._reviewer().finish(replace(particles, starts=starts))

    def _reviewer(self) -> Review:
        def temper(guide: Guide, loss: Any, count: int) -> Particles:
            guided = replace(self, target=loss, prior=guide)
            return guided.temper(guided.draw(count), 1.0)

        return Review(self.target, self.prior, temper, self.rng)

    def temper(self, draws: Particles, weight: float) -> Particles:
        """From fresh draws to `weight`, on the loss as it is."""
        particles = replace(draws, losses=self.target(draws.points))
        for _ in range(MOST_STAGES):
            particles = self.stage(particles, weight)
            if particles.weight == weight:
                break
        return particles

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
        fresh = self.temper(self.draw(count), weight)
        return replace(fresh, starts=particles.starts, repairs=particles.repairs)
