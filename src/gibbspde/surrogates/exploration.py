"""The emulator's search for posterior mass that its particles lack, because it misled them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from gibbspde.surrogates.design import RECALLED, Design, among
from gibbspde.surrogates.gaussian_process import GaussianProcess
from gibbspde.surrogates.interpolant import SURVEYED
from gibbspde.surrogates.protocol import spaced
from gibbspde.tools.arrays import Array
from gibbspde.tools.workers import one_blas_thread

# A model that varies fast is never known everywhere, so the search has a budget for each mode.
CALLS_A_PARAMETER = 13
# The posterior's edge lies EDGE + M above the median sample in weight · loss, and its surroundings
# reach HALO times as high.
EDGE, HALO = 10, 20
# A call there may lie behind a jump if it is foretold worse than this fraction of its way to the
# posterior. It does if a piece of the way as short as SHORTEST_PIECE accounts for that, and has kept
# the fraction STEADY of the change along the piece before.
SHARE_OF_THE_WAY, SHORTEST_PIECE, STEADY = 0.3, 1 / 64, 0.9
# By chance, this fraction of all places seems as if it might have the posterior's readings.
SHARE_BY_CHANCE = 0.01
# Another mode lies so many sds of one mode from each sample, along some parameter.
APART = 3
# A mode with a smaller fraction of the samples draws no calls by itself, and may be underrated.
STRAGGLERS = 0.05
# In one mode, more than this fraction of all pairs of samples lie within APART of each other.
ONE_MODE = 0.7
# The median gap between the 5 % quantiles of a standard normal.
NORMAL_GAP = 0.157
# A probe leaves this fraction of the prior beyond it. A call within NEAR of the range stands for it.
TAIL, NEAR = 0.02, 0.1
# Descents start from so many places, and as many calls. A narrow valley takes many steps.
DESCENTS, DESCENT_STEPS = 60, 24
# Of a large store, only so many of the likeliest calls are compared with the samples.
MOST_COMPARED = 5000
# No call goes where the log prior is this much lower than at the samples.
UNLIKELY = 10
# The weight of a place that may hide a mode; so high that calls go on until all such are well known.
SUSPECTS_RISK = 10.0


class Exploration:
    """Looks at the `places` where particles have been, for samples `points` drawn at `weight`."""

    def __init__(self, design: Design, points: Array, weight: float) -> None:
        self.design, self.points, self.weight = design, points, weight
        self.prior, self.places = design.problem.prior, spaced(design.state.visited, 2 * SURVEYED)
        self.ends = np.quantile(self.places[:SURVEYED], [TAIL, 1 - TAIL], axis=0)
        self.level = np.median(design(points))
        self.kernel = replace(design.state.kernel, centre=np.median(self.places[:SURVEYED], axis=0))
        # The sd of all samples would span their modes. The typical gap between quantiles does not.
        quantiles = np.quantile(self.prior.to_unbounded(points), np.linspace(0, 1, 21), axis=0)
        self.sds = np.median(np.diff(quantiles, axis=0), axis=0) / NORMAL_GAP

    def run(self) -> None:
        """Take stored calls that rival the samples, surround the posterior, probe the prior's ends,
        and follow up suspects."""
        if self.design.recall(self.rivals()[:RECALLED]):
            self.design.learn(self.points)
        self._surround()
        self._follow_up(self._suspects)

    def again(self) -> None:
        """Only probes and descents, for samples that have changed since the `run`.

        They pay only if the samples show several modes; a rough model would waste them on its kinks.
        """
        if self._near(self.points, self.points).mean() < ONE_MODE:
            self._follow_up(self._other_basins)

    def _follow_up(self, find: Callable[[GaussianProcess], Array]) -> None:
        design, dimension, spent = self.design, len(self.prior), 0
        while True:
            while len(probes := self._probes()) and design.obtain(probes, probes):
                design.learn(self.points)
            whole = self._fit_everywhere()
            with one_blas_thread(), np.errstate(all="ignore"):
                suspects = find(whole)
            design.update(hiding_places=len(suspects))
            allowed = CALLS_A_PARAMETER * dimension * len(self._modes()) - spent
            if not len(suspects) or allowed <= 0:
                return
            with one_blas_thread():
                risks, most = np.full(len(suspects), SUSPECTS_RISK), min(1 + dimension, allowed)
                wanted = design.choose(suspects, whole.covariance(suspects), risks, most)
            if not len(wanted) or not design.obtain(wanted, suspects):
                return
            design.learn(self.points)
            spent += len(wanted)

    def rivals(self, margin: float = 0) -> Array:
        """The calls far from all samples, stored ones included and the likeliest first, whose log
        density exceeds that of the median sample less `margin`."""
        design, prior = self.design, self.prior

        def log_density(points: Array, losses: Array) -> Array:
            log_jacobian = prior.from_unbounded(prior.to_unbounded(points))[1]
            return prior.log_density(points) + log_jacobian - self.weight * losses

        known = (design.state.atoms, design.state.values), design.stored
        calls = np.vstack([points for points, _ in known]).clip(*prior.interior)
        losses = np.hstack([design.losses(readings, points) for points, readings in known])
        densities = log_density(calls, losses)
        rows = np.argsort(-densities)[: min(np.isfinite(densities).sum(), MOST_COMPARED)]
        rows = rows[self._near(calls[rows], self.points) == 0]
        typical = np.median(log_density(self.points, design(self.points)))
        return calls[rows[densities[rows] > typical - margin]]

    def _surround(self) -> None:
        """Call the model all around the posterior, whatever the emulator believes: it cannot know
        of a jump between its calls, with a better fit behind it."""
        design, places, middle = self.design, self.places, np.median(self.points, axis=0)
        with one_blas_thread(), np.errstate(all="ignore"):
            heights = self._heights(self._fit_everywhere().predict(places), places)
        # Further out, the ring would cost more calls and find no more than the search for suspects.
        near = (np.abs(places - middle) < self.prior.spread / 2).all(axis=1)
        ring = places[(heights > 1) & (heights < HALO) & near & (design.clearance(places) > 1)]
        if not len(ring := ring[~among(ring, design.state.atoms)]):
            return
        if len(wanted := design.affordable(np.vstack(design.outermost(ring, len(ring))))):
            design.call(wanted)
            atoms, values = self._usable_calls()
            # An emulator that has smoothed over a jump between earlier calls is surprised no more.
            # So those out to a little beyond the ring are judged too.
            within = (np.abs(atoms - middle) < 1.5 * np.abs(ring - middle).max(axis=0)).all(axis=1)
            around = among(atoms, wanted) | (within & (self._heights(values, atoms) > 1))
            design.update(surprised=self._jumps(around))
            design.learn(self.points)

    def _usable_calls(self) -> tuple[Array, Array]:
        components = self.design.components
        return self.design.state.atoms[components.usable], components.coordinates

    def _jumps(self, hidden: Array) -> bool:
        """Whether the model jumps on the way to a `hidden` call. A call is suspected if the others
        foretell it badly, and if the model, staying that far off, would fit the data somewhere."""
        atoms, values = self._usable_calls()
        if not hidden.any() or (~hidden).sum() < len(self.prior) + 2:
            return False
        with one_blas_thread(), np.errstate(all="ignore"):
            blind = GaussianProcess(
                self.kernel, atoms[~hidden], values[~hidden], np.zeros((~hidden).sum())
            ).tuned(self.places[:SURVEYED])
            foretold, goal = blind.predict(atoms), self.design.middle_and_radius(self.points)[0]
            way, misses = np.linalg.norm(foretold - goal, axis=1), values - foretold
            rows = np.flatnonzero(
                hidden & (np.linalg.norm(misses, axis=1) > SHARE_OF_THE_WAY * way)
            )
            if not len(rows):
                return False
            ends = blind.approach(goal - misses[rows], atoms[rows], self.prior)
            heights = self._heights(blind.predict(ends) + misses[rows], ends)
        if not (heights < 1).any():
            return False
        suspect, distances = rows[np.nanargmin(heights)], np.linalg.norm(values - goal, axis=1)
        distances[suspect] = np.inf  # it may fit best itself, and a line needs two ends
        line = [distances.argmin(), suspect]
        return self._bisect(blind, atoms[line], misses[line])

    def _bisect(self, trend: GaussianProcess, line: Array, misses: Array) -> bool:
        """Whether most of the change in the `misses` of the `trend`, from one end of the `line` to
        the other, stays in one ever shorter piece. That of a curve or a kink is spread along it."""
        design, axes = self.design, self.design.components.axes  # new calls will turn the axes
        line, length = self.prior.to_unbounded(line.clip(*self.prior.interior)), 1.0
        changes, misses = [np.linalg.norm(misses[1] - misses[0])], misses @ axes[1:]
        while length > SHORTEST_PIECE or changes[-1] < STEADY * changes[-2]:
            line = np.linspace(line[0], line[1], design.batch(1) + 2)
            inner = self.prior.from_unbounded(line[1:-1])[0]
            if len(design.affordable(inner)) < len(inner):
                break  # the suspicion stands
            found = design.call(inner) - axes[0] - trend.predict(inner) @ axes[1:]
            misses = np.vstack([misses[0], found, misses[1]])
            steps = np.linalg.norm(design.problem.scaled(np.diff(misses, axis=0)), axis=1)
            # Not against the first change alone, since the trend may be worse between the ends.
            if not steps.max() > max(changes) / 2:
                return False
            changes.append(steps.max())
            piece = slice(steps.argmax(), steps.argmax() + 2)
            line, misses, length = line[piece], misses[piece], length / len(steps)
        return True

    def _modes(self) -> Array:
        """A sample, and a call in each other place where the model fits as well."""
        design = self.design
        calls, values = self._usable_calls()
        heights = self._heights(values, calls)
        fitting = calls[np.argsort(heights)[: (heights < 1).sum()]]
        best = self.points[[design(self.points).argmin()]]
        return self.distinct(np.vstack([best, fitting]).clip(*self.prior.interior))

    def distinct(self, points: Array) -> Array:
        """The first of the points in each mode."""
        kept = points[:0]
        while len(points):
            kept, points = np.vstack([kept, points[:1]]), points[1:]
            points = points[self._near(points, kept[-1:], 2 * APART) == 0]
        return kept

    def _probes(self) -> Array:
        """Each mode with one parameter at an end of its prior, unless a call is near there. Beyond
        its calls the emulator continues their trend, and is sure of it even if the model turns back."""
        axes, calls = np.eye(len(self.prior), dtype=bool), self.design.state.atoms
        probes = np.vstack(
            [np.where(axes, end, mode) for mode in self._modes() for end in self.ends]
        )
        known = len(calls)
        for probe in probes[self._near(probes, self.points) == 0]:
            if not self._tried(probe[None], calls)[0]:
                calls = np.vstack([calls, probe])
        return calls[known:]

    def _tried(self, points: Array, calls: Array) -> Array:
        """Where one of the calls is near, on the scale of the prior."""
        offsets = np.abs(points[:, None] - calls)
        return (offsets <= NEAR * (self.ends[1] - self.ends[0])).all(axis=2).any(axis=1)

    def _suspects(self, whole: GaussianProcess) -> Array:
        """Places outside the posterior that might yet have its readings, and ends of descents."""
        places, goal = self.places, self.design.middle_and_radius(self.points)[0]
        outside = self._heights(whole.predict(places), places) > 1
        alike = outside & (self.design.clearance(places) > 1) & whole.might_be(places, goal, 0)
        alike &= alike.mean() > SHARE_BY_CHANCE
        return np.vstack([places[alike], self._other_basins(whole)])

    def _other_basins(self, whole: GaussianProcess) -> Array:
        """Where the emulator, followed downhill from the places, comes near the posterior's readings
        far from the posterior, and is too unsure of them to weigh a mode."""
        goal, radius = self.design.middle_and_radius(self.points)
        starts = np.vstack([spaced(self.places, DESCENTS), self.rivals(np.inf)[:DESCENTS]])
        ends = whole.approach(goal, starts, self.prior, DESCENT_STEPS)
        alike = whole.might_be(ends, goal, radius) & (whole.sds(ends) > radius / 2)
        # Its sds can be far too small, so all that it adds to the nearest call is in doubt too.
        readings, nearest = whole.predict(ends), cdist(whole.kernel.inputs(ends), whole.inputs)
        added = np.linalg.norm(readings - whole.values[nearest.argmin(axis=1)], axis=1)
        alike |= (np.linalg.norm(readings - goal, axis=1) < radius + added) & (added > 2 * radius)
        floor = np.median(self.prior.log_density(self.points)) - UNLIKELY
        # A failure that is the nearest call, but far away, says too little to give up a mode.
        failed = self.design.state.atoms[~self.design.components.usable]
        fails = (self.design.clearance(ends) <= 1) & self._tried(ends, failed)
        possible = (self.prior.log_density(ends) > floor) & ~fails
        return ends[alike & (self._near(ends, self.points) < STRAGGLERS) & possible]

    def _fit_everywhere(self) -> GaussianProcess:
        """The emulator itself is fitted to the samples; this one serves the whole prior, whose
        draws lead the `places`. Later fits start from its kernel."""
        with one_blas_thread(), np.errstate(all="ignore"):
            whole = self.design.fit(self.kernel, self.places[:SURVEYED])
        self.kernel = whole.kernel
        return whole

    def _heights(self, readings: Array, places: Array) -> Array:
        """Weight · loss above that of the median sample, in units of the posterior's edge."""
        excess = self.weight * (self.design.loss(readings, places) - self.level)
        return excess / (EDGE + len(self.prior))

    def _near(self, points: Array, others: Array, sds: float = APART) -> Array:
        """For each point, the fraction of the others within so many sds of a mode, in every parameter."""
        offsets = self.prior.to_unbounded(points)[:, None] - self.prior.to_unbounded(others)
        return (np.abs(offsets) <= sds * self.sds).all(axis=2).mean(axis=1)
