"""The Voronoi cells of the atoms, and their reduced models."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from gibbspde.models.reduced import ENTRIES_AT_ONCE, ReducedModel, new_directions
from gibbspde.models.system import AffineSystem, Coefficients
from gibbspde.tools.arrays import Array

Projections = dict[tuple[int, ...], tuple[Array, ReducedModel]]

# A Gram matrix squares the condition number, and up to this one four digits are left.
WORST_CONDITION = 1e6


class Cells:
    """A cell's basis: its atom's solution and gradient, and the solutions at 2M nearest atoms.

    Each is projected when a point first falls into it, or taken over from `earlier` cells.
    """

    def __init__(
        self,
        system: AffineSystem,
        atoms: Array,
        units: Array,
        expansions: Sequence[Array],
        earlier: "Cells | None" = None,
    ) -> None:
        self.system, self.units, self.expansions = system, units, expansions
        self.centres = atoms / units
        nearest = np.argsort(cdist(self.centres, self.centres), axis=1, kind="stable")
        neighbours = np.sort(nearest[:, 1 : 1 + 2 * len(units)], axis=1).tolist()
        # The atoms behind each cell's basis, its own first.
        self.members = [(cell, *others) for cell, others in enumerate(neighbours)]
        known = earlier.projections if earlier else {}
        wanted = [*self.members, *(members[:1] for members in self.members)]
        self.projections: Projections = {key: known[key] for key in wanted if key in known}
        # No width depends on which cells were visited, so a resumed run rounds alike.
        parts = len(system.operator.separate(expansions[0][:1]))
        self._unused = np.empty((len(atoms), parts * (len(units) + len(self.members[0]))))
        self._loads = np.empty((len(atoms), len(system.loads), self._unused.shape[1]))
        self._terms: dict[int, tuple[Array, Array]] = {}

    def of(self, points: Array) -> Array:
        return cdist(points / self.units, self.centres, "sqeuclidean").argmin(axis=1)

    def projection(self, members: tuple[int, ...]) -> tuple[Array, ReducedModel]:
        """The basis and its model. An atom's own part of them outlasts its neighbours."""
        if members not in self.projections:
            separate, (own, *others) = self.system.operator.separate, members
            if others:
                basis, reduced = self.projection((own,))
                basis = _extended(
                    basis, separate(np.array([self.expansions[k][0] for k in others]))
                )
            else:
                vectors, reduced = separate(self.expansions[own]), ReducedModel.empty(self.system)
                basis = new_directions(vectors[:0], vectors)
            self.projections[members] = basis, reduced.grown(self.system, basis)
        return self.projections[members]

    def survey(self, points: Array, at: Coefficients) -> tuple[Array, Array]:
        """Readings and residual norms. Residuals are formed in full: a Gram matrix for each cell
        would cost more than the few points that the cell ever holds."""
        cells, solutions = self.of(points), np.empty((len(points), self.system.loads.shape[1]))
        with np.errstate(all="ignore"):
            for cell in np.unique(cells):
                rows, (basis, reduced) = cells == cell, self.projection(self.members[cell])
                solutions[rows] = reduced.solve(at[rows]) @ basis
            norms = np.linalg.norm(self.system.residuals(at, solutions), axis=1)
        return self.system.observe(solutions), np.where(np.isfinite(norms), norms, np.inf)

    def readings(self, points: Array, at: Coefficients) -> Array:
        """A move leaves about two points in a cell, so all cells are solved together."""
        cells, readings = self.of(points), np.empty((len(points), self.system.observation.shape[0]))
        order, chunk = cells.argsort(), ENTRIES_AT_ONCE // self._unused.shape[1] ** 2 + 1
        for start in range(0, len(points), chunk):
            rows = order[start : start + chunk]
            try:
                with np.errstate(all="ignore"):
                    readings[rows] = self._read_together(cells[rows], at[rows])
            except np.linalg.LinAlgError:  # NumPy does not say which system is singular
                readings[rows] = self.survey(points[rows], at[rows])[0]
        return readings

    def _read_together(self, cells: Array, at: Coefficients) -> Array:
        """For sorted cells. By Cholesky if all systems are definite, or else by elimination."""
        edges = [0, *(np.flatnonzero(cells[1:] != cells[:-1]) + 1).tolist(), len(cells)]
        groups = [(self._padded(cells[i]), slice(i, j)) for i, j in pairwise(edges)]
        count, width = len(cells), self._unused.shape[1]

        def assemble() -> Array:
            entries = np.empty((count, width**2))
            for (matrices, _), rows in groups:
                at.a[rows].dot(matrices, entries[rows])
            entries[:, :: width + 1] += self._unused[cells]
            return entries.reshape(count, width, width)

        loads = (at.b[:, None] @ self._loads[cells])[:, 0]
        solutions: Array = loads.copy()
        # The flags say: the lower half, and overwrite both. Keywords would be slower.
        if not self.system.operator.symmetric or any(
            lapack.dposv(matrix, load, 1, 1, 1)[-1]
            for matrix, load in zip(assemble().mT, solutions, strict=True)
        ):
            solutions = np.linalg.solve(assemble(), loads[..., None])[..., 0]
        readings = np.empty((count, self.system.observation.shape[0]))
        for (_, observation), rows in groups:
            solutions[rows].dot(observation, readings[rows])
        return readings

    def _padded(self, cell: int) -> tuple[Array, Array]:
        """The cell's flattened matrices and its observation, at the width of all cells."""
        if cell not in self._terms:
            reduced = self.projection(self.members[cell])[1]
            embedding = np.eye(self._unused.shape[1], len(reduced.observation))
            wide = reduced.restricted(embedding)
            self._loads[cell], self._unused[cell] = wide.loads, 1 - embedding.sum(axis=1)
            self._terms[cell] = wide.matrices.reshape(len(wide.matrices), -1), wide.observation
        return self._terms[cell]


def _extended(basis: Array, vectors: Array) -> Array:
    """The orthonormal `basis` and new rows to span `vectors`, by Cholesky's QR where that is safe."""
    rows = np.vstack([basis, vectors])
    with np.errstate(all="ignore"):
        root, failed = lapack.dpotrf(gram := rows @ rows.T, lower=True)
        inverse = lapack.dtrtri(root, lower=True)[0]
        if not failed and np.linalg.norm(inverse * np.sqrt(gram.diagonal())) < WORST_CONDITION:
            return inverse @ rows
    return np.vstack([basis, new_directions(basis, vectors)])
