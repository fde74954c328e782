"""Gradients of a loss by the coefficients, for one more back-solve, at full or reduced size."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gibbspde.models.reduced import ENTRIES_AT_ONCE, ReducedModel
from gibbspde.models.system import AffineSystem, Coefficients
from gibbspde.tools.arrays import Array
from gibbspde.tools.errors import SingularError

# From readings (n, D) to the loss's slopes by them.
Slopes = Callable[[Array], Array]


def full_gradients(system: AffineSystem, at: Coefficients, slopes: Slopes) -> Coefficients:
    """The loss's slopes by each coefficient; NaN where there is no solution."""
    by, to_load = Coefficients(at.a * np.nan, at.b * np.nan), system.observation.T.tocsr()
    for row in range(len(at.a)):
        with suppress(SingularError):
            solution, solver = system.solve(at[row])
            adjoint = solver(to_load @ slopes(system.observe(solution[None]))[0], True)
            by.a[row], by.b[row] = -system.operator.forms(adjoint, solution), system.loads @ adjoint
    return by


def reduced_gradients(model: ReducedModel, at: Coefficients, slopes: Slopes) -> Coefficients:
    solutions, adjoints = np.empty((2, len(at.a), len(model.observation)))
    chunk = 4 * ENTRIES_AT_ONCE // max(1, len(model.observation)) ** 2 + 1
    for start in range(0, len(solutions), chunk):
        solve = model.solver(at.a[rows := slice(start, start + chunk)])
        solutions[rows] = solve(at.b[rows] @ model.loads)
        pulls = slopes(solutions[rows] @ model.observation) @ model.observation.T
        adjoints[rows] = solve(pulls, True)
    by_a = [-np.vecdot(adjoints @ matrix, solutions) for matrix in model.matrices]
    return Coefficients(np.transpose(by_a), adjoints @ model.loads.T)
