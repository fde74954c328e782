"""Whether the particles have found the posterior, and a new start for them if they have not.

Tempering falls behind when the mass moves faster than the particles follow. They then look well
mixed, and are wrong. Scouts look for mass that they lack; if there is any, the sampler tempers again,
from a guide that covers both the particles and the modes, in place of the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, logsumexp

from gibbspde.problem.priors import Prior
from gibbspde.smc.evidence import bridge
from gibbspde.smc.guide import Excess, Guide
from gibbspde.smc.moves import BatchedLoss
from gibbspde.smc.particles import Particles, effective_size, normalise
from gibbspde.smc.proposal import Proposal, fit_proposal
from gibbspde.smc.scouts import Landscape, Modes, find_modes, promising
from gibbspde.smc.target import Target
from gibbspde.tools.arrays import Array

MOST_MODES, DRAWS_A_MODE, MOST_REPAIRS = 24, 150, 5
# A mode is weighed if Laplace's formula puts it within this of the log evidence.
NEGLIGIBLE = 8.0
# A mode that few scouts reach suggests others that none did.
AGREEING = 4
# The share of the posterior that may be missing at a mode.
MISSING = 0.02
# A change of weight · loss between two calls at one point that distorts the posterior.
MOST_JITTER = 0.1


@dataclass(frozen=True)
class Review:
    target: Target
    prior: Prior
    # Tempers `count` draws of a guide to exp(−loss) × guide.
    temper: Callable[[Guide, BatchedLoss, int], Particles]
    rng: np.random.Generator

    def finish(self, particles: Particles) -> tuple[Particles, bool]:
        """The particles with their evidence; or new ones, and True, if these fail the review."""
        weight, points = particles.weight, particles.points
        nudged = np.nextafter(points[:: len(points) // 3 + 1], self.prior.median)
        gaps = np.abs(self.target.afresh(nudged) - particles.losses[:: len(points) // 3 + 1])
        jitter = weight * float(gaps.max() - 8 * np.spacing(np.abs(particles.losses).max()))
        if jitter > MOST_JITTER:
            return replace(particles, jitter=jitter), False
        proposal = fit_proposal(points, self.prior, particles.flexible, self.rng)
        log_z, error = bridge(particles, proposal, self.target, self.rng)
        if error > 0.1 and not particles.flexible:
            proposal = fit_proposal(points, self.prior, True, self.rng)
            log_z, error = bridge(particles, proposal, self.target, self.rng)
        doubt = 3 * np.hypot(error, particles.log_evidence_error) + 0.1
        lost = particles.log_evidence - log_z > doubt
        behind = log_z - particles.log_evidence > doubt
        reviewed = particles
        if behind or error < particles.log_evidence_error:
            reviewed = replace(particles, log_evidence=log_z, log_evidence_error=error)
        if len(points) < 10 * len(self.prior):  # too few to fit a guide to
            return reviewed, False
        landscape = Landscape(self.target, self.prior, weight)
        starts = np.vstack([particles.starts, promising(particles, 250, 2)])
        modes = find_modes(landscape, starts, self._among(particles, proposal))
        modes = modes[modes.log_masses > reviewed.log_evidence - NEGLIGIBLE][:MOST_MODES]
        lacking = [self._lacks(reviewed, landscape, modes[k : k + 1]) for k in range(len(modes))]
        modes = modes[np.flatnonzero(lacking)]
        missed = len(modes) > 0
        # Unless the posterior is nearly Gaussian, a repair stands only if another adds nothing.
        growing = particles.repairs and log_z > particles.least_log_evidence + 6 * error + 0.1
        unsettled = lost or behind or (growing and error * np.sqrt(len(points)) > 0.5)
        if (missed or unsettled) and particles.repairs < MOST_REPAIRS:
            floor = min(log_z, reviewed.log_evidence) - 3 * error - 0.1
            floor = max(floor, particles.least_log_evidence, particles.log_evidence - doubt)
            fresh = self._begin_again(particles, landscape, modes, proposal)
            return replace(fresh, least_log_evidence=floor), True
        deficit = max(particles.log_evidence, particles.least_log_evidence) - reviewed.log_evidence
        lost = lost or particles.least_log_evidence > log_z + 3 * error
        unexplored = max(deficit, 0.1) if missed or lost or behind else 0.0
        return replace(reviewed, unexplored=unexplored), False

    def shortcut(self, particles: Particles, goal: float) -> Particles:
        """Particles at `goal` without the stages between, if scouts agree on where the mass is
        and find it nearly Gaussian there. Otherwise the same ones, with what the scouts found."""
        count, dimension = particles.points.shape
        each = max(2, min(count // 25, 150 // dimension))
        starts = np.vstack([promising(particles, 1000, each, best) for best in (1, 0.2)])
        landscape = Landscape(self.target, self.prior, goal)
        modes = _heaviest(find_modes(landscape, np.vstack([particles.starts, starts])))
        found = np.repeat(
            self.prior.from_unbounded(modes.centres)[0], modes.visitors.clip(max=AGREEING), axis=0
        )
        particles = replace(particles, starts=found)
        if len(found) == 0 or modes.visitors.min() < AGREEING:
            return particles
        shares = normalise(self._importance(landscape, modes, DRAWS_A_MODE * len(modes))[1])[0]
        if not effective_size(shares) > 0.5 * len(shares):
            return particles
        return self._begin_again(particles, landscape, modes, None)

    def _among(self, particles: Particles, proposal: Proposal) -> Callable[[Array, Array], Array]:
        """Tells scouts that have joined the particles, with an energy that is ordinary there."""
        log_jacobian = self.prior.from_unbounded(self.prior.to_unbounded(particles.points))[1]
        energies = particles.weight * particles.losses - self.prior.log_density(particles.points)
        low, high = np.quantile(energies - log_jacobian, [0.1, 0.9])
        least = np.quantile(proposal.log_q, 0.2) + proposal.log_constant

        def known(free: Array, energy: Array) -> Array:
            ordinary = (low < energy) & (energy < high)
            if ordinary.any():
                ordinary &= proposal.log_density(self.prior.from_unbounded(free)[0]) > least
            return ordinary

        return known

    def _importance(self, landscape: Landscape, modes: Modes, count: int) -> tuple[Array, Array]:
        """Draws around the modes, in unbounded coordinates, and their log importance weights."""
        mixture = Guide(self.prior, modes).mixture
        free = mixture.sample(count, self.rng)
        energy = landscape.energy(free, landscape.readings(free))
        return free, np.maximum(-energy - mixture.log_density(free) - mixture.log_constant, -1e300)

    def _lacks(self, particles: Particles, landscape: Landscape, mode: Modes) -> bool:
        """Whether the ellipsoid around one mode holds more mass than it holds particles."""
        whitening = np.linalg.inv(mode.roots[0]).T

        def inside(free: Array) -> Array:
            return (((free - mode.centres) @ whitening) ** 2).sum(axis=1) < chdtri(
                len(whitening), 0.01
            )

        held = inside(self.prior.to_unbounded(particles.points)).mean()
        if held > 0.9 or (held > 0.5 and not particles.flexible):
            return False
        draws, log_weights = self._importance(landscape, mode, DRAWS_A_MODE)
        masses = inside(draws) * np.exp(np.minimum(log_weights - particles.log_evidence, 50))
        variance = masses.var() / len(masses) + held * (1 - held) / len(particles.points)
        chance = 3 * np.sqrt(variance + (held * particles.log_evidence_error) ** 2)
        return bool(masses.mean() > MISSING + held + (chance if held else 0))

    def _begin_again(
        self, particles: Particles, landscape: Landscape, modes: Modes, fitted: Proposal | None
    ) -> Particles:
        weight, count = landscape.weight, len(particles.points)
        if fitted is not None:
            fitted.widen(1 + 1.5 / np.sqrt(len(self.prior)))
        for _ in range(4):
            # A surrogate has yet to learn the new places, and its modes move as it does.
            points = Guide(self.prior, modes, fitted).draw(count, self.rng)
            points = points[np.isfinite(self.prior.log_density(points))]
            if not len(modes) or not self.target.refine(points, weight, lambda _: (weight, True)):
                break
            centres = self.prior.from_unbounded(modes.centres)[0]
            if not len(moved := _heaviest(find_modes(landscape, centres))):
                break
            change, modes = logsumexp(moved.log_masses) - logsumexp(modes.log_masses), moved
            if abs(change) < 0.3:
                break
        guide = Guide(self.prior, modes, fitted)
        fresh = self.temper(guide, Excess(guide, self.target, self.prior, weight), count)
        return replace(
            fresh,
            weight=weight,
            losses=self.target(fresh.points),
            starts=np.vstack([self.prior.from_unbounded(modes.centres)[0], particles.starts]),
            repairs=particles.repairs + 1,
        )


def _heaviest(modes: Modes) -> Modes:
    return modes[modes.log_masses > modes.log_masses.max(initial=-np.inf) - NEGLIGIBLE][:MOST_MODES]
