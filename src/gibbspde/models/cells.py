"""The Voronoi cells of the atoms and their reduced models, solved for all cells in one batch."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from gibbspde.models.linalg import is_sound
from gibbspde.models.reduced import ENTRIES_AT_ONCE, ReducedModel, new_directions
from gibbspde.models.system import AffineSystem, Coefficients
from gibbspde.tools.arrays import Array

Projections = dict[tuple[int, ...], tuple[Array, ReducedModel]]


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
        self.projections: Projections = {key: known[key] for key in self.members if key in known}
        self._stacked = np.zeros(len(atoms), dtype=bool)
        # No width depends on which cells were visited, so a resumed run rounds alike.
        parts = len(system.operator.separate(expansions[0][:1]))
        count, size = len(atoms), parts * (len(units) + len(self.members[0]))
        self._matrices = np.zeros((count, len(system.matrices), size, size))
        self._row_sums = np.zeros((count, len(system.matrices), size))
        self._loads = np.zeros((count, len(system.loads), size))
        self._observation = np.zeros((count, size, system.observation.shape[0]))
        self._unused = np.ones((count, size))

    def of(self, points: Array) -> Array:
        return cdist(points / self.units, self.centres).argmin(axis=1)

    def projection(self, cell: int) -> tuple[Array, ReducedModel]:
        key = self.members[cell]
        if key not in self.projections:
            vectors = np.vstack([self.expansions[cell], *(self.expansions[k][0] for k in key[1:])])
            basis = new_directions(vectors[:0], self.system.operator.separate(vectors))
            self.projections[key] = basis, ReducedModel.empty(self.system).grown(self.system, basis)
        return self.projections[key]

    def survey(self, points: Array, at: Coefficients) -> tuple[Array, Array]:
        """Readings and residual norms. Residuals are formed in full: a Gram matrix for each cell
        would cost more and lose half the digits."""
        cells, solutions = self.of(points), np.empty((len(points), self.system.loads.shape[1]))
        with np.errstate(all="ignore"):
            for cell in np.unique(cells):
                rows, (basis, reduced) = cells == cell, self.projection(cell)
                solutions[rows] = reduced.solve(at[rows]) @ basis
            norms = np.linalg.norm(self.system.residuals(at, solutions), axis=1)
        return self.system.observe(solutions), np.where(np.isfinite(norms), norms, np.inf)

    def readings(self, points: Array, at: Coefficients) -> Array:
        cells = self.of(points)
        for cell in np.unique(cells[~self._stacked[cells]]):
            self._stack(cell)
        readings = np.full((len(points), self._observation.shape[2]), np.nan)
        chunk = ENTRIES_AT_ONCE // self._loads.shape[2] ** 2 + 1
        for start in range(0, len(points), chunk):
            part = slice(start, start + chunk)
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                readings[part] = self._solve_together(cells[part], at[part])
        # Nearly singular systems get the closer look of their own cell's solver.
        doubtful = np.isnan(readings).any(axis=1)
        for cell in np.unique(cells[doubtful]):
            rows = doubtful & (cells == cell)
            readings[rows] = self.projection(cell)[1].readings(at[rows])
        return readings

    def _stack(self, cell: int) -> None:
        reduced = self.projection(cell)[1]
        size = len(reduced.observation)
        self._matrices[cell, :, :size, :size] = reduced.matrices
        self._row_sums[cell, :, :size] = np.abs(reduced.matrices).sum(axis=2)
        self._loads[cell, :, :size] = reduced.loads
        self._observation[cell, :size] = reduced.observation
        self._unused[cell, :size], self._stacked[cell] = 0, True

    def _solve_together(self, cells: Array, at: Coefficients) -> Array:
        systems = _combine(self._matrices, cells, at.a)
        loads = np.einsum("np,npr->nr", at.b, self._loads[cells])
        diagonal, unused = np.arange(loads.shape[1]), self._unused[cells]
        systems[:, diagonal, diagonal] += unused
        solutions = np.linalg.solve(systems, loads[..., None])[..., 0]
        scales = np.einsum("nq,nqr->nr", np.abs(at.a), self._row_sums[cells]) + unused
        solutions[~is_sound(np.abs(solutions), loads, scales)] = np.nan
        return _combine(self._observation, cells, solutions)


def _combine(terms: Array, cells: Array, factors: Array) -> Array:
    """Σ_q factors[i, q] · terms[cells[i], q] for each i. As a sparse product it copies no term."""
    count, width = factors.shape
    columns = (cells[:, None] * width + np.arange(width)).ravel()
    layout = factors.ravel(), columns, width * np.arange(count + 1)
    picker = sparse.csr_array(layout, shape=(count, len(terms) * width))
    return (picker @ terms.reshape(picker.shape[1], -1)).reshape(count, *terms.shape[2:])
