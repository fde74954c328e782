"""The emulator's search for posterior mass that its particles lack, because it misled them."""

from dataclasses import replace

import numpy as np

from gibbspde.surrogates.design import RECALLED, Design, among, spread_out
from gibbspde.surrogates.interpolant import SURVEYED
from gibbspde.surrogates.process import Process
from gibbspde.surrogates.protocol import spaced
from gibbspde.tools.arrays import Array
from gibbspde.tools.workers import one_blas_thread

# A model that varies fast is never known everywhere, so the search has a budget of its own.
CALLS_A_PARAMETER = 15
# The posterior's edge lies EDGE + M above the median sample in weight · loss, and its surroundings
# reach HALO times as high.
EDGE, HALO = 10, 20
# There a smooth model stays within so many predicted sds, or this share of the way to the posterior.
SURPRISE, SHARE_OF_THE_WAY = 10, 0.3
# A place may hide a mode if the posterior's readings are within so many sds of its own. By chance,
# a small share of all places seems to.
PLAUSIBLE, SHARE_BY_CHANCE = 2.0, 0.01
# Another mode lies so many of the samples' sds from each of them, along some parameter.
APART = 3
# Of a large store, only so many of the likeliest calls are compared with the samples.
MOST_COMPARED = 5000
# No call goes where the log prior is this much lower than at the samples.
UNLIKELY = 10


