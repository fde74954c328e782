"""The paper's surrogate: a small reduced basis for each Voronoi cell of the atoms."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from gibbspde.models import Cost
from gibbspde.models.cells import Cells
from gibbspde.models.snapshots import Visit
from gibbspde.models.system import Coefficients
from gibbspde.surrogates.protocol import Ahead
from gibbspde.surrogates.refinement import Assessment, BasisState, ReducedBasis
from gibbspde.tools.arrays import SMALLEST, Array
from gibbspde.tools.workers import Workers

# K is the largest ratio of true error to residual among this many latest atoms.
ATOMS_FOR_CONSTANT = 5


@dataclass(frozen=True, kw_only=True)
class LocalState(BasisState):
    expansions: tuple[Array, ...] = ()  # for each atom its solution and gradient, (1 + M, N)
    ratios: Array = field(default_factory=lambda: np.empty(0))


class LocalSurrogate(ReducedBasis[LocalState]):
    """The indicator of |l − l̄| is K times the norm of the residual. K comes free, since every
    new atom shows the true error at the point that was just judged worst."""

    patience, has_gradients = 100, False

    def __init__(self, workers: Workers, method: Any, rng: np.random.Generator) -> None:
        super().__init__(workers, method, LocalState)
        if not self.system.plain:
            raise ValueError(
                "the paper's surrogate takes neither sweeps nor complex systems; use Method()"
            )
        with np.errstate(all="ignore"):
            sd = np.array([distribution.std() for distribution in self.problem.prior.values()])
        self.units = np.where(np.isfinite(sd), sd, self.problem.prior.spread)
        self._cells: Cells | None = None

    @property
    def cells(self) -> Cells:
        atoms, expansions = self.state.atoms, self.state.expansions
        if self._cells is None or self._cells.expansions is not expansions:
            self._cells = Cells(self.system, atoms, self.units, expansions, self._cells)
        return self._cells

    def reduced_readings(self, points: Array, at: Coefficients) -> Array:
        return self.cells.readings(points, at)

    def survey(self, points: Array) -> tuple[Array, Array]:
        """Surrogate losses and residual norms."""
        self.spend(Cost(surrogate_evaluations=len(points)))
        readings, residuals = self.cells.survey(points, self.system.coefficients(points))
        return self.problem.losses(readings, points), residuals

    def indicator(self, residuals: Array) -> Array:
        """K is infinite until it was measured, but a residual of zero needs none."""
        ratios = self.state.ratios
        constant = ratios.max(initial=SMALLEST) if len(ratios) else np.inf
        return np.where(residuals > 0, constant, 0) * residuals

    def refine(self, points: Array, weight: float, ahead: Ahead) -> bool:
        points, before = self.candidates(points), len(self.state.atoms)
        if self.state.abandoned or len(points) == 0:
            return False
        if before == 0 and not len(self._add_atoms(self.most_central(points))):
            return True
        losses, residuals = np.empty((2, len(points)))
        surveyed_with: list[object] = [None] * len(points)

        def assess() -> Assessment:
            # A new atom changes few cells, so most points keep their values.
            bases = [self.cells.members[cell] for cell in self.cells.of(points)]
            stale = [i for i, basis in enumerate(bases) if basis != surveyed_with[i]]
            if stale:
                losses[stale], residuals[stale] = self.survey(points[stale])
            surveyed_with[:] = bases
            tolerance, finite = self.method.tolerance, losses[np.isfinite(losses)]
            if self.method.relative_tolerance:
                tolerance = self.method.relative_tolerance * (finite.std() if len(finite) else 1)
            tolerance = max(float(tolerance), SMALLEST)
            is_atom = cdist(points, self.state.atoms, "chebyshev").min(axis=1) == 0
            priority = np.where(is_atom, 0, residuals)
            excess = self.indicator(priority) / tolerance
            self.update(tolerance=tolerance, error=float(excess.max()))
            return Assessment(excess, priority)

        def enrich(_: Assessment, worst: Array) -> bool:
            solutions = self._add_atoms(points[worst])
            if len(solutions):
                true = self.problem.losses(self.system.observe(solutions), points[worst])
                with np.errstate(all="ignore"):
                    ratios = np.abs(true - losses[worst]) / residuals[worst]
                # An infinite loss says nothing of K, even where the surrogate's is infinite too.
                ratios = np.append(self.state.ratios, ratios[np.isfinite(ratios)])
                self.update(ratios=ratios[-ATOMS_FOR_CONSTANT:])
            return True

        self.refine_greedily(assess, enrich)
        return self.state.abandoned or len(self.state.atoms) > before

    def verify(self, points: Array, weight: float) -> bool:
        """The paper makes no last check. This one spends no solve, and only notes gross errors."""
        if not self.state.abandoned:
            indicated = np.quantile(self.indicator(self.survey(points)[1]), 0.9, method="lower")
            if weight * float(indicated) > 1:
                self.update(error=max(self.state.error, float(indicated) / self.state.tolerance))
        return False

    def _add_atoms(self, points: Array) -> Array:
        snapshots = self.visit([Visit(point[None], np.empty(0)) for point in points])
        if snapshots:
            new = [np.vstack([s.solutions, s.sensitivities]) for s in snapshots]
            self.update(expansions=(*self.state.expansions, *new))
            self.update(size=len(self.units) + len(self.cells.members[0]))
        return np.array([snapshot.solutions[0] for snapshot in snapshots])
