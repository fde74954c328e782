"""A linear PDE that is affine in some functions of the parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gibbspde.models.protocol import Cost
from gibbspde.models.system import AffineSystem, CoefficientFunction, scatter
from gibbspde.tools.errors import Array, parameter_vector, real_array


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

    vectorized = False

    def __init__(
        self,
        matrices: Sequence[Any],
        loads: Sequence[Any],
        observation: Any,
        matrix_coefficients: CoefficientFunction | None = None,
        load_coefficients: CoefficientFunction | None = None,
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
        self.affine = AffineSystem(
            self.matrices, self.loads, self.observation, matrix_coefficients, load_coefficients
        )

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
        return self.affine.solve(self.affine.coefficients(parameter_vector(xi)[None])[0])[0]

    def sensitivities(self, xi: ArrayLike) -> Array:
        """The derivatives ∂u/∂ξ, (M, N): one factorisation and M + 1 back-solves."""
        point = parameter_vector(xi)
        return self.affine.expand(point, 1e-7 * np.where(point == 0, 1, np.abs(point)))[0][1:]

    def readings(self, points: Array) -> Array:
        return np.array([self.predict(point) for point in points])

    def cost(self, count: int) -> Cost:
        return Cost(count, count)

    def fingerprint(self, points: Array) -> dict[str, Array]:
        vector = scatter(self.loads.shape[1])
        # The first term rules out cancellation, which would magnify round-off.
        products = [2 * abs(A) @ vector + A @ vector for A in (*self.matrices, self.observation)]
        return {
            "model": np.concatenate([*products, *self.loads]),
            "coefficients": self.affine.coefficients(points).joined(),
        }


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
