"""The default surrogate: one pool of all snapshots, compressed for the particles of each stage."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gibbspde.models import Cost
from gibbspde.models.adjoints import reduced_gradients
from gibbspde.models.pool import Pool, Projector
from gibbspde.models.reduced import ReducedModel
from gibbspde.models.snapshots import Visit
from gibbspde.models.system import Coefficients
from gibbspde.problem.span import SpanLoss
from gibbspde.surrogates.compression import fewest_modes
from gibbspde.surrogates.protocol import Ahead, finite_rows, gaps, slopes_by, spaced
from gibbspde.surrogates.refinement import Assessment, BasisState, ReducedBasis
from gibbspde.tools.arrays import SMALLEST, Array
from gibbspde.tools.workers import Workers

# Errors before the last stage are undone by reweighting, so W·|l − l̄| may be this large.
BOUND_ON_THE_WAY = 2.0
# The pool and its compression each get this share of the tolerance; the rest is margin.
SHARE = 0.4
# Before the last check, this share of the points may use the margin up.
OUTLIERS = 0.03
PROBES = 5
# For the same residual a richer pool errs less, so old errors shrink by this factor each round.
FADING = 0.7
MOST_CHECKED, MOST_CHECKS = 2000, 6
# The last check solves the pool at this share of the points, those with the largest residuals,
# and at every eighth of the others.
SCREENED, FEWEST_SCREENED = 0.25, 200
# A small basis for a non-coercive operator can be nearly singular in narrow spots, which each move
# finds anew. After so many failed checks the whole pool is used.
COMPRESSED_CHECKS = 2
# The scatter of W·(l − l̄) with which a basis still steers a Hamiltonian path, and its test points.
ROUGHNESS, STEERING_POINTS = 0.35, 250
# Only surveys use the whole pool, so its solves may cost this many full ones.
DEAREST_POOL = 4


@dataclass(frozen=True, kw_only=True)
class PooledState(BasisState):
    pool: Pool
    modes: Array  # of the compression, in the pool's basis as it then was
    error_shapes: Array  # reading errors per residual; complex ones as pairs
    verified: bool = False
    checks: int = 0
    sees_singularity: bool = False  # a full solve confirmed one that the pool had shown


@dataclass(frozen=True)
class Survey:
    """The pool's answers at some points."""

    points: Array
    at: Coefficients
    coordinates: Array  # (n, S, r)
    residuals: Array  # (n, S), sketched
    losses: Array


