"""The full-order work at an atom."""

from dataclasses import dataclass

import numpy as np

from gibbspde.models.linalg import improve
from gibbspde.models.protocol import Cost
from gibbspde.models.system import AffineSystem
from gibbspde.tools.arrays import Array
from gibbspde.tools.errors import SingularError

# Residual reduction and iterations allowed for a probe: to enrich the basis, and to judge it.
ROUGH, STRICT = (0.2, 6), (0.01, 40)


@dataclass(frozen=True)
class Visit:
    """A factorisation at the first of the points, and iterations from `guesses` at the others."""

    points: Array
    guesses: Array  # complex if the solutions are
    strict: bool = False
    settings: tuple[int, ...] = ()  # of a sweep, one for each point
    cases: int = 0  # so many are taken one by one, with adjoints in place of sensitivities

    def tobytes(self) -> bytes:
        head = np.array([self.strict, len(self.points), *self.settings], dtype=float)
        head = np.append(head, [self.cases] * bool(self.cases))
        return head.tobytes() + self.points.tobytes() + self.guesses.tobytes()


@dataclass(frozen=True)
class Snapshot:
    """Solutions at an atom and at the probes, (1 + probes, N), and the atom's sensitivities."""

    solutions: Array
    sensitivities: Array
    cost: Cost

    @classmethod
    def read(cls, record: Array, visit: Visit) -> "Snapshot | None":
        if len(record) == 0:
            return None
        cost, (count, dimension) = Cost(*map(int, record[:2])), visit.points.shape
        # Case by case, each back-solve gave one vector: an adjoint or a solution.
        rows = cost.back_solves if visit.cases else dimension + count
        vectors = record[2:].view(visit.guesses.dtype).reshape(rows, -1)
        return cls(vectors[-(visit.cases or count) :], vectors[: -(visit.cases or count)], cost)


def take_snapshot(system: AffineSystem, visit: Visit, steps: Array) -> Array:
    """A `Snapshot` as the record that a checkpoint keeps; empty if the model is singular."""
    try:
        with np.errstate(all="ignore"):
            if visit.cases:
                cost, vectors = _with_adjoints(system.case_by_case, visit.points)
            else:
                cost, vectors = _with_sensitivities(system, visit, steps)
    except SingularError:
        return np.empty(0)
    numbers = np.concatenate(vectors, dtype=visit.guesses.dtype).view(float)
    return np.append([cost.factorizations, cost.back_solves], numbers)


def _with_adjoints(system: AffineSystem, points: Array) -> tuple[Cost, list[Array]]:
    solutions, solver = system.solve(system.coefficients(points)[0])
    vectors = [*solver(system.observation.T.toarray(), True).T, *solutions]
    return Cost(1, len(vectors)), vectors


def _with_sensitivities(
    system: AffineSystem, visit: Visit, steps: Array
) -> tuple[Cost, list[Array]]:
    settings = visit.settings or (0,) * len(visit.points)
    expansion, solver = system.expand(visit.points[0], steps, settings[0])
    cost, solutions = Cost(1, len(expansion) * system.rank), [expansion[0]]
    coefficients = system.coefficients(visit.points).swept()
    for row, guess in enumerate(visit.guesses, start=1):
        # The atom's factorisation is a good preconditioner at the other particles.
        at = coefficients[row, settings[row]]
        matrix, scales = system.operator.assemble(at.a), system.operator.row_scales(at.a)
        residual = at.b @ system.loads - matrix @ guess
        correction, spent, converged = improve(
            matrix, residual, scales, solver, *(STRICT if visit.strict else ROUGH)
        )
        anew = visit.strict and not converged
        solutions.append(system.solve(at)[0] if anew else guess + correction)
        cost += Cost(int(anew), (spent + anew) * system.rank)
    return cost, [*expansion[1:], *solutions]
