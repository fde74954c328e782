"""Plain SMC: the stages that raise the weight of a loss that does not change."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from gibbspde.problem.priors import Prior
from gibbspde.smc.guide import Guide
from gibbspde.smc.moves import Care, Chains, Mixing, Move
from gibbspde.smc.particles import Particles, resample, reweight
from gibbspde.smc.state import SamplerState
from gibbspde.smc.target import Loss

MOST_STAGES = 2000
# A correction of the loss that copies a smaller share of the particles needs no move.
HARDLY_ANY = 0.002


@dataclass(frozen=True)
class Tempering:
    """From the prior, or from a guide in its place, towards exp(−goal · loss) times it."""

    loss: Loss
    prior: Prior
    move: Move
    ess_fraction: float
    backtracking: float | None
    resampling: str
    rng: np.random.Generator

    def stage(self, state: SamplerState, goal: float, care: Care = Care.ON_THE_WAY) -> SamplerState:
        """Raise the weight, reweight, resample, move."""
        particles = state.particles
        mixing = state.mixing if state.begun else Mixing(memory=0)  # draws are independent
        weight = next_weight(particles, goal, self.ess_fraction, self.backtracking)
        increment = weight - particles.weight
        if increment == 0 and weight < goal:
            raise RuntimeError(f"tempering is stuck at the weight {weight:g}: the loss jumps about")
        weighted = reweight(particles, increment, particles.losses, mixing.redundancy)
        weighted = replace(weighted, weight=weight)
        chains = Chains(resample(weighted, self.rng, self.resampling), self.loss, self.prior)
        owed = self._owed(weighted, increment)
        mixing = replace(mixing, memory=min(1, mixing.memory + owed))
        if increment == 0 and state.begun and owed < HARDLY_ANY:
            return replace(state, particles=chains.result(), mixing=replace(mixing, moves=0))
        mixing = self.move(
            chains, weighted, mixing, Care.LAST if weight == goal else care, self.rng
        )
        return SamplerState(chains.result(), mixing, state.findings, weighted.ess)

    def _owed(self, weighted: Particles, increment: float) -> float:
        """The memory that a resampling adds, and that the moves must work off.

        In full, if they have to follow the mass and show how slowly it passes between modes. At a
        lone mode, or after a mere correction, it is that of the copies and their originals.
        """
        following = increment > 0 and not (isinstance(self.prior, Guide) and self.prior.lone_mode)
        if following or self.resampling == "multinomial":  # which copies even at equal shares
            return 1.0
        return 2 * (1 - weighted.ess / len(weighted.points))

    def draw(self, count: int) -> Particles:
        """Draws from the prior, whose losses are still to be evaluated."""
        points = self.prior.draw(count, self.rng)
        return Particles(points, np.zeros(count), np.full(count, 1 / count))

    def from_draws(self, count: int, goal: float) -> SamplerState:
        """All stages, from new draws to the weight `goal`."""
        draws = self.draw(count)
        state = SamplerState(replace(draws, losses=self.loss(draws.points)))
        for _ in range(MOST_STAGES):
            state = self.stage(state, goal)
            if state.particles.weight == goal:
                return state
        raise RuntimeError(f"{MOST_STAGES} stages did not reach the weight {goal:g}")


def next_weight(
    particles: Particles, goal: float, ess_fraction: float, backtracking: float | None
) -> float:
    """The next weight, at most `goal`, at which `ess_fraction` of the particles stay effective.

    The increment shrinks by the factor `backtracking` until it passes, or else is solved for.
    """
    alive = np.isfinite(particles.losses) & (particles.shares > 0)
    if not alive.any():
        return goal
    shares = particles.shares[alive] / particles.shares[alive].sum()
    excess = particles.losses[alive] - particles.losses[alive].min()

    def margin(increment: float) -> float:
        with np.errstate(over="ignore"):
            factors = np.exp(-increment * excess)
        return float((shares @ factors) ** 2 / (shares @ factors**2)) - ess_fraction

    increment = goal - particles.weight
    if margin(increment) > 0:
        return goal
    if backtracking is not None:
        while margin(increment) <= 0:
            increment *= backtracking
        return particles.weight + increment
    # Here every factor exceeds the square root of ess_fraction, so the margin is positive.
    safe = np.log(-np.log(ess_fraction) / 2) - np.log(excess.max())
    root = brentq(lambda log: margin(np.exp(log)), safe, np.log(increment) + 1e-9, xtol=1e-3)
    return min(goal, particles.weight + float(np.exp(root)))