class PooledSurrogate(ReducedBasis[PooledState]):
    """Holds W·|l − l̄| below the method's tolerance at the returned particles.

    The error indicator takes the reading errors that snapshots revealed, scales them to
    each point's residual, and passes them through the loss. It is an estimate, not a guarantee.
    """

    patience = 10

    def __init__(self, workers: Workers, method: Any, rng: np.random.Generator) -> None:
        self.projector, self.bound = Projector(workers.context.model.affine, rng), method.tolerance
        pool, modes, nothing = self.projector.empty, np.empty((0, 0)), np.empty((0, 0))
        super().__init__(workers, method, PooledState, pool=pool, modes=modes, error_shapes=nothing)
        self._modes: Array | None = None

    @property
    def compressed(self) -> ReducedModel:
        if (modes := self.state.modes) is not self._modes:
            self._compressed = self.state.pool.reduced.leading(modes.shape[1]).restricted(modes)
            self._modes, self._loss = modes, self._loss_on(self._compressed.observation)
        return self._compressed

    def _loss_on(self, observation: Array) -> Callable[[Array, Array], Array]:
        """The losses of coordinates (n, S, r) in a basis that the sensors see as `observation`."""
        if self.system.plain:
            on_span = SpanLoss(self.problem, observation)
            return lambda coordinates, points: on_span(coordinates[:, 0], points)
        return lambda coordinates, points: self.losses(self._read(coordinates, observation), points)

    def _read(self, coordinates: Array, observation: Array) -> Array:
        with np.errstate(all="ignore"):
            observed = np.tensordot(coordinates, observation, 1)
        return self.system.as_readings(observed)

    def reduced_readings(self, points: Array, at: Coefficients) -> Array:
        return self._read(self.compressed.solve(at.swept()), self.compressed.observation)

    def __call__(self, points: Array) -> Array:
        if self.state.abandoned:
            return super().__call__(points)
        at, reduced = self.system.coefficients(points), self.compressed
        self.spend(Cost(surrogate_evaluations=len(points)))
        solvable, losses = self.solvable(points, at), self._loss(reduced.solve(at.swept()), points)
        return self.counted(np.where(solvable, losses, np.inf))

    def steering(self, points: Array, weight: float) -> Callable[[Array], Array] | None:
        """A path is judged only at its end, so a far smaller basis than the loss's can steer it."""
        if self.state.abandoned or not self.has_gradients:
            return super().steering(points, weight)
        rough, points = self.compressed, spaced(points, STEERING_POINTS)
        at = self.system.coefficients(points).swept()
        coordinates, losses = self._solve(rough, points, at)

        def suffices(small: ReducedModel) -> bool:
            with np.errstate(invalid="ignore"):
                errors = self._solve(small, points, at)[1] - losses
                return bool(weight * errors.std() <= ROUGHNESS)

        if self.projector.compressible:
            rough = rough.restricted(fewest_modes(rough, coordinates, suffices, points.shape[1]))

        def slopes(points: Array) -> Array:
            self.spend(Cost(surrogate_evaluations=len(points)))
            return slopes_by(partial(reduced_gradients, rough), self.problem, points)

        return slopes

    def explore(self, points: Array) -> Array:
        """The whole pool remembers every stage; its compression serves only the last."""
        if self.state.abandoned:
            return super().explore(points)
        at, whole = self.system.coefficients(points), self.state.pool.reduced
        self.spend(Cost(surrogate_evaluations=len(points)))
        readings = self._read(whole.solve(at.swept()), whole.observation)
        return np.where(self.solvable(points, at)[:, None], readings, np.nan)

    def explore_around(self, points: Array, readings: Array, neighbours: Array) -> Array:
        if self.state.abandoned:
            return super().explore_around(points, readings, neighbours)
        groups, whole = np.hstack([points[:, None], neighbours]), self.state.pool.reduced
        at = self.system.coefficients(groups.reshape(-1, points.shape[1])).swept()
        self.spend(Cost(surrogate_evaluations=2 * len(points)))
        with np.errstate(all="ignore"):
            changes = whole.changes(at[np.arange(len(at.a)).reshape(groups.shape[:2])])
        return self._read(np.concatenate(changes), whole.observation).reshape(
            *neighbours.shape[:2], -1
        )

    def refine(self, points: Array, weight: float, ahead: Ahead) -> bool:
        """Grow the pool until it serves the coming stage at some of the points, and compress it."""
        points = spaced(self.candidates(points), 80 + 12 * points.shape[1])
        if self.state.abandoned or len(points) == 0:
            return False
        self.update(verified=False, checks=0)
        if len(self.state.atoms) == 0:
            self._begin(self.most_central(points))
        elif len(few := spaced(points, max(140, 2 * self.state.size))) < len(points):
            # Surveys on a large pool are dear, so only the last stage gets all of the points.
            points = points if ahead(self(points))[1] else few
        allowance = partial(self._allowance, weight, ahead)
        if not self.state.abandoned and (survey := self._grow(points, allowance)):
            self._compress(survey, allowance(survey.losses), OUTLIERS, ahead(survey.losses)[1])
        return True

    def verify(self, points: Array, weight: float) -> bool:
        """The error is the pool's estimated one plus the compression's measured one. If that
        misses the tolerance at any point, both are renewed, with no outliers allowed."""
        if self.state.abandoned or weight == 0:
            return False
        points, tolerance = spaced(self.candidates(points), MOST_CHECKED), self.bound / weight
        error = self._largest_error(points, tolerance) / tolerance
        if self.state.abandoned:
            return True
        self.update(tolerance=tolerance, error=error, checks=self.state.checks + 1)
        if error <= 1 or self.state.checks >= MOST_CHECKS:
            return False
        if grown := self._grow(points, lambda _: SHARE * tolerance):
            self._compress(grown, SHARE * tolerance, outliers=0, spare=False)
        return True

    def _begin(self, point: Array) -> None:
        """The first snapshot, at the middle setting of a sweep."""
        no_guesses = np.empty(0, float if self.system.real else complex)
        setting = () if self.system.settings == 1 else (self.system.settings // 2,)
        for first in self.visit([Visit(point, no_guesses, False, setting)]):
            self._extend(np.vstack([first.solutions, first.sensitivities]))

    def _allowance(self, weight: float, ahead: Ahead, losses: Array) -> Array:
        """The error that each point's loss may have in the coming stage, whose tolerance it books.

        A point that the reweighting will drop by a factor e^h, with h > 2, is allowed a further
        (h − 2) / 4 in weight · loss: too little to bring it back.
        """
        coming, last = ahead(losses)
        coming = max(coming, SMALLEST)
        self.update(tolerance=max(self.bound, 0 if last else BOUND_ON_THE_WAY) / coming)
        with np.errstate(invalid="ignore", over="ignore"):
            handicap = np.nan_to_num((coming - weight) * (losses - np.median(losses)), posinf=0)
            return self.state.tolerance * SHARE + np.maximum(handicap - 2, 0) / (4 * coming)

    def _largest_error(self, points: Array, tolerance: float) -> float:
        """Of the compressed loss. The pool is dear, so it is solved where the residuals are worst;
        no other point is taken to err more, for its residual, than any of those."""
        at = self.system.coefficients(points).swept()
        coordinates, used = self._solve(self.compressed, points, at)
        in_pool = np.tensordot(coordinates, self.state.modes, 1)
        residuals = self.projector.residuals(self.state.pool, at, in_pool).max(axis=1)
        residuals = np.nan_to_num(residuals, nan=np.inf, posinf=np.inf)
        order = np.argsort(-residuals, kind="stable")
        worst, rest = np.split(order, [max(FEWEST_SCREENED, int(SCREENED * len(points)))])
        survey = self._survey(points[rows := np.append(worst, rest[::8])])
        errors = self._tested_estimates(survey, tolerance) + gaps(used[rows], survey.losses)
        with np.errstate(all="ignore"):
            others = errors[: len(worst)] / residuals[worst] * residuals[rest].max(initial=0)
        return float(np.fmax.reduce([*errors, *others]))

    def _tested_estimates(self, survey: Survey, tolerance: float) -> Array:
        """The pool's errors, after accurate solutions at the most doubtful points have put the
        indicator to the test. Once it has passed, it is believed."""
        found = self._assess(survey, 1.0)
        if not self.state.verified and len(self.state.atoms) < self.method.max_atoms:
            self._enrich(found, found.worst(1), strict=True)
            found = self._assess(survey, 1.0)
            self.update(verified=bool(found.excess.max() <= tolerance))
        return found.excess

    def _grow(self, points: Array, allowance: Callable[[Array], Array | float]) -> Survey | None:
        """The pool, to within `allowance(losses)` at the points. None if it had to be abandoned."""

        def assess() -> Assessment:
            survey = self._survey(points)
            return self._assess(survey, allowance(survey.losses))

        survey = self.refine_greedily(assess, self._enrich).survey
        return None if self.state.abandoned else survey

    def _give_way(self, reduced: ReducedModel, full_solves: float) -> None:
        """To the full model, once that is cheaper. Counting work, not time, keeps runs repeatable."""
        if reduced.work > full_solves * self.system.operator.work:
            self.abandon()

    def _solve(self, reduced: ReducedModel, points: Array, at: Coefficients) -> tuple[Array, Array]:
        """The coordinates and the losses."""
        self.spend(Cost(surrogate_evaluations=len(points)))
        coordinates = reduced.solve(at)
        return coordinates, self._loss_on(reduced.observation)(coordinates, points)

    def _survey(self, points: Array) -> Survey:
        pool, at = self.state.pool, self.system.coefficients(points).swept()
        coordinates, losses = self._solve(pool.reduced, points, at)
        residuals = self.projector.residuals(pool, at, coordinates)
        return Survey(points, at, coordinates, residuals, losses)

    def _assess(self, survey: Survey, allowed: Array | float) -> Assessment:
        """An estimate of the pool's |l − l̄| at each point of the survey, over what is allowed."""
        residuals, shapes = survey.residuals, self.state.error_shapes
        solved, singular = finite_rows(residuals), 0 if self.state.sees_singularity else np.inf
        if len(shapes) == 0:
            # Nothing was measured yet: doubt everything, and large residuals most.
            ranks = np.where(solved, 1 + np.argsort(np.argsort(residuals.max(axis=1))), singular)
            return Assessment(np.where(solved, np.inf, singular), ranks / allowed, survey)
        shapes = np.ascontiguousarray(shapes).view(survey.coordinates.dtype)
        seen = self.state.pool.reduced.observation[: survey.coordinates.shape[2]]
        loss, errors = self._loss_on(np.vstack([seen, shapes])), []
        with np.errstate(all="ignore"):
            for unit in np.eye(len(shapes)):
                shifted = np.append(survey.coordinates, residuals[..., None] * unit, axis=2)
                errors.append(gaps(loss(shifted, survey.points), survey.losses))
            excess = np.where(solved, np.max(errors, axis=0), singular) / allowed
        return Assessment(excess, excess, survey)

    def _enrich(self, found: Assessment, worst: Array, strict: bool = False) -> bool:
        """Take snapshots at the rows `worst`, and learn from their errors. True if the pool grew."""
        survey: Survey = found.survey
        basis, count = self.state.pool.basis[: survey.coordinates.shape[2]], self.system.settings
        groups, visits, chosen = _with_probes(found, worst), [], []
        for rows in groups:
            # A factorisation serves the probes best at its own setting; a check tries others too.
            spread = strict * np.arange(len(rows)) * max(1, count // len(rows))
            chosen.append(settings := (survey.residuals[rows[0]].argmax() + spread) % count)
            guesses = survey.coordinates[rows[1:], settings[1:]] @ basis
            visits.append(
                Visit(survey.points[rows], guesses, strict, tuple(settings) * (count > 1))
            )
        snapshots = self.visit(visits, foreseen=bool(np.isnan(survey.residuals[worst]).any()))
        if not snapshots:
            self.update(sees_singularity=True)
            return True
        solutions, visited = (
            np.vstack([s.solutions for s in snapshots]),
            (np.hstack(groups), np.hstack(chosen)),
        )
        self._learn_errors(solutions, survey.coordinates[visited], survey.residuals[visited])
        grew = self._extend(np.vstack([solutions, *(s.sensitivities for s in snapshots)]))
        self._give_way(self.state.pool.reduced, DEAREST_POOL)
        return grew

    def _learn_errors(self, solutions: Array, coordinates: Array, residuals: Array) -> None:
        """Keep the errors of the readings over the residuals, where the solutions are now known."""
        seen = self.state.pool.reduced.observation[: coordinates.shape[1]]
        with np.errstate(all="ignore"):
            errors = self.system.observe(solutions) - coordinates @ seen
            shapes = np.where(errors == 0, 0, errors / residuals[:, None])
        measured = np.ascontiguousarray(shapes[finite_rows(shapes)]).view(float)
        # Probes can all miss what the sensors see, so the largest earlier errors are remembered.
        earlier = self.state.error_shapes.reshape(-1, measured.shape[1])
        largest = earlier[np.argsort(-np.linalg.norm(earlier, axis=1))[:2]]
        self.update(error_shapes=np.vstack([FADING * largest, measured]))

    def _extend(self, vectors: Array) -> bool:
        before = self.state.pool
        self.update(pool=self.projector.extend(before, vectors))
        return len(self.state.pool.basis) > len(before.basis)

    def _compress(
        self, survey: Survey, allowed: Array | float, outliers: float, spare: bool
    ) -> None:
        def suffices(small: ReducedModel) -> bool:
            excess = gaps(self._solve(small, survey.points, survey.at)[1], survey.losses) / allowed
            return bool(np.mean(excess > 1) <= outliers and excess.max() <= 1 / SHARE)

        pool, start = self.state.pool, self.state.size or 4
        modes = np.eye(len(pool.basis))
        wanted = self.method.compress and self.state.checks < COMPRESSED_CHECKS
        if wanted and self.projector.compressible:
            modes = fewest_modes(pool.reduced, survey.coordinates, suffices, start, spare)
        self.update(modes=modes, size=len(modes))
        self._give_way(self.compressed, 1)


def _with_probes(found: Assessment, worst: Array) -> list[Array]:
    """Each row of `worst`, followed by its probes: from the next worst to an ordinary one."""
    others = np.setdiff1d(np.flatnonzero(finite_rows(found.survey.residuals)), worst)
    ranked = others[np.argsort(-found.priority[others], kind="stable")]
    ranks = np.geomspace(1, max(1, len(ranked) / 4), PROBES * len(worst)).astype(int) - 1
    probes = ranked[np.unique(ranks)] if len(ranked) else ranked
    return [np.append(atom, probes[i :: len(worst)]) for i, atom in enumerate(worst)]
