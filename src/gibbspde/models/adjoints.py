"""Gradients of a loss by the coefficients, for one more back-solve, at full or reduced size."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import blas, lapack

from gibbspde.models.reduced import ReducedModel
from gibbspde.models.system import AffineSystem, Coefficients
from gibbspde.tools.errors import Array, SingularError

# From readings (n, D) to the loss's slopes by them.
Slopes = Callable[[Array], Array]
ENTRIES_AT_ONCE = 2**21


def full_gradients(
    system: AffineSystem, at: Coefficients, slopes: Slopes
) -> tuple[Array, Coefficients]:
    """The readings, and the loss's slopes by each coefficient; NaN where there is no solution."""
    readings = np.full((len(at.a), system.observation.shape[0]), np.nan)
    by, to_load = Coefficients(at.a * np.nan, at.b * np.nan), system.observation.T.tocsr()
    for row in range(len(readings)):
        with suppress(SingularError):
            solution, solver = system.solve(at[row])
            readings[row] = system.observation @ solution
            adjoint = solver(to_load @ slopes(readings[row][None])[0], True)
            by.a[row], by.b[row] = -system.operator.forms(adjoint, solution), system.loads @ adjoint
    return readings, by


def reduced_gradients(
    model: ReducedModel, at: Coefficients, slopes: Slopes
) -> tuple[Array, Coefficients]:
    terms, size = model.matrices.shape[:2]
    loads, by_a = at.b @ model.loads, np.empty_like(at.a)
    solutions, adjoints = np.empty((2, *loads.shape))
    chunk = ENTRIES_AT_ONCE // size**2 + 1
    matrices = np.empty((min(chunk, len(loads)), size * size))
    for start in range(0, len(loads), chunk):
        rows = slice(start, start + chunk)
        assembled = np.matmul(
            at.a[rows], model.matrices.reshape(terms, -1), out=matrices[: len(at.a[rows])]
        )
        solvers = [_factorize(m.reshape(size, size), model.symmetric) for m in assembled]
        solutions[rows] = [solve(load, 0) for solve, load in zip(solvers, loads[rows], strict=True)]
        pulls = slopes(solutions[rows] @ model.observation) @ model.observation.T
        adjoints[rows] = [solve(pull, 1) for solve, pull in zip(solvers, pulls, strict=True)]
    for term, matrix in enumerate(model.matrices):
        by_a[:, term] = -np.einsum("nr,nr->n", adjoints @ matrix, solutions)
    return solutions @ model.observation, Coefficients(by_a, adjoints @ model.loads.T)


def _factorize(matrix: Array, symmetric: bool) -> Callable[..., Array]:
    if symmetric:
        root, indefinite = lapack.dpotrf(matrix.T, lower=1, clean=0)
        if not indefinite:
            # For one vector this is several times as fast as LAPACK's own solve.
            return lambda load, _: blas.dtrsv(
                root, blas.dtrsv(root, load, lower=1), lower=1, trans=1
            )
    factors = lapack.dgetrf(matrix)[:2]
    return lambda load, transposed: lapack.dgetrs(*factors, load, transposed)[0]
