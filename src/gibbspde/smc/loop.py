"""The sampler's loop: tempering on a loss that is refined on the way, and reviewed at the end."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from gibbspde.smc.guide import Excess, Guide
from gibbspde.smc.moves import Care
from gibbspde.smc.particles import Particles, reweight
from gibbspde.smc.review import Review
from gibbspde.smc.state import SamplerState
from gibbspde.smc.target import Target
from gibbspde.smc.tempering import MOST_STAGES, Tempering, next_weight
from gibbspde.tools.arrays import Array

# A change of the loss that leaves a smaller effective share is not repaired by reweighting.
LEAST_SURVIVING = 0.3


@dataclass(frozen=True)
class Sampler:
    target: Target
    tempering: Tempering  # of the target, from the prior
    review: Review | None  # the paper's method has none
    rerun: bool  # whether every change of the loss sends the particles back to the prior

    def run(
        self, state: SamplerState, goal: float, shortcuts: bool
    ) -> Generator[SamplerState, None, SamplerState]:
        """Yield the state after each stage, until it stands for exp(−goal · loss) × prior.

        The reviewed final state is returned, not yielded. With `shortcuts`, the weights on the way
        may be skipped.
        """
        for _ in range(MOST_STAGES):
            if not state.begun or state.particles.weight < goal:
                if self.refine(state.particles, goal) or not state.begun:
                    state = self.follow_new_loss(state)
                state = self.advance(state, goal, shortcuts)
            elif self.target.verify(state.particles.points, goal):
                # The target was found wanting and has changed, so the last stage is done again.
                state = self.tempering.stage(self.follow_new_loss(state), goal)
            else:
                state, guide = self.judge(state)
                if guide is None:
                    return state
                state = self.temper_from(guide, state, goal)
            yield state
        raise RuntimeError(f"{MOST_STAGES} stages did not reach the weight {goal:g}")

    def advance(self, state: SamplerState, goal: float, shortcuts: bool) -> SamplerState:
        """One stage; or, if stages are dear and scouts find a guide, all that are left."""
        if self.review is None:
            return self.tempering.stage(state, goal)
        findings = state.findings.after_stage(state.particles, state.mixing)
        guide = None
        if shortcuts and findings.shortcut_is_due(state.particles, state.mixing):
            findings, guide = self.review.shortcut(state.particles, findings, goal)
        state = replace(state, findings=findings)
        if guide is not None:
            return self.temper_from(guide, state, goal)
        # While a shortcut is likely, the stages only explore, and need not mix well.
        hurried = shortcuts and not findings.long_run
        return self.tempering.stage(state, goal, Care.HURRIED if hurried else Care.ON_THE_WAY)

    def judge(self, state: SamplerState) -> tuple[SamplerState, Guide | None]:
        """The state with the review's findings, and a guide if the particles need a repair."""
        if self.review is None:
            return state, None
        particles, findings, guide = self.review.finish(
            state.particles, state.mixing, state.findings
        )
        return replace(state, particles=particles, findings=findings), guide

    def temper_from(self, guide: Guide, state: SamplerState, goal: float) -> SamplerState:
        """New particles at `goal`, by tempering from the guide in place of the prior."""
        excess = Excess(guide, self.target, self.tempering.prior, goal)
        guided = replace(self.tempering, loss=excess, prior=guide)
        fresh = guided.from_draws(len(state.particles.points), 1.0)
        losses = self.target(fresh.particles.points)  # taking them out of the excess loses digits
        particles = replace(fresh.particles, weight=goal, losses=losses)
        return replace(fresh, particles=particles, findings=state.findings)

    def refine(self, particles: Particles, goal: float) -> bool:
        """Make the target accurate for the coming stage. True if the loss changed."""

        def ahead(losses: Array) -> tuple[float, bool]:
            trial = replace(particles, losses=losses, shares=np.ones(len(losses)))
            tempering = self.tempering
            weight = next_weight(trial, goal, tempering.ess_fraction, tempering.backtracking)
            return weight, weight == goal

        return self.target.refine(particles.points, particles.weight, ahead)

    def follow_new_loss(self, state: SamplerState) -> SamplerState:
        """Reweight to the changed loss; if asked, or if too few survive, start from the prior."""
        old = state.particles
        count, losses = len(old.points), self.target(old.points)
        if old.weight == 0:
            return replace(state, particles=replace(old, losses=losses))
        if not self.rerun and np.isfinite(losses).any():
            corrected = reweight(old, old.weight, losses - old.losses, state.mixing.redundancy)
            if corrected.ess > LEAST_SURVIVING * count:
                return replace(state, particles=replace(corrected, losses=losses))
        # The evidence found under so different a loss is no floor for the new one.
        findings = replace(state.findings, least_log_evidence=-np.inf)
        return replace(self.tempering.from_draws(count, old.weight), findings=findings)
