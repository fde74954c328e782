"""Forward models: from a parameter vector to the readings of the sensors."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gibbspde.errors import Array, SingularError, call_user, call_user_on_batch, real_array
from gibbspde.linalg import MatrixSum, Solver, is_sound

Coefficients = Callable[[Array], ArrayLike]


class AffineModel:
    """The linear system (Σ a_q(ξ) A_q) u = Σ b_p(ξ) f_p, read by the sensors as D u.

    Args:
        matrices: the Q matrices A_q, each (N, N), sparse or dense. Boundary conditions must hold
            for their sum: remove the fixed unknowns, or give them a constant term of their own.
        loads: the P vectors f_p, each (N,).
        observation: the matrix D, (readings, N), sparse or dense.
        matrix_coefficients: maps parameters (n, M) to a, (n, Q), in any way. Default: ones.
        load_coefficients: maps parameters (n, M) to b, (n, P). Default: ones.

    >>> model = AffineModel([np.eye(2)], [[1.0, 2.0]], np.eye(2), matrix_coefficients=np.exp)
    >>> model.predict([0.0])
    array([1., 2.])
    """

    def __init__(
        self,
        matrices: Sequence[Any],
        loads: Sequence[Any],
        observation: Any,
        matrix_coefficients: Coefficients | None = None,
        load_coefficients: Coefficients | None = None,
    ) -> None:
        self.matrices = tuple(
            _sparse_copy(f"matrices[{q}]", term)
            for q, term in enumerate(_terms("matrices", matrices, 2))
        )
        size = self.matrices[0].shape[0]
        for q, matrix in enumerate(self.matrices):
            if matrix.shape != (size, size):
                raise ValueError(f"matrices[{q}] must have shape {size, size}, got {matrix.shape}")
        self.loads = np.array(
            [
                _load_copy(f"loads[{p}]", load, size)
                for p, load in enumerate(_terms("loads", loads, 1))
            ]
        )
        self.observation = _sparse_copy("observation", observation)
        if self.observation.shape[1] != size:
            raise ValueError(
                f"observation must have shape (readings, {size}), got {self.observation.shape}"
            )
        for name, function in ("matrix", matrix_coefficients), ("load", load_coefficients):
            if function is not None and not callable(function):
                raise TypeError(f"{name}_coefficients must be a function from (n, M) to (n, terms)")
        self.matrix_coefficients = matrix_coefficients
        self.load_coefficients = load_coefficients

    def __repr__(self) -> str:
        readings, unknowns = self.observation.shape
        return (
            f"AffineModel({unknowns} unknowns, {len(self.matrices)} matrices, {readings} readings)"
        )

    def predict(self, xi: ArrayLike) -> Array:
        """The readings (D,) at the parameters `xi` (M,), by a full-order solve."""
        return self.observation @ self.solve(xi)

    def solve(self, xi: ArrayLike) -> Array:
        """The solution u (N,) at the parameters `xi` (M,). A singular system is a ValueError."""
        a, b = self._coefficients(_parameter_vector(xi)[None])
        return self._factorize_and_solve(a[0], b[0])[0]

    def sensitivities(self, xi: ArrayLike) -> Array:
        """The derivatives ∂u/∂ξ, (M, N): one factorisation and M + 1 back-solves."""
        point = _parameter_vector(xi)
        return self._expand(point, 1e-7 * np.where(point == 0, 1, np.abs(point)))[0][1:]

    @cached_property
    def _operator(self) -> MatrixSum:
        return MatrixSum(self.matrices)

    def _coefficients(self, points: Array) -> tuple[Array, Array]:
        return (
            _evaluate("matrix_coefficients", self.matrix_coefficients, points, len(self.matrices)),
            _evaluate("load_coefficients", self.load_coefficients, points, len(self.loads)),
        )

    def _residuals(self, a: Array, b: Array, solutions: Array) -> Array:
        """f − A u, (n, N), for rows of coefficients and of solutions."""
        columns = np.ascontiguousarray(solutions.T)
        residuals = self.loads.T @ b.T
        for factors, (rows, block) in zip(a.T, self._operator.blocks, strict=True):
            residuals[rows] -= block @ columns[rows] * factors
        return residuals.T

    def _factorize_and_solve(self, a: Array, b: Array) -> tuple[Array, Solver]:
        solver = self._operator.factorize(a)
        with np.errstate(all="ignore"):
            load = b @ self.loads
            solution = solver(load)
            scales, sizes = self._operator.row_scales(a), np.abs(solution)
            if not is_sound(sizes, load, scales):
                sizes = abs(self._operator.assemble(a)) @ sizes / scales
        if not is_sound(sizes, load, scales):
            raise SingularError(
                "the matrix is singular to working precision, or the load not finite"
            )
        return solution, solver

    def _expand(self, point: Array, steps: Array) -> tuple[Array, Solver]:
        """The solution and its derivatives, (1 + M, N). Only the coefficients are differenced."""
        a, b = self._coefficients(np.vstack([point, point + np.diag(steps)]))
        solution, solver = self._factorize_and_solve(a[0], b[0])
        with np.errstate(all="ignore"):
            slopes = [(c[1:] - c[0]) / steps[:, None] for c in (a, b)]
        slope_a, slope_b = (np.where(np.isfinite(slope), slope, 0) for slope in slopes)
        loads = slope_b @ self.loads - slope_a @ np.array([A @ solution for A in self.matrices])
        return np.vstack([solution, solver(loads.T).T]), solver


class BlackBoxModel:
    """Any simulator: `function` maps one parameter vector (M,) to the readings (D,).

    No surrogate is built, so every loss evaluation calls it. Where it returns NaN or inf the
    posterior density is zero.

    >>> BlackBoxModel(lambda xi: xi[0] * np.arange(3)).predict([2.0])
    array([0., 2., 4.])
    """

    def __init__(self, function: Callable[[Array], ArrayLike]) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}")
        self.function = function

    def predict(self, xi: ArrayLike) -> Array:
        """The readings (D,) at the parameters `xi` (M,)."""
        point = _parameter_vector(xi)
        result = call_user(self.function, point, point)
        readings = np.atleast_1d(result)
        if readings.dtype.kind not in "fiub" or readings.ndim != 1:
            raise ValueError(
                f"the model must return real readings of shape (D,), but at the parameter "
                f"{point.tolist()} it returned {type(result).__name__} of shape {readings.shape} "
                f"and type {readings.dtype}"
            )
        return readings.astype(float)


def _parameter_vector(xi: ArrayLike) -> Array:
    point = np.atleast_1d(real_array("xi", xi))
    if point.ndim != 1:
        raise ValueError(f"xi must be one parameter vector of shape (M,), got {point.shape}")
    return point


def _terms(name: str, terms: Any, dimensions: int) -> Sequence[Any]:
    stacked = isinstance(terms, np.ndarray) and terms.ndim == dimensions + 1
    if not (stacked or isinstance(terms, list | tuple)) or len(terms) == 0:
        raise TypeError(f"{name} must be a non-empty list, even for a single term")
    return terms


def _sparse_copy(name: str, matrix: Any) -> sparse.csr_array:
    if not sparse.issparse(matrix):
        matrix = real_array(name, matrix)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a matrix, got shape {matrix.shape}")
    copy = sparse.csr_array(matrix, copy=True)
    real_array(name, copy.data)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    return copy.astype(float)


def _load_copy(name: str, load: Any, size: int) -> Array:
    vector = real_array(name, load.toarray() if sparse.issparse(load) else load)
    if vector.shape not in [(size,), (size, 1), (1, size)]:
        raise ValueError(f"{name} must have shape ({size},) like the matrices, got {vector.shape}")
    return vector.ravel()


def _evaluate(name: str, function: Coefficients | None, points: Array, terms: int) -> Array:
    if function is None:
        return np.ones((len(points), terms))
    values = np.asarray(call_user_on_batch(function, points, points))
    if values.shape != (len(points), terms) or values.dtype.kind not in "fiub":
        raise ValueError(
            f"{name} must map parameters of shape {points.shape} to real numbers of shape "
            f"{len(points), terms}, one column a term; got {values.dtype} of shape {values.shape}"
        )
    return values.astype(float)
