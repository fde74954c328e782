"""The emulator's calls: what its budget allows, what the store has, and whether they repeat."""

from functools import cached_property

import numpy as np

from gibbspde.models.protocol import stack
from gibbspde.surrogates.gaussian_process import most_informative
from gibbspde.surrogates.interpolant import Interpolant
from gibbspde.surrogates.protocol import finite_rows, gaps, spaced
from gibbspde.tools.arrays import Array

# The store is asked about so many places at a time, and no more once so many calls are in hand: a
# fit takes the cube of their number.
RECALLED, MOST_HELD = 100, 600
# Once chance alone changes weight · loss by this much, more calls are wasted.
HOPELESS_JITTER = 1.0
# The fraction of the calls that may be repeated.
REPEATED = 0.02
# After a failed check the next has more calls, so that it does not pass by luck. Of a check's calls,
# at most MOST_OUTLYING are at the outermost samples.
MORE_CHECKED, MOST_OUTLYING = 5, 12


class Design(Interpolant):
    """`state.atoms` are the calls that this run has made, and those that it took from the store."""

    @property
    def check_size(self) -> int:
        dimension, more = len(self.problem.prior), MORE_CHECKED * min(self.state.checks, 2)
        return min(2 * dimension, MOST_OUTLYING) + 3 + dimension // 3 + more

    @property
    def calls_left(self) -> int:
        state = self.state
        if state.jitter > HOPELESS_JITTER:
            return 0
        # Only a black box has a store, and its cost is the number of calls that were really made.
        made = state.cost.factorizations if self.solves.cache else len(state.atoms) + state.repeats
        return max(self.method.max_atoms - made, 0)

    def batch(self, count: int) -> int:
        """Rounded up, so that no worker idles."""
        return -(-count // self.method.snapshot_batch) * self.method.snapshot_batch

    def choose(self, points: Array, covariance: Array, risks: Array, most: int) -> Array:
        """The points where calls would explain the most risk. A second call would tell nothing."""
        if not (new := ~among(points, self.state.atoms)).any():
            return points[:0]
        covariance, multiple = covariance[np.ix_(new, new)], self.method.snapshot_batch
        return points[new][most_informative(covariance, risks[new], self.batch(most), multiple)]

    def outermost(self, points: Array, most: int, count: int = 0) -> tuple[Array, Array]:
        """Points with the lowest or highest value of some parameter; and others, `count` in all."""
        ends = spaced(points[np.union1d(points.argmin(axis=0), points.argmax(axis=0))], most)
        count = self.batch(max(count, len(ends)))
        return ends, spaced(points[~among(points, ends)], count - len(ends))

    def call(self, points: Array) -> Array:
        values, state = self.solve_fully(points), self.state
        self.update(
            atoms=np.vstack([state.atoms, points]),
            values=stack([*state.values, *values]),
            failures=state.failures + int((~finite_rows(values)).sum()),
        )
        return values

    def affordable(self, wanted: Array) -> Array:
        """The first of the points, as far as they are stored or leave enough calls for a check.

        Workers that would idle get places where particles have been.
        """
        wanted = wanted[np.sort(np.unique(wanted, axis=0, return_index=True)[1])]
        if idle := self.batch(len(wanted)) - len(wanted):
            places = np.unique(self.state.visited, axis=0)
            places = places[~among(places, np.vstack([self.state.atoms, wanted]))]
            wanted = np.vstack([wanted, spaced(places, idle)])
        reserve = min(self.check_size, self.method.max_atoms // 4)
        paid = np.cumsum(~among(wanted, self.stored[0]))
        return wanted[paid <= max(self.calls_left - reserve, 0)]

    def obtain(self, wanted: Array, around: Array) -> bool:
        """Call the model at the wanted points, unless the store has news of the places `around`.

        A run that retraces an earlier one asks for the very points that are stored, and gets them.
        False if neither the store nor the budget gives anything.
        """
        retracing = among(wanted, self.stored[0]).any()
        if not retracing and self.recall(np.vstack([wanted, spaced(around, RECALLED)])):
            return True
        if len(wanted := self.affordable(wanted)):
            self.call(wanted)
        return len(wanted) > 0

    @cached_property
    def stored(self) -> tuple[Array, Array]:
        """The points and readings in the store when the run began, if they lie inside the prior."""
        points, readings = self.stored_calls()
        if self.state.stored < 0:
            self.update(stored=len(points))
        rows = np.flatnonzero(np.isfinite(self.problem.prior.log_density(points)))
        rows = rows[rows < self.state.stored]
        return points[rows], readings[rows]

    def recall(self, points: Array) -> bool:
        """Take each point's nearest stored call, failed or not, if it is nearer than any in hand."""
        stored = self.stored[0]
        if not len(stored) or len(self.state.atoms) >= MOST_HELD:
            return False
        to_stored, to_known = (self.distances(points, c) for c in (stored, self.state.atoms))
        new = to_stored.min(axis=1) < to_known.min(axis=1, initial=np.inf)
        if new.any():
            self.call(stored[np.unique(to_stored.argmin(axis=1)[new])])
        return bool(new.any())

    def test_determinism(self, points: Array, weight: float) -> None:
        """Repeat the calls that fit their neighbours worst, and see how far the difference would
        move weight · loss at the points."""
        if self.state.repeats > REPEATED * len(self.state.atoms) or not self.calls_left:
            return
        # Stored calls prove nothing: they may have been imported with few digits.
        own = np.flatnonzero(~among(self.regression.points, self.stored[0]))
        worst = own[np.argsort(-np.linalg.norm(self.regression.coefficients[own], axis=1))]
        rows = np.flatnonzero(self.succeeded)[worst[: min(self.batch(2), self.calls_left)]]
        if not len(rows):
            return
        changes = self.solve_fully(self.state.atoms[rows], fresh=True) - self.state.values[rows]
        readings = self.readings(points := spaced(points, 30))
        losses, jitter = self.losses(readings, points), self.state.jitter
        for change in changes[finite_rows(changes)]:
            moved = gaps(self.losses(readings + change, points), losses)
            jitter = max(jitter, weight * float(np.median(moved)))
        self.update(jitter=jitter, repeats=self.state.repeats + len(rows))


def among(points: Array, others: Array) -> Array:
    known = {point.tobytes() for point in others}
    return np.array([point.tobytes() in known for point in points], dtype=bool)
