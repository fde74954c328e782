"""A surrogate for any model: where to call it, and how to check what was learnt.

In each stage `refine` calls the model until the emulator believes itself accurate at the particles.
At the end `verify` puts that belief to the test: first away from the samples, then among them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from gibbspde.surrogates.design import MOST_OUTLYING, RECALLED, Design, among
from gibbspde.surrogates.exploration import Exploration
from gibbspde.surrogates.interpolant import REMEMBERED, SURVEYED, EmulatorState
from gibbspde.surrogates.protocol import Ahead, gaps, spaced
from gibbspde.tools.arrays import Array

# The RMS of W·|l − l̄| before the last stage, where later reweighting undoes it. A looser bound
# lets a second mode die out.
BOUND_ON_THE_WAY = 1.0
# Errors beyond so many bounds count alike, so that one wild particle does not attract every call.
WORST_COUNTED = 10
# A rough model never meets the bound. So a stage may make CALLS_A_TERM · (M + 1) calls, and a run
# MOST_CHECKS checks. If half of those have failed, a larger budget would not help.
CALLS_A_TERM, MOST_CHECKS = 4, 6
# The bound is the tolerance times the calls among the samples, over PLENTY · (M + 1), up to the widest.
PLENTY, WIDEST_BOUND = 5, 0.5
# A few calls scatter: a check may find this many bounds at ordinary samples, and at outlying ones.
SLACK, OUTLYING_SLACK = 1.5, 5
# Below this clearance a point is about as near to a failed call as to a good one, and may fail too.
CLEAR = 1.5
# The fractions of the samples that may be so near, and that may seem to fail, before calls must decide.
BORDERLINE, SEEMING_TO_FAIL = 0.04, 0.9
# The fraction of the samples that may fail when moved twice as far from their middle.
BESIDE_FAILURES = 0.05
# The calls away from the samples from which the search for modes starts too.
MODE_CANDIDATES = 8


class Emulator(Design):
    """Refines until it estimates the RMS of W·|l − l̄| over the returned particles below `bound`.

    Here l is the model's loss, and l̄ its own. Fresh calls then check that, with some `SLACK`.
    """

    @property
    def bound(self) -> float:
        """In proportion to the calls among the samples. With few, the emulator is easily mistaken;
        with many, the error changes its sign between them, and no longer moves the posterior."""
        matched, tolerance = self.succeeded & (self.state.remoteness == 0), self.method.tolerance
        earned = float(matched.sum()) / (PLENTY * (len(self.problem.prior) + 1))
        return min(earned * tolerance, max(tolerance, WIDEST_BOUND))

    def refine(self, points: Array, weight: float, ahead: Ahead) -> bool:
        before = len(self.state.atoms)
        remembered = spaced(points, REMEMBERED if len(self.state.visited) else SURVEYED)
        self.update(visited=np.vstack([self.state.visited, remembered]))
        self._begin(points)
        if self.succeeded.any():
            self._improve(spaced(points, SURVEYED), weight, ahead)
        elif len(self.components.markers):
            raise ValueError(f"no call of the model succeeded: {self._about_markers()}")
        # Where the model is taken to fail depends on the particles too.
        return len(self.state.atoms) > before or not self.succeeded.all()

    def verify(self, points: Array, weight: float) -> bool:
        if weight == 0:
            return False
        surveyed, before = spaced(points, SURVEYED), len(self.state.atoms)
        if not self.state.searched:
            Exploration(self, surveyed, weight).run()
            self._improve(surveyed, weight)
            # What earlier runs paid for here is worth having, even if the emulator sees no need.
            if self.recall(spaced(points, RECALLED)):
                self.learn(surveyed)
            self.update(searched=1)
            if len(self.state.atoms) > before:
                return True
        if self._fails_a_check(points, weight) and self.state.checks < MOST_CHECKS:
            self.learn(surveyed)
            if self.state.checks > 1:
                self.test_determinism(surveyed, weight)
            self._improve(surveyed, weight)
            return True
        # After a failed check or a restart, the search had other samples to go by.
        stale = self.state.searched == 1 and 1 < self.state.checks < MOST_CHECKS
        if stale and not self.state.hiding_places:
            before = len(self.state.atoms)
            self.update(searched=2)
            Exploration(self, surveyed, weight).again()
            if len(self.state.atoms) > before:
                return True
        self.update(
            cut_by_failures=self._borders_on_failures(surveyed),
            rival=Exploration(self, surveyed, weight).rivals()[:1].ravel(),
        )
        return False

    def mode_candidates(self, points: Array, weight: float) -> Array:
        """A mode that the search has found may be one that no particle has ever seen."""
        exploration = Exploration(self, spaced(points, SURVEYED), weight)
        return exploration.distinct(exploration.rivals(np.inf))[:MODE_CANDIDATES]

    def inherit(self, state: EmulatorState) -> None:
        """The calls stay, and any jump or jitter that they showed. The search and checks begin anew."""
        self.state = replace(
            state, checks=0, error=0.0, searched=0, starved_at=np.nan, visited=state.visited[:0]
        )

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        state = self.state
        if len(self.components.markers):
            yield self._about_markers()
        if state.jitter > self.method.tolerance:
            yield (
                "the model is not deterministic: a second call at the same parameters changed weight "
                f"× loss by {state.jitter:.2g}, which no emulator can follow. If calls run side by "
                "side, give each its own files, as ProgramModel does; otherwise fix its random seed "
                "or tighten its solver. Then start a new store or checkpoint"
            )
            return  # all else follows from that
        error = state.measured or state.error * self.method.tolerance  # from an older checkpoint
        measured = f"fresh calls put the error of weight × loss at about {error:.2g}"
        early = state.checks < MOST_CHECKS / 2 and (state.error > 1 or not state.checks)
        if np.isfinite(state.starved_at) and early:
            yield (
                f"the emulator used up its budget of {self.method.max_atoms} calls at the weight "
                f"{state.starved_at:.3g}, and went on without more; "
                f"{measured if state.checks else 'it is unchecked'}. Raise max_calls"
            )
        elif state.error > 1:
            yield (
                f"the emulator misses its tolerance: {measured}, and more calls would hardly help. "
                "The model seems to jump, kink, fail or be noisy inside the posterior, as hard pixels "
                'do. Smooth it, correct the result with audit(solves="all"), or use Method(surrogate=None)'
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

    def _about_markers(self) -> str:
        markers = self.components.markers
        return (
            f"the model returned {markers[0]:g} among its readings ({len(markers)} of them are so far "
            "beyond the data). The emulator took that for a marker of failure, and gave those "
            "parameters zero density. Return NaN where the model fails, or narrow the prior"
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
        allowed = CALLS_A_TERM * (points.shape[1] + 1)
        while len(wanted := self._most_wanted(points, weight, ahead)) and allowed > 0:
            if not self.obtain(wanted, points):
                self.update(starved_at=np.fmin(self.state.starved_at, weight))
                break
            self.learn(points)
            allowed -= len(wanted)
        if len(wanted):
            self.test_determinism(points, ahead(self.errors(points)[1])[0])

    def _most_wanted(self, points: Array, weight: float, ahead: Ahead) -> Array:
        """The points for the next round of calls; none if Σ mass · (W·error / bound)² ≤ 1.

        The particles' masses and W are the coming stage's, so no call goes where it will leave no particles.
        """
        errors, losses, covariance = self.errors(points)
        coming, last = ahead(losses)
        bound = self.bound if last else max(self.method.tolerance, BOUND_ON_THE_WAY)
        self.update(tolerance=bound / coming if coming else np.inf)
        if not (possible := np.isfinite(losses)).any():
            return points[:0]
        count = 1 + points.shape[1] // 2
        masses = np.zeros(len(points))
        masses[possible] = softmax((weight - coming) * losses[possible])
        clearance = self.clearance(points)
        borderline = masses @ ((clearance >= 1) & (clearance < CLEAR))
        if (last and borderline > BORDERLINE) or masses @ (clearance < 1) > SEEMING_TO_FAIL:
            # The emulator knows nothing of failures, so these calls just spread along their edge.
            nearness = np.exp(-2 * self.distances(points, points) ** 2)
            return self.choose(points, nearness, len(points) * masses * (clearance < CLEAR), count)
        risks = masses * np.minimum(coming * errors / bound, WORST_COUNTED) ** 2
        return self.choose(points, covariance, risks, count) if risks.sum() > 1 else points[:0]

    def _fails_a_check(self, points: Array, weight: float) -> bool:
        """Compare with fresh calls: at ordinary samples, then at the outermost of a hundred, where
        a jump or a kink would show. False also if no check can be made."""
        fresh = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        fresh = spaced(fresh[~among(fresh, np.vstack([self.state.atoms, self.stored[0]]))], 100)
        if not len(fresh) or not self.calls_left or self.state.checks >= MOST_CHECKS:
            return False
        outlying, ordinary = self.outermost(fresh, MOST_OUTLYING, self.check_size)
        checked = np.vstack([ordinary, outlying])[: self.calls_left]
        errors = weight * gaps(self(checked), self.losses(self.call(checked), checked))
        typical = np.sqrt(np.mean(errors[: len(ordinary) or 1] ** 2))
        measured = float(max(typical, errors.max() * SLACK / OUTLYING_SLACK))
        if self.state.checks == MOST_CHECKS - 1:  # after so many tries one may pass by luck
            measured = float(np.hypot(measured, self.state.measured) / np.sqrt(2))
        error = measured / SLACK / max(self.bound, self.method.tolerance)
        if error <= 1 and len(checked) < len(ordinary) + len(outlying):
            return False  # cut short by the budget, it can show an error but not rule one out
        self.update(measured=measured, error=error, checks=self.state.checks + 1)
        return error > 1

    def _borders_on_failures(self, points: Array) -> bool:
        beyond = 2 * points - np.median(points, axis=0)
        beyond = beyond[np.isfinite(self.problem.prior.log_density(beyond))]
        return bool((self.clearance(beyond) < 1).sum() > BESIDE_FAILURES * len(points))
