"""A surrogate for any model: where to call it, and how to check what was learnt.

In each stage `refine` calls the model until the process believes itself accurate at the particles.
At the end `verify` puts that belief to the test: first away from the samples, then among them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from gibbspde.surrogates.design import RECALLED, Design, among, spread_out
from gibbspde.surrogates.interpolant import REMEMBERED, SURVEYED, EmulatorState
from gibbspde.surrogates.protocol import Ahead, gaps, spaced
from gibbspde.surrogates.search import Search
from gibbspde.tools.arrays import Array

# The RMS of W·|l − l̄| before the last stage, where later reweighting undoes it. A looser bound
# lets a second mode die out.
BOUND_ON_THE_WAY = 1.0
# Errors beyond so many bounds count alike, so that one wild particle does not attract every call.
WORST_COUNTED = 10
# A rough model never gets there, so the checks of a run, and the rounds of calls between, are limited.
MOST_CHECKS, MOST_ROUNDS = 8, 12
# A few calls scatter: a check may find this many tolerances at ordinary samples, and at outlying ones.
SLACK, OUTLYING_SLACK = 1.5, 5
# Below this clearance a point is about as near to a failed call as to a good one, and may fail too.
CLEAR = 1.5
# The shares of the samples that may be so near, and that may seem to fail, before calls must decide.
BORDERLINE, SEEMING_TO_FAIL = 0.04, 0.9
# The share of the samples that may fail when moved twice as far from their middle.
BESIDE_FAILURES = 0.05
# The calls away from the samples from which the review's scouts start too.
LEADS = 4


class Emulator(Design):
    """Holds the RMS of W·|l − l̄| over the returned particles below the method's tolerance."""

    def refine(self, points: Array, weight: float, ahead: Ahead) -> bool:
        before = len(self.state.atoms)
        remembered = spaced(points, REMEMBERED if len(self.state.visited) else SURVEYED)
        self.update(visited=np.vstack([self.state.visited, remembered]))
        self._begin(points)
        if self.succeeded.any():
            self._improve(spaced(points, SURVEYED), weight, ahead)
        return len(self.state.atoms) > before

    def verify(self, points: Array, weight: float) -> bool:
        if weight == 0:
            return False
        surveyed, before = spaced(points, SURVEYED), len(self.state.atoms)
        if not self.state.searched:
            Search(self, surveyed, weight).run()
            self._improve(surveyed, weight)
            # What earlier runs paid for here is worth having, even if the process sees no need.
            if self.recall(spaced(points, RECALLED)):
                self.learn(surveyed)
            self.update(searched=True)
            if len(self.state.atoms) > before:
                return True
        if self._fails_a_check(points, weight) and self.state.checks < MOST_CHECKS:
            self.learn(surveyed)
            if self.state.checks > 1:
                self.test_determinism(surveyed, weight)
            self._improve(surveyed, weight)
            return True
        self.update(
            cut_by_failures=self._borders_on_failures(surveyed),
            rival=Search(self, surveyed, weight).rivals()[:1].ravel(),
        )
        return False

    def leads(self, points: Array, weight: float) -> Array:
        """A mode that the search has found may be one that no particle has ever seen."""
        return Search(self, spaced(points, SURVEYED), weight).calls_elsewhere()[0][:LEADS]

    def inherit(self, state: EmulatorState) -> None:
        """The calls stay; what was concluded under the other loss does not."""
        self.state = replace(
            state, checks=0, error=0.0, searched=False, starved_at=np.nan, visited=state.visited[:0]
        )

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        state, error = self.state, self.state.error * SLACK * self.method.tolerance
        if state.jitter > self.method.tolerance:
            yield (
                "the model is not deterministic: a second call at the same parameters changed weight "
                f"× loss by {state.jitter:.2g}, which no emulator can follow. If calls run side by "
                "side, give each its own files, as ProgramModel does; otherwise fix its random seed "
                "or tighten its solver. Then start a new store or checkpoint"
            )
            return  # all else follows from that
        measured = f"fresh calls put the error of weight × loss at about {error:.2g}"
        if np.isfinite(state.starved_at) and (state.error > 1 or not state.checks):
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
        if len(state.rival):
            place = ", ".join(map("{} = {:.4g}".format, self.problem.prior, state.rival))
            yield (
                f"the samples miss a mode: the call at {place} is likelier than most of them, but "
                "far from all. Sample around it under a prior of its own, or use "
                "Method(surrogate=None)"
            )
        if state.hiding_places:
            yield (
                "the emulator cannot rule out other modes: the model varies too fast over the "
                "prior for the calls made. Narrow the prior, or use Method(surrogate=None)"
            )

    def _begin(self, points: Array) -> None:
        """Call the model at the first particles, until enough calls have succeeded for a slope."""
        dimension = points.shape[1]
        while self.succeeded.sum() < dimension + 2:
            wanted = points[~among(points, self.state.atoms)][: self.batch(2 * dimension + 3)]
            if not len(wanted) or not self.obtain(wanted, points):
                return
            self.learn(points)

    def _improve(self, points: Array, weight: float, ahead: Ahead | None = None) -> None:
        """Call the model where that helps most, until it is accurate enough for the coming stage.

        Without `ahead`, the points are the last stage's.
        """
        ahead = ahead or (lambda _: (weight, True))
        for _ in range(MOST_ROUNDS):
            wanted = self._most_wanted(points, weight, ahead)
            if not len(wanted):
                return
            if not self.obtain(wanted, points):
                self.update(starved_at=np.fmin(self.state.starved_at, weight))
                break
            self.learn(points)
        self.test_determinism(points, ahead(self.errors(points)[1])[0])

    def _most_wanted(self, points: Array, weight: float, ahead: Ahead) -> Array:
        """The points for the next round of calls; none if Σ share · (W·error / bound)² ≤ 1.

        The shares and W are the coming stage's, so no call goes where it will leave no particles.
        """
        errors, losses, covariance = self.errors(points)
        coming, last = ahead(losses)
        bound = max(self.method.tolerance, 0 if last else BOUND_ON_THE_WAY)
        self.update(tolerance=bound / coming if coming else np.inf)
        if not (possible := np.isfinite(losses)).any():
            return points[:0]
        # Rounds grow with the calls, since each ends in a fit whose time grows too.
        count = 1 + points.shape[1] // 2 + len(self.state.atoms) // 40
        shares = np.zeros(len(points))
        shares[possible] = softmax((weight - coming) * losses[possible])
        clearance = self.clearance(points)
        borderline = shares @ ((clearance >= 1) & (clearance < CLEAR))
        if (last and borderline > BORDERLINE) or shares @ (clearance < 1) > SEEMING_TO_FAIL:
            # The process knows nothing of failures, so these calls just spread along their edge.
            scaled = self.state.kernel.offsets(points) / self.state.kernel.spread(points)
            nearness = np.exp(-2 * cdist(scaled, scaled, "sqeuclidean"))
            return points[self.choose(nearness, len(points) * shares * (clearance < CLEAR), count)]
        risks = shares * np.minimum(coming * errors / bound, WORST_COUNTED) ** 2
        return points[self.choose(covariance, risks, count)] if risks.sum() > 1 else points[:0]

    def _fails_a_check(self, points: Array, weight: float) -> bool:
        """Compare with fresh calls: at ordinary samples, then at outlying ones on all sides, where
        a jump or a kink would show."""
        fresh = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        fresh = fresh[~among(fresh, np.vstack([self.state.atoms, self.stored[0]]))]
        ordinary = spaced(np.arange(len(fresh)), self.check_sizes[0])
        rows = spread_out(fresh, ordinary, self.batch(sum(self.check_sizes)))
        checked = fresh[rows[: self.calls_left]]
        if not len(checked) or self.state.checks == MOST_CHECKS:
            return False
        emulated = self(checked)
        errors = weight * gaps(self.losses(self.call(checked), checked), emulated)
        typical = np.sqrt(np.mean(errors[: len(ordinary)] ** 2))
        error = max(typical / SLACK, errors.max() / OUTLYING_SLACK) / self.method.tolerance
        self.update(error=float(error), checks=self.state.checks + 1)
        return error > 1

    def _borders_on_failures(self, points: Array) -> bool:
        beyond = 2 * points - np.median(points, axis=0)
        beyond = beyond[np.isfinite(self.problem.prior.log_density(beyond))]
        return bool((self.clearance(beyond) < 1).sum() > BESIDE_FAILURES * len(points))