class Search:
    """Looks at the `places` where particles have been, for samples `points` drawn at `weight`."""

    def __init__(self, design: Design, points: Array, weight: float) -> None:
        self.design, self.points, self.weight = design, points, weight
        self.prior, self.places = design.problem.prior, spaced(design.state.visited, 2 * SURVEYED)
        self.level = np.median(design(points))
        self.kernel = replace(design.state.kernel, centre=np.median(self.places[:SURVEYED], axis=0))

    def run(self) -> None:
        """Take stored calls that rival the samples, surround the posterior, and follow up suspects."""
        design, dimension = self.design, len(self.prior)
        if design.recall(self.rivals()[:RECALLED]):
            design.learn(self.points)
        allowed = CALLS_A_PARAMETER * dimension - self._surround()
        while True:
            whole = self._fit_everywhere()
            suspects = self._suspects(whole)
            design.update(hiding_places=len(suspects))
            if not len(suspects) or allowed <= 0:
                return
            with one_blas_thread():
                risks = np.full(len(suspects), 10.0)  # each is to be well explained
                rows = design.choose(whole.covariance(suspects), risks, 1 + dimension)[:allowed]
            if not design.obtain(suspects[rows], suspects):
                return
            design.learn(self.points)
            allowed -= len(rows)

    def rivals(self) -> Array:
        """The calls that are likelier than most samples, yet far from all."""
        calls, advantages = self.calls_elsewhere()
        return calls[advantages > 0]

    def calls_elsewhere(self) -> tuple[Array, Array]:
        """The calls far from all samples, stored ones included, with the likeliest first; and how
        far their log density exceeds that of the median sample."""
        design, prior = self.design, self.prior

        def log_density(points: Array, losses: Array) -> Array:
            log_jacobian = prior.from_unbounded(prior.to_unbounded(points))[1]
            return prior.log_density(points) + log_jacobian - self.weight * losses

        known = (design.state.atoms, design.state.values), design.stored
        calls = np.vstack([points for points, _ in known])
        losses = np.hstack([design.losses(readings, points) for points, readings in known])
        densities = log_density(calls, losses)
        rows = np.argsort(-densities)[: min(np.isfinite(densities).sum(), MOST_COMPARED)]
        rows = rows[self._apart(calls[rows])]
        typical = np.median(log_density(self.points, design(self.points)))
        return calls[rows], densities[rows] - typical

    def _surround(self) -> int:
        """Call the model all around the posterior, whatever the process believes: it cannot know
        of a jump between its calls, with a better fit behind it. Returns the number of calls."""
        design, whole = self.design, self._fit_everywhere()
        if not len(ring := self.places[self._surrounding(whole, self.places)]):
            return 0
        outermost = np.union1d(ring.argmin(axis=0), ring.argmax(axis=0))
        wanted = design.affordable(ring[spread_out(ring, outermost, design.batch(len(outermost)))])
        if not len(wanted):
            return 0
        retracing = among(wanted, design.stored[0]).all()
        blind = whole if retracing else self._without_stored(whole, ring)
        design.update(surprised=self._surprises(blind, wanted))
        design.learn(self.points)
        return len(wanted)

    def _surprises(self, blind: Process, wanted: Array) -> bool:
        """Make the calls, and see whether any around the posterior is far from what was foretold."""
        design, atoms = self.design, self.design.state.atoms
        unseen = design.span.usable & ~among(atoms, blind.points) & self._surrounding(blind, atoms)
        places = np.vstack([atoms[unseen], wanted])
        foretold, goal = blind.predict(places), design.middle_and_radius(self.points)[0]
        way = np.linalg.norm(foretold - goal, axis=1)
        allowed = np.maximum(SURPRISE * blind.sds(places), SHARE_OF_THE_WAY * way)
        expected = design.as_readings(foretold)  # new calls change the coordinates
        found = np.vstack([design.state.values[unseen], design.call(wanted)])
        misses = np.linalg.norm(design.problem.scaled(found - expected), axis=1)
        return bool((misses > allowed).any())

    def _surrounding(self, process: Process, places: Array) -> Array:
        """Which places the process puts just outside the posterior."""
        with one_blas_thread(), np.errstate(all="ignore"):
            heights = self._heights(process.predict(places), places)
        near = np.abs(places - np.median(self.points, axis=0)) < self.prior.spread / 2
        clear = self.design.clearance(places) > 1
        return (heights > 1) & (heights < HALO) & near.all(axis=1) & clear

    def _without_stored(self, whole: Process, ring: Array) -> Process:
        """Without the stored calls around the posterior: a process that has smoothed over a jump
        between them is surprised by it no more."""
        middle = np.median(self.points, axis=0)
        reach = 1.5 * np.abs(ring - middle).max(axis=0)  # a little beyond the ring
        within = (np.abs(whole.points - middle) < reach).all(axis=1)
        outside = self._heights(whole.values, whole.points) > 1
        kept = ~(among(whole.points, self.design.stored[0]) & within & outside)
        if kept.all() or kept.sum() < len(self.prior) + 2:
            return whole
        calls = whole.points[kept], whole.values[kept], whole.remoteness[kept]
        with one_blas_thread():
            return Process(whole.kernel, *calls).tuned(self.places[:SURVEYED])

    def _suspects(self, whole: Process) -> Array:
        """Places outside the posterior that might yet have its readings; if few, ends of descents."""
        places, goal = self.places, self.design.middle_and_radius(self.points)[0]
        with one_blas_thread(), np.errstate(all="ignore"):
            readings = whole.predict(places)
            outside = (self._heights(readings, places) > 1) & (self.design.clearance(places) > 1)
            alike = np.linalg.norm(readings - goal, axis=1) < PLAUSIBLE * whole.sds(places)
            if np.mean(outside & alike) > SHARE_BY_CHANCE:
                return places[outside & alike]
            return self._other_basins(whole)

    def _other_basins(self, whole: Process) -> Array:
        """Where the process, followed downhill from the places, comes near the posterior's readings
        far from the posterior, and is too unsure of them to weigh a mode."""
        goal, radius = self.design.middle_and_radius(self.points)
        ends = whole.approach(goal, spaced(self.places, 60), self.prior)
        sds = whole.sds(ends)
        alike = np.linalg.norm(whole.predict(ends) - goal, axis=1) < radius + PLAUSIBLE * sds
        floor = np.median(self.prior.log_density(self.points)) - UNLIKELY
        possible = (self.prior.log_density(ends) > floor) & (self.design.clearance(ends) > 1)
        return ends[alike & self._apart(ends) & possible & (sds > radius / 2)]

    def _fit_everywhere(self) -> Process:
        """The emulator's own process is fitted to the samples; this one serves the whole prior."""
        with one_blas_thread(), np.errstate(all="ignore"):
            whole = self.design.fit(self.kernel, self.places[:SURVEYED])
        self.kernel = whole.kernel
        return whole

    def _heights(self, readings: Array, places: Array) -> Array:
        """Weight · loss above that of the median sample, in units of the posterior's edge."""
        excess = self.weight * (self.design.loss(readings, places) - self.level)
        return excess / (EDGE + len(self.prior))

    def _apart(self, others: Array) -> Array:
        samples, others = self.prior.to_unbounded(self.points), self.prior.to_unbounded(others)
        offsets = np.abs(others[:, None] - samples)
        return (offsets > APART * samples.std(axis=0)).any(axis=2).all(axis=1)
