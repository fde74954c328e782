"""A surrogate for any model: where to call it, and how to check what was learnt."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from gibbspde.surrogates.interpolant import REMEMBERED, EmulatorState, Interpolant
from gibbspde.surrogates.process import Process, most_informative
from gibbspde.surrogates.protocol import Ahead, gaps, spaced
from gibbspde.tools.arrays import Array
from gibbspde.tools.workers import Workers, one_blas_thread

# The RMS of W·|l − l̄| before the last stage, where later reweighting undoes it.
BOUND_ON_THE_WAY = 1.0
SURVEYED, MOST_CHECKS, MOST_ROUNDS = 300, 8, 12
# A check may find this many times the tolerance at ordinary samples, and at outlying ones.
SLACK, OUTLYING_SLACK = 1.5, 5
# The share of the particles that may lie about as near to a failed call as to a good one.
BORDERLINE = 0.04
# A place may hide a mode if the posterior's readings are within so many sds of its own.
PLAUSIBLE, SHARE_HIDING = 2.0, 0.01
# The posterior's surroundings reach this many times as high, in weight · loss, as its own edge.
HALO = 20
# A smooth model stays within so many predicted sds there.
SURPRISE = 10


class Emulator(Interpolant):
    """Holds the RMS of W·|l − l̄| over the returned particles below the method's tolerance."""

    def __init__(self, workers: Workers, method: Any, rng: np.random.Generator) -> None:
        super().__init__(workers, method, rng)
        dimension = len(self.problem.prior)
        self.outlying, self.ordinary = min(2 * dimension, 6), 3 + dimension // 3

    def refine(self, points: Array, weight: float, ahead: Ahead) -> bool:
        before, dimension = len(self.state.atoms), points.shape[1]
        remembered = spaced(points, REMEMBERED if len(self.state.visited) else SURVEYED)
        self.update(visited=np.vstack([self.state.visited, remembered]))
        while self.succeeded.sum() < dimension + 2 and self._room() > 0:
            done = len(self.state.atoms)
            fresh = points[done : done + min(self._batch(2 * dimension + 3), self._room())]
            if not len(fresh):
                break
            self._call(fresh)
            self._learn(points)
        if self.succeeded.any():
            self._improve(spaced(points, SURVEYED), weight, ahead)
        return len(self.state.atoms) > before

    def verify(self, points: Array, weight: float) -> bool:
        if weight == 0 or self.state.checks >= MOST_CHECKS:
            return False
        surveyed, before = spaced(points, SURVEYED), len(self.state.atoms)
        beyond = 2 * surveyed - np.median(surveyed, axis=0)
        beyond = beyond[np.isfinite(self.problem.prior.log_density(beyond))]
        self.update(cut_by_failures=bool((self._safety(beyond) < 1).sum() > 0.05 * len(surveyed)))
        if not self.state.searched:
            self._search_elsewhere(surveyed, weight)
            self._improve(surveyed, weight, lambda _: (weight, True))
            self.update(searched=True)
            if len(self.state.atoms) > before:
                return True
        checked = self._to_check(points)[: self.method.max_atoms - len(self.state.atoms)]
        if len(checked) == 0:
            return False
        emulated, expected = self(checked), self._errors(checked)[0] * weight
        errors = weight * gaps(self.losses(self._call(checked), checked), emulated)
        typical = np.sqrt(np.mean(errors[: self.ordinary] ** 2))
        error = max(typical / SLACK, errors.max() / OUTLYING_SLACK) / self.method.tolerance
        self.update(error=float(error), checks=self.state.checks + 1)
        if error <= 1 or self.state.checks == MOST_CHECKS:
            return False
        if np.isfinite(errors).all():
            surprise = np.linalg.norm(errors) / (np.linalg.norm(expected) + 1e-300)
            self.update(inflation=float(np.clip(self.state.inflation * np.sqrt(surprise), 1, 4)))
        self._learn(surveyed)
        self._improve(surveyed, weight, lambda _: (weight, True))
        return True

    def inherit(self, state: EmulatorState) -> None:
        self.state = replace(state, checks=0, error=0.0, searched=False, visited=state.visited[:0])

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        state, error = self.state, self.state.error * SLACK * self.method.tolerance
        measured = f"fresh calls put the error of weight × loss at about {error:.2g}"
        if np.isfinite(state.starved_at) and not 0 < state.error <= 1:
            yield (
                f"the emulator used up its budget of {self.method.max_atoms} calls at the weight "
                f"{state.starved_at:.3g}, and went on without more; "
                f"{measured if state.checks else 'it is unchecked'}. Raise max_calls"
            )
        elif state.error > 1:
            yield (
                f"the emulator misses its tolerance: {measured}. The model may jump, have a kink, "
                'fail or be noisy inside the posterior. Correct the result with audit(solves="all"), '
                "or use Method(surrogate=None)"
            )
        if state.cut_by_failures:
            yield (
                "the model fails right beside the posterior, and the emulator knows that edge only "
                "roughly, so it may cut off too much. Put the edge into the prior, or use "
                "Method(surrogate=None)"
            )
        if state.surprised:
            yield (
                "the model seems to jump near the posterior, and the emulator cannot tell whether "
                "the other side fits better. Sample each side under a prior of its own, or use "
                "Method(surrogate=None)"
            )
        if state.hiding_places:
            yield (
                "the emulator cannot rule out other modes: the model varies too fast over the "
                "prior for the calls made. Narrow the prior, or use Method(surrogate=None)"
            )

    def _room(self) -> int:
        """The calls left, with some kept back for a check."""
        reserve = min(self.outlying + self.ordinary, self.method.max_atoms // 4)
        return self.method.max_atoms - reserve - len(self.state.atoms)

    def _batch(self, wanted: int) -> int:
        return -(-wanted // self.method.snapshot_batch) * self.method.snapshot_batch

    def _choose(self, covariance: Array, risks: Array, wanted: int, room: int) -> Array:
        most = min(self._batch(wanted), room)
        return most_informative(covariance, risks, most, self.method.snapshot_batch)

    def _improve(self, points: Array, weight: float, ahead: Ahead) -> None:
        """Call the model where that most lowers the error under the coming weights, until it is small."""
        for _ in range(MOST_ROUNDS):
            errors, losses, covariance = self._errors(points)
            coming, last = ahead(losses)
            bound = max(self.method.tolerance, 0 if last else BOUND_ON_THE_WAY)
            self.update(tolerance=bound / max(coming, 1e-100))
            if not np.isfinite(losses).any():
                return
            shares = softmax(-(coming - weight) * np.minimum(losses - losses.min(), 1e200))
            risks = shares * np.minimum(coming * errors, 10 * bound) ** 2 / bound**2
            safety = self._safety(points)
            borderline = shares * ((safety >= 1) & (safety < 1.5))
            unsure = borderline.sum() > (BORDERLINE if last else 0.3) or shares @ (safety < 1) > 0.9
            if risks.sum() <= 1 and not unsure:
                return
            if self._room() <= 0:
                self.update(starved_at=np.fmin(self.state.starved_at, weight))
                return
            if unsure:
                risks, covariance = 1e3 * shares * (safety < 1.5), _nearness(points)
            wanted = 1 + points.shape[1] // 2 + len(self.state.atoms) // 40
            self._call(points[self._choose(covariance, risks, wanted, self._room())])
            self._learn(points)

    def _search_elsewhere(self, points: Array, weight: float) -> None:
        """Call the model at earlier particles whose readings might yet be those of the posterior."""
        places, dimension = spaced(self.state.visited, 600), points.shape[1]
        level, before = np.median(self(points)), len(self.state.atoms)
        kernel = replace(self.state.kernel, centre=np.median(places[:SURVEYED], axis=0))
        near = np.abs(places - np.median(points, axis=0)) < self.problem.prior.spread / 2
        while True:
            spent = len(self.state.atoms) - before
            room = min(self._room(), 15 * dimension - spent)
            with one_blas_thread(), np.errstate(all="ignore"):
                goal = np.median(self.process.predict(points), axis=0)
                whole = self._fit(kernel, places[:100])
                kernel, readings, sds = whole.kernel, whole.predict(places), whole.sds(places)
                distances = np.linalg.norm(readings - goal, axis=1)
                heights = weight * (self._loss(readings, places) - level) / (10 + dimension)
            remote = (heights > 1) & (self._safety(places) > 1)
            around = remote & near.all(axis=1) & (heights < HALO)
            if not spent and around.any() and room > 0:
                allowed = np.maximum(0.3 * distances, SURPRISE * sds)
                self._surround(places[around], readings[around], allowed[around], room)
            else:
                with one_blas_thread(), np.errstate(all="ignore"):
                    suspects = places[remote & (PLAUSIBLE * sds > distances)]
                    if len(suspects) <= SHARE_HIDING * len(places):
                        suspects = self._other_basins(whole, places, points)
                    if len(suspects) == 0 or room <= 0:
                        self.update(hiding_places=len(suspects))
                        return
                    risks = np.full(len(suspects), 10.0)
                    rows = self._choose(whole.covariance(suspects), risks, 1 + dimension, room)
                self._call(suspects[rows])
            self._learn(points)

    def _surround(self, ring: Array, predicted: Array, allowed: Array, room: int) -> None:
        """Call the model all around the posterior, whatever the process believes: it cannot know
        of a jump between its calls, with a better fit behind it."""
        outermost = np.union1d(ring.argmin(axis=0), ring.argmax(axis=0)).tolist()
        rows = _spread(ring, outermost, self._batch(len(outermost)))[:room]
        expected = self._as_readings(predicted[rows])
        misses = np.linalg.norm(self.problem.scaled(self._call(ring[rows]) - expected), axis=1)
        self.update(surprised=bool((misses > allowed[rows]).any()))

    def _other_basins(self, whole: Process, places: Array, points: Array) -> Array:
        """Where the process, followed downhill from the places, comes near the posterior's readings
        far from the posterior, and is too unsure of them to weigh a mode."""
        prior, readings = self.problem.prior, self.process.predict(points)
        goal = np.median(readings, axis=0)
        radius = np.quantile(np.linalg.norm(readings - goal, axis=1), 0.9)
        ends = whole.approach(goal, spaced(places, 60), prior)
        sds = whole.sds(ends)
        alike = np.linalg.norm(whole.predict(ends) - goal, axis=1) < radius + PLAUSIBLE * sds
        free = prior.to_unbounded(points)
        sd = free.std(axis=0)
        apart = cdist(prior.to_unbounded(ends) / sd, free / sd, "chebyshev").min(axis=1) > 3
        allowed = prior.log_density(ends) > np.median(prior.log_density(points)) - 10
        return ends[alike & apart & allowed & (sds > radius / 2) & (self._safety(ends) > 1)]

    def _to_check(self, points: Array) -> Array:
        """Ordinary samples, then outlying ones on all sides, where a jump or a kink would show."""
        distinct = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        distinct = distinct[cdist(distinct, self.state.atoms, "chebyshev").min(axis=1) > 0]
        ordinary = spaced(np.arange(len(distinct)), self.ordinary).tolist()
        return distinct[_spread(distinct, ordinary, self._batch(self.ordinary + self.outlying))]


def _spread(points: Array, chosen: list[int], count: int) -> Array:
    """The rows `chosen`, and then those furthest from them, but not the very outermost."""
    ranks = np.argsort(np.argsort(points, axis=0), axis=0) / max(1, len(points)) - 0.5
    allowed, rows = 1e-9 + (np.abs(ranks).max(axis=1, initial=0) < 0.48), list(chosen)
    while len(rows) < min(count, len(points)):
        distances = cdist(ranks, ranks[rows]).min(axis=1)
        rows.append(int((distances * allowed).argmax()))
    return np.array(rows, dtype=int)


def _nearness(points: Array) -> Array:
    scaled = points / (points.std(axis=0) + 1e-100)
    return np.exp(-2 * cdist(scaled, scaled, "sqeuclidean"))
