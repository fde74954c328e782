"""The paper's surrogate: a small reduced basis for each Voronoi cell of the atoms."""

import numpy as np
from scipy.spatial.distance import cdist

from gibbspde.errors import Array
from gibbspde.problem import Problem
from gibbspde.surrogates.cells import Cells
from gibbspde.surrogates.exact import Ahead, Cost
from gibbspde.surrogates.refinement import Surrogate, gaps
from gibbspde.workers import Workers

# K is the largest ratio of true error to residual among this many latest atoms.
ATOMS_FOR_CONSTANT = 5


class LocalSurrogate(Surrogate):
    """Adds the worst particle as an atom until all are within `bound`.

    The indicator of |l − l̄| is K times the norm of the residual. K comes free, since every new
    atom shows the true error at the point that was just judged worst.
    """

    saved = (*Surrogate.saved, "expansions", "ratios")
    patience = 100

    def __init__(
        self,
        problem: Problem,
        workers: Workers,
        max_atoms: int,
        batch: int,
        bound: float,
        relative: bool,
    ) -> None:
        super().__init__(problem, workers, max_atoms, batch)
        self.bound, self.relative = bound, relative
        with np.errstate(all="ignore"):
            sd = np.array([distribution.std() for distribution in problem.prior.values()])
        self.units = np.where(np.isfinite(sd), sd, problem.prior.spread)
        self.expansions: list[Array] = []  # for each atom its solution and gradient, (1 + M, N)
        self.ratios = np.empty(0)
        self._cells: Cells | None = None

    @property
    def cells(self) -> Cells:
        if self._cells is None or len(self._cells.members) < len(self.atoms):
            self._cells = Cells(self.model, self.atoms, self.units, self.expansions, self._cells)
        return self._cells

    def reduced_readings(self, points: Array, a: Array, b: Array) -> Array:
        return self.cells.readings(points, a, b)

    def survey(self, points: Array) -> tuple[Array, Array]:
        """Surrogate losses and residual norms. Residuals are formed in full: a Gram matrix for
        each cell would cost more and lose half the digits."""
        a, b = self.model._coefficients(points)
        self.cost += Cost(surrogate_evaluations=len(points))
        with np.errstate(all="ignore"):
            solutions = self.cells.solutions(points, a, b)
            norms = np.linalg.norm(self.model._residuals(a, b, solutions), axis=1)
        return self._losses(solutions, points), np.where(np.isfinite(norms), norms, np.inf)

    def indicator(self, residuals: Array) -> Array:
        if len(self.ratios) == 0:
            return 1e100 * residuals
        return np.where(
            np.isinf(residuals), np.inf, self.ratios.max() * np.nan_to_num(residuals, posinf=0)
        )

    def refine(self, points: Array, weight: float, ahead: Ahead) -> bool:
        points, before = self.candidates(points), len(self.atoms)
        if self.abandoned or len(points) == 0:
            return False
        if before == 0:
            self._add_atoms(self.most_central(points))
        losses, residuals = np.empty((2, len(points)))
        surveyed_with: list[object] = [None] * len(points)

        def assess() -> Array:
            # A new atom changes few cells, so most points keep their values.
            bases = [self.cells.members[cell] for cell in self.cells.of(points)]
            stale = [i for i, basis in enumerate(bases) if basis != surveyed_with[i]]
            if stale:
                losses[stale], residuals[stale] = self.survey(points[stale])
            surveyed_with[:] = bases
            finite = losses[np.isfinite(losses)]
            spread = finite.std() if self.relative and len(finite) else 1
            self.tolerance = max(float(self.bound * spread), 1e-100)
            is_atom = cdist(points, self.atoms, "chebyshev").min(axis=1) == 0
            excess = np.where(is_atom, 0, self.indicator(residuals)) / self.tolerance
            self.error = float(excess.max())
            return excess

        def enrich(worst: Array) -> bool:
            solutions = self._add_atoms(points[worst])
            if not self.abandoned:
                with np.errstate(all="ignore"):
                    ratios = (
                        gaps(self._losses(solutions, points[worst]), losses[worst])
                        / residuals[worst]
                    )
                self.ratios = np.append(self.ratios, ratios[np.isfinite(ratios)])[
                    -ATOMS_FOR_CONSTANT:
                ]
            return not self.abandoned

        self.refine_greedily(assess, enrich)
        return self.abandoned or len(self.atoms) > before

    def verify(self, points: Array, weight: float) -> bool:
        """The paper makes no last check. This one spends no solve, and only notes gross errors."""
        if not self.abandoned:
            indicated = np.quantile(self.indicator(self.survey(points)[1]), 0.9, method="lower")
            if weight * indicated > 1:
                self.error = max(self.error, float(indicated) / self.tolerance)
        return False

    def _losses(self, solutions: Array, points: Array) -> Array:
        return self.problem._losses((self.model.observation @ solutions.T).T, points)

    def _add_atoms(self, points: Array) -> Array:
        snapshots = self.visit([(point[None], np.empty(0)) for point in points])
        new = [np.vstack([snapshot.solutions, snapshot.sensitivities]) for snapshot in snapshots]
        self.expansions = [*self.expansions, *new]
        if new:
            self.size = len(self.units) + len(self.cells.members[0])
        return np.array([expansion[0] for expansion in new])
