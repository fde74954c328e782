"""The terms of an affine model, and its full-size solves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gibbspde.models.linalg import MatrixSum, Solver, is_sound
from gibbspde.tools.errors import Array, SingularError, call_user_on_batch

CoefficientFunction = Callable[[Array], ArrayLike]


@dataclass(frozen=True)
class Coefficients:
    """The factors of the matrices, (n, Q), and of the loads, (n, P). An index selects points."""

    a: Array
    b: Array

    def __getitem__(self, rows: Any) -> "Coefficients":
        return Coefficients(self.a[rows], self.b[rows])

    def joined(self) -> Array:
        return np.hstack([self.a, self.b])


@dataclass(eq=False)
class AffineSystem:
    """(Σ a_q A_q) u = Σ b_p f_p, read as D u."""

    matrices: tuple[sparse.csr_array, ...]
    loads: Array
    observation: sparse.csr_array
    matrix_coefficients: CoefficientFunction | None
    load_coefficients: CoefficientFunction | None
    completed: Callable[[Array], Array] = np.asarray  # adds the parameters that are held fixed

    @cached_property
    def operator(self) -> MatrixSum:
        return MatrixSum(self.matrices)

    def coefficients(self, points: Array) -> Coefficients:
        points = self.completed(points)
        return Coefficients(
            _evaluate("matrix_coefficients", self.matrix_coefficients, points, len(self.matrices)),
            _evaluate("load_coefficients", self.load_coefficients, points, len(self.loads)),
        )

    def observe(self, solutions: Array) -> Array:
        return (self.observation @ solutions.T).T

    def residuals(self, at: Coefficients, solutions: Array) -> Array:
        """f − A u, (n, N), for rows of solutions."""
        columns, residuals = np.ascontiguousarray(solutions.T), self.loads.T @ at.b.T
        for factors, (rows, block) in zip(at.a.T, self.operator.blocks, strict=True):
            residuals[rows] -= block @ columns[rows] * factors
        return residuals.T

    def solve(self, at: Coefficients) -> tuple[Array, Solver]:
        """The solution at one point, and the factorisation that gave it."""
        solver = self.operator.factorize(at.a)
        with np.errstate(all="ignore"):
            load = at.b @ self.loads
            solution = solver(load)
            scales, sizes = self.operator.row_scales(at.a), np.abs(solution)
            if not is_sound(sizes, load, scales):
                sizes = abs(self.operator.assemble(at.a)) @ sizes / scales
        if not is_sound(sizes, load, scales):
            raise SingularError(
                "the matrix is singular to working precision, or the load not finite"
            )
        return solution, solver

    def expand(self, point: Array, steps: Array) -> tuple[Array, Solver]:
        """The solution and its derivatives, (1 + M, N). Only the coefficients are differenced."""
        at = self.coefficients(np.vstack([point, point + np.diag(steps)]))
        solution, solver = self.solve(at[0])
        with np.errstate(all="ignore"):
            slopes = [(c[1:] - c[0]) / steps[:, None] for c in (at.a, at.b)]
        slope_a, slope_b = (np.where(np.isfinite(slope), slope, 0) for slope in slopes)
        loads = slope_b @ self.loads - slope_a @ np.array([A @ solution for A in self.matrices])
        return np.vstack([solution, solver(loads.T).T]), solver


def scatter(*shape: int) -> Array:
    """Fixed, irregular numbers between 0 and 1, at which fingerprints are taken."""
    return (np.arange(1, np.prod(shape) + 1) ** 2 * 0.6180339887 % 0.98 + 0.01).reshape(shape)


def affine_system(model: Any) -> AffineSystem | None:
    return getattr(model, "affine", None)


def _evaluate(name: str, function: CoefficientFunction | None, points: Array, terms: int) -> Array:
    if function is None:
        return np.ones((len(points), terms))
    values = np.asarray(call_user_on_batch(function, points, points))
    if values.shape != (len(points), terms) or values.dtype.kind not in "fiub":
        raise ValueError(
            f"{name} must map parameters of shape {points.shape} to real numbers of shape "
            f"{len(points), terms}, one column a term; got {values.dtype} of shape {values.shape}"
        )
    return values.astype(float)
