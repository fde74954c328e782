"""Whether the particles have found the posterior, and a guide to it if they have not.

Tempering falls behind when the mass moves faster than the particles follow. They then look well
mixed, and are wrong. Two things show it: scouts find a mode that lacks particles, or bridge sampling
finds another evidence than the tempering did. The sampler then tempers again, from a guide that covers
both the particles and the modes. That is a repair. A shortcut is the same, before the stages are done.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri

from gibbspde.problem.priors import Prior
from gibbspde.smc.evidence import Evidences, bridge
from gibbspde.smc.guide import Guide
from gibbspde.smc.moves import Mixing, slow_moves
from gibbspde.smc.particles import Particles, effective_size, normalise
from gibbspde.smc.proposal import Proposal, fit_proposal
from gibbspde.smc.scouts import Landscape, Modes, find_modes, promising
from gibbspde.smc.target import Readings, Target
from gibbspde.tools.arrays import Array

# The particles a parameter that it takes to fit a density for the bridge, and one for a guide.
FEWEST_TO_BRIDGE, FEWEST_TO_REPAIR = 5, 10
MOST_MODES, DRAWS_A_MODE, MOST_REPAIRS = 24, 150, 5
# Scouts start from so many draws of the prior, which alone reach every basin, and of each stage.
STARTS_FROM_PRIOR, STARTS_A_STAGE = 8, 2
# A stage's starts are chosen among so many particles, since all pairs are compared.
COMPARED = 250
# A scout's step costs a call for each parameter, and all of them should cost far less than a move.
PARTICLES_A_SCOUT, CALLS_A_STEP = 25, 150
# A shortcut is worth a try even if no stage is slow: after so many moves in all, and with so many
# parameters from the start.
LONG_RUN, MANY_PARAMETERS = 100, 8
# In one try a surrogate may learn so many times where the scouts end, and as often around the modes.
MOST_LESSONS = 15
# A mode is weighed if Laplace's formula puts it within this of the log evidence.
NEGLIGIBLE = 8.0
# A mode that few scouts reach suggests others that none did.
AGREEING = 4
# The effective share of importance draws from which modes count as nearly Gaussian.
NEARLY_GAUSSIAN = 0.5
# How much narrower than the prior a mode is, in the mean of all directions, if the way is long.
FAR_NARROWER = 6
# The share of the posterior that may be missing at a mode.
MISSING = 0.02
# A change of weight · loss between two calls at one point that distorts the posterior.
MOST_JITTER = 0.1


@dataclass(frozen=True)
class Findings:
    """What the review keeps from stage to stage, and what it could not mend."""

    # For scouts. Each stage adds some, and a shortcut's try puts their ends in their place.
    starts: Array = field(default_factory=lambda: np.empty((0, 0)))
    effort: int = 0  # moves so far
    next_shortcut: int = 0  # the effort before which none is tried
    repairs: int = 0  # a shortcut counts as one
    least_log_evidence: float = -np.inf  # that the particles before a repair had found
    unexplored: float = 0.0  # by how much the log evidence is in doubt
    jitter: float = 0.0  # of weight · loss, between two calls at one point

    @property
    def long_run(self) -> bool:
        return self.effort >= LONG_RUN

    def starts_and(self, more: Array) -> Array:
        return np.vstack([self.starts.reshape(-1, more.shape[1]), more])

    def after_stage(self, particles: Particles, mixing: Mixing) -> "Findings":
        """With the stage's moves counted, and a few of its particles kept as starts."""
        if particles.weight == 0:
            new = promising(particles, STARTS_FROM_PRIOR)
        else:
            new = promising(particles, STARTS_A_STAGE, COMPARED)
        return replace(self, starts=self.starts_and(new), effort=self.effort + mixing.moves)

    def shortcut_is_due(self, particles: Particles, mixing: Mixing) -> bool:
        dimension = particles.points.shape[1]
        many = particles.weight == 0 and dimension >= MANY_PARAMETERS
        slow = mixing.moves >= slow_moves(dimension)
        return (many or slow or self.long_run) and self.effort >= self.next_shortcut


