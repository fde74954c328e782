"""What a finer mesh would change, from a few solves on it.

The difference between the meshes hardly varies over a posterior. So it is taken off the data at the
posterior's mean, the coarse model is sampled again, and so on until the mean stays.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gibbspde.method import Method
from gibbspde.models import Cost
from gibbspde.posterior import Posterior
from gibbspde.problem import Problem
from gibbspde.run.series import Runs
from gibbspde.surrogates.exact import ExactLoss
from gibbspde.surrogates.protocol import finite_rows
from gibbspde.tools.arrays import Array
from gibbspde.tools.workers import Workers

MOST_ROUNDS, CHECKS, SURVEYED = 7, 4, 200
# In standard deviations: a shift that turns 90 % coverage into 85 %, and one that ends the rounds.
MATTERS, SETTLED = 0.5, 0.1
# The means of two runs of m particles may differ by BY_CHANCE / √m sds: four standard errors, if
# each run is worth m / 2 independent draws.
BY_CHANCE = 8


@dataclass(frozen=True)
class MeshEffect:
    shift: Array
    problem: Problem
    posterior: Posterior
    solves: int
    cost: Cost
    passed: bool
    warnings: list[str]


class Meshes:
    def __init__(self, problem: Problem, finer: Any, executor: Any) -> None:
        self.coarse = ExactLoss(Workers(problem, executor))
        self.fine, self.solves = ExactLoss(Workers(problem.replaced(model=finer), executor)), 0

    def difference(self, points: Array) -> Array:
        """What the finer mesh adds to the readings."""
        fine, coarse = self.fine.readings(points), self.coarse.readings(points)
        self.solves += len(points)
        for name, readings in ("finer model", fine), ("problem's model", coarse):
            if len(failed := points[~finite_rows(readings)]):
                raise ValueError(
                    f"the {name} fails at {failed[0, :20].tolist()}, where the meshes are compared"
                )
        if fine.shape != coarse.shape:
            raise ValueError(f"finer gives {fine.shape[1]} readings, the model {coarse.shape[1]}")
        return fine - coarse


def compare_meshes(
    problem: Problem, posterior: Posterior, finer: Any, rng: np.random.Generator, executor: Any
) -> MeshEffect:
    meshes, weight, count = (
        Meshes(problem, finer, executor),
        posterior.weight,
        len(posterior.samples),
    )
    # Chains would be slow to repeat. Two Laplace approximations show the shift as well.
    method = Method.laplace() if posterior.method.at_the_mode else posterior.method
    start = Runs(int(rng.integers(2**32)), method, executor)

    def sampled(problem: Problem) -> Posterior:
        start(problem, count).temper(weight, progress=False)
        return start.last.posterior()

    centre, tried = (sampled(problem) if method.at_the_mode else posterior).samples.mean(axis=0), []
    following = meshes.difference(centre[None])[0]
    for _ in range(MOST_ROUNDS):
        correction = following
        data = problem.residuals(correction[None]).reshape(problem.data.shape)
        found = sampled(corrected := problem.replaced(data=data))
        points, readings = start.last.readings(SURVEYED)
        left = meshes.difference(found.samples.mean(axis=0)[None])[0] - correction
        if _reach(corrected, weight, points, readings, left) < SETTLED:
            break
        tried.append((correction, left))
        following = _next_correction(problem, tried)
    rows = rng.permutation(len(points))[:CHECKS]
    changes = meshes.difference(problem.prior.with_fixed(points[rows])) - correction
    error = _reach(corrected, weight, points[rows], readings[rows], changes)
    # That is shared among the directions which the data inform. The readings vary alike in each.
    sizes = np.linalg.svd(problem.scaled(readings - readings.mean(axis=0)), compute_uv=False)
    error *= float(np.linalg.norm(sizes**2) / (sizes @ sizes or 1))
    free, shift = problem.prior.free, np.zeros(len(centre))
    shift[free] = (found.samples.mean(axis=0) - centre)[free] / posterior.samples.std(axis=0)[free]
    # What may be sampling error counts only as far as the correction could have caused it.
    possible = _reach(corrected, weight, points, readings, -correction)
    shift = np.where(np.abs(shift) < BY_CHANCE / count**0.5, shift.clip(-possible, possible), shift)
    cost = found.cost + meshes.fine.state.cost + meshes.coarse.state.cost
    doubts = _doubts(posterior.by_name(shift), error)
    others = found.warnings if method == posterior.method else ()
    warnings = [*doubts, *(f"on the corrected problem, {text}" for text in others)]
    return MeshEffect(shift, corrected, found, meshes.solves, cost, not doubts, warnings)


def _reach(problem: Problem, weight: float, points: Array, readings: Array, change: Array) -> float:
    """The sd of what a change of the readings adds to weight × loss, over samples of a posterior.

    To first order no parameter's mean moves by more of its own sds than that.
    """
    added = problem.losses(readings + change, points) - problem.losses(readings, points)
    return weight * float(added[np.isfinite(added)].std(ddof=1))


def _next_correction(problem: Problem, tried: list[tuple[Array, Array]]) -> Array:
    """Anderson's acceleration: mix the corrections so far, so that what they left cancels."""
    corrections, lefts = np.transpose(tried, (1, 0, 2))
    scaled = problem.scaled(lefts)
    mix = np.linalg.lstsq((scaled[-1] - scaled[:-1]).T, scaled[-1], rcond=0.01)[0]
    proposals = corrections + lefts
    return proposals[-1] - mix @ (proposals[-1] - proposals[:-1])


def _doubts(shifts: dict[str, Array], error: float) -> list[str]:
    largest = {name: max(np.ravel(shift), key=abs) for name, shift in shifts.items()}
    worst, doubts = max(largest, key=lambda name: abs(largest[name])), []
    if abs(largest[worst]) > MATTERS:
        doubts.append(
            f"the audit failed: the mesh is too coarse, and the finer one moves "
            f"{worst!r} by {largest[worst]:.1f} sds. Sample the report's "
            "problem, which is corrected for that; calibrate it anew if the weight was calibrated"
        )
    if error > MATTERS:
        doubts.append(
            "the audit failed: the difference between the meshes varies within the posterior, so "
            f"even the report's problem may be {error:.2g} sds off. Sample with the finer model"
        )
    return doubts
