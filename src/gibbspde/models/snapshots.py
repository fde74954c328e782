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

    def tobytes(self) -> bytes:
        head = np.array([self.strict, len(self.points), *self.settings], dtype=float)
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
        count, dimension = visit.points.shape
        vectors = record[2:].view(visit.guesses.dtype).reshape(dimension + count, -1)
        return cls(vectors[dimension:], vectors[:dimension], Cost(*map(int, record[:2])))


def take_snapshot(system: AffineSystem, visit: Visit, steps: Array) -> Array:
    """A `Snapshot` as the record that a checkpoint keeps; empty if the model is singular."""
    try:
        with np.errstate(all="ignore"):
            settings = visit.settings or (0,) * len(visit.points)
            expansion, solver = system.expand(visit.points[0], steps, settings[0])
            cost, solutions = Cost(1, len(expansion)), [expansion[0]]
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
                cost += Cost(int(anew), spent + anew)
    except SingularError:
        return np.empty(0)
    vectors = np.concatenate([*expansion[1:], *solutions], dtype=visit.guesses.dtype).view(float)
    return np.append([cost.factorizations, cost.back_solves * system.cases], vectors)
