"""What a posterior keeps of each stage of its run, and of the mesh of each field."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gibbspde.models import Cost
from gibbspde.tools.arrays import Array


@dataclass(frozen=True, eq=False)
class Stage:
    """One step of the tempering.

    Attributes:
        weight: the weight that the stage reached.
        ess: the effective sample size after its reweighting.
        acceptance: the fraction of its Metropolis–Hastings proposals that were accepted.
        moves: the number of Metropolis–Hastings steps.
        tolerance: what the surrogate was refined to, as a bound on abs(l − l̄); 0 without one.
        basis_size: the size of the reduced systems.
        particles: (m, M), equally weighted, after the moves.
        losses: (m,), at those particles.
        atoms: (k, M), the points of all snapshots so far.
        cost: the `Cost` of the run so far.

    >>> import gibbspde as gp
    >>> gp.sample(gp.examples.advection_1d(), 16.7).stages[-1].weight
    16.7
    """

    weight: float
    ess: float
    acceptance: float
    moves: int
    tolerance: float
    basis_size: int
    particles: Array = field(repr=False)
    losses: Array = field(repr=False)
    atoms: Array = field(repr=False)
    cost: Cost


@dataclass(frozen=True, eq=False)
class FieldMesh:
    """What a picture of a field needs. Its first values are the nodes', or it has one a cell."""

    nodes: Array  # (dimension, n)
    cells: Array  # (corners, k), the numbers of their nodes
    locations: Array  # (dimension, N), of the values

    @property
    def by_cell(self) -> bool:
        return not np.array_equal(self.locations[:, : self.nodes.shape[1]], self.nodes)

    @classmethod
    def of(cls, basis: Any) -> "FieldMesh":
        nodes = basis.doflocs if basis.nodal_dofs.size else basis.mesh.p
        return cls(nodes[:, : basis.mesh.nvertices], basis.mesh.t, basis.doflocs)