@dataclass(frozen=True)
class Review:
    target: Target
    readings: Readings
    prior: Prior
    rng: np.random.Generator
    steered: bool = False  # whether the moves follow the gradient, and so can leave a poor guide

    def finish(
        self, particles: Particles, mixing: Mixing, findings: Findings
    ) -> tuple[Particles, Findings, Guide | None]:
        """The particles with their best evidence, the findings, and a guide if a repair is due.

        In turn: is the model deterministic, do the evidences agree, does any mode lack particles?
        What the repairs cannot mend stays in the findings, and becomes a warning.
        """
        count, dimension = particles.points.shape
        if particles.weight == 0 or count < FEWEST_TO_BRIDGE * dimension:
            return particles, findings, None
        if (jitter := self._jitter(particles)) > MOST_JITTER:
            return particles, replace(findings, jitter=jitter), None
        fitted = fit_proposal(particles.points, self.prior, mixing.flexible, self.rng)
        bridged, error = bridge(particles, mixing.redundancy, fitted, self.target, self.rng)
        evidences = Evidences(particles, bridged, error, findings.least_log_evidence)
        particles = evidences.best()
        doubting = replace(findings, unexplored=evidences.deficit())
        if count < FEWEST_TO_REPAIR * dimension:
            return particles, doubting if evidences.in_doubt else findings, None
        missed = self._missed_modes(particles, findings)
        held_back = findings.repairs > 0 and not self.steered and evidences.still_growing
        unsettled = evidences.disagree or held_back
        if (len(missed) or unsettled) and findings.repairs < MOST_REPAIRS:
            findings = replace(findings, least_log_evidence=evidences.new_floor())
            return particles, *self._guide(particles, findings, particles.weight, missed, fitted)
        return particles, doubting if len(missed) or evidences.in_doubt else findings, None

    def shortcut(
        self, particles: Particles, findings: Findings, goal: float
    ) -> tuple[Findings, Guide | None]:
        """A guide to the weight `goal`, if scouts agree on where the mass is, and tempering from
        there pays. Their ends become the starts of the next try, each with the votes that it got."""
        count, dimension = particles.points.shape
        each = max(2, min(count // PARTICLES_A_SCOUT, CALLS_A_STEP // dimension))
        # Those among the best fifth are the furthest along a ridge.
        starts = np.vstack([promising(particles, each), promising(particles, each, best=0.2)])
        landscape = Landscape(self.readings, self.prior, goal)
        if modes := self._scout(landscape, findings.starts_and(starts)):
            modes = _weighty(modes, modes.log_masses.max())
            ends = np.repeat(self._centres(modes), modes.visitors.clip(max=AGREEING), axis=0)
            findings = replace(findings, starts=ends)
            if modes.visitors.min() >= AGREEING and self._pays(landscape, modes):
                return self._guide(particles, findings, goal, modes, None)
        if findings.long_run:  # or it would now be tried at every stage
            findings = replace(findings, next_shortcut=2 * findings.effort)
        return findings, None

    def _scout(self, landscape: Landscape, starts: Array) -> Modes | None:
        """The modes of the model itself; None if a surrogate does not learn them in time.

        Where the scouts end, a surrogate may be wrong. It then learns there, and they go on. It
        has served once a search from the starts ends where it has nothing to learn.
        """
        origins = starts
        for _ in range(MOST_LESSONS):
            modes = find_modes(landscape, origins)
            if self.readings.learn_at(ends := self._centres(modes), landscape.weight):
                origins = ends
            elif origins is starts:
                return modes
            else:
                origins = starts
        return None

    def _pays(self, landscape: Landscape, modes: Modes) -> bool:
        """Whether to temper from these modes. Steered moves can also follow a curved ridge from
        there, which is worth it if the way from the prior is long."""
        widths = self.prior.to_unbounded(self.prior.draw(DRAWS_A_MODE, self.rng)).std(axis=0)
        narrowing = np.log(widths).mean() - np.linalg.slogdet(modes.roots[0])[1] / len(widths)
        informative = self.steered and narrowing > np.log(FAR_NARROWER)
        return bool(informative) or self._nearly_gaussian(landscape, modes)

    def _nearly_gaussian(self, landscape: Landscape, modes: Modes) -> bool:
        """Whether importance draws around the modes stay effective.

        Small faults of all parameters add up in the log weights, as √M, and are harmless. So
        beyond six parameters the weights are those that six would have.
        """
        draws = Guide(self.prior, modes).draw(DRAWS_A_MODE, self.rng)
        for _ in range(MOST_LESSONS):
            if not self.readings.learn_at(draws, landscape.weight):
                break
        log_weights = self._importance(landscape, modes)[1]
        shares = normalise(log_weights * min(1, np.sqrt(6 / len(self.prior))))[0]
        return effective_size(shares) > NEARLY_GAUSSIAN * len(shares)

    def _jitter(self, particles: Particles) -> float:
        """How weight · loss changes beyond round-off, when three particles move by one last digit."""
        few = slice(None, None, len(particles.points) // 3 + 1)
        nudged = np.nextafter(particles.points[few], self.prior.median)
        gap = np.abs(self.readings.afresh(nudged) - particles.losses[few]).max()
        return particles.weight * float(gap - 8 * np.spacing(np.abs(particles.losses).max()))

    def _missed_modes(self, particles: Particles, findings: Findings) -> Modes:
        landscape = Landscape(self.readings, self.prior, particles.weight)
        starts = findings.starts_and(promising(particles, STARTS_A_STAGE, COMPARED))
        starts = np.vstack([starts, self.readings.leads(particles.points, particles.weight)])
        modes = _weighty(find_modes(landscape, starts), particles.log_evidence)
        lacking = [self._lacks(particles, landscape, modes[k : k + 1]) for k in range(len(modes))]
        return modes[np.flatnonzero(lacking)]

    def _lacks(self, particles: Particles, landscape: Landscape, mode: Modes) -> bool:
        """Whether the mode's 99 % ellipsoid holds more of the mass than of the particles, by
        three standard errors. One without any particle gets no such benefit of the doubt."""
        whitening = np.linalg.inv(mode.roots[0]).T

        def inside(free: Array) -> Array:
            squared_radii = (((free - mode.centres) @ whitening) ** 2).sum(axis=1)
            return squared_radii < chdtri(len(whitening), 0.01)

        held = inside(self.prior.to_unbounded(particles.points)).mean()
        draws, log_weights = self._importance(landscape, mode)
        # The cap only keeps the squares finite.
        masses = inside(draws) * np.exp(np.minimum(log_weights - particles.log_evidence, 50))
        variance = masses.var() / len(masses) + held * (1 - held) / len(particles.points)
        chance = 3 * np.sqrt(variance + (held * particles.log_evidence_error) ** 2)
        return bool(masses.mean() > MISSING + held + (chance if held else 0))

    def _importance(self, landscape: Landscape, modes: Modes) -> tuple[Array, Array]:
        """Draws around the modes, in unbounded coordinates, and their log importance weights,
        which stay finite even if the model fails at all of them."""
        mixture = Guide(self.prior, modes).mixture
        free = mixture.sample(DRAWS_A_MODE * len(modes), self.rng)
        energy = landscape.energy(free, landscape.readings(free))
        return free, np.nan_to_num(-energy - mixture.log_density(free) - mixture.log_constant)

    def _guide(
        self,
        particles: Particles,
        findings: Findings,
        weight: float,
        modes: Modes,
        fitted: Proposal | None,
    ) -> tuple[Findings, Guide]:
        """A guide on which the target is accurate, and the findings with this repair booked."""
        guide = Guide(self.prior, modes, fitted)
        if len(modes):  # a surrogate has yet to learn these places
            points = guide.draw(len(particles.points), self.rng)
            points = points[np.isfinite(self.prior.log_density(points))]
            self.target.refine(points, weight, lambda _: (weight, True))
        starts = findings.starts_and(self._centres(modes))
        return replace(findings, starts=starts, repairs=findings.repairs + 1), guide

    def _centres(self, modes: Modes) -> Array:
        return self.prior.from_unbounded(modes.centres)[0]


def _weighty(modes: Modes, log_evidence: float) -> Modes:
    """The heaviest of those that could matter beside this evidence."""
    return modes[modes.log_masses > log_evidence - NEGLIGIBLE][:MOST_MODES]
