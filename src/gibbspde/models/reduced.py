"""Orthonormal bases and Galerkin projections onto them. Basis vectors are rows."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gibbspde.models.linalg import is_sound
from gibbspde.models.system import AffineSystem, Coefficients
from gibbspde.tools.errors import Array

# A vector that keeps less than this of its length after projection is round-off.
DEPENDENT = 1e-11
# Up to this size a Cholesky factorisation across the batch beats LAPACK on each matrix.
LARGEST_ACROSS_BATCH = 40
ENTRIES_AT_ONCE = 2**19


def new_directions(basis: Array, vectors: Array) -> Array:
    """Orthonormal rows that extend `basis` to span `vectors`: block Gram–Schmidt, done twice.

    Unlike Householder's QR it only combines the vectors, so entries that boundary conditions
    pin to zero stay zero.
    """
    peaks = np.abs(vectors).max(axis=1, initial=0)
    usable = np.isfinite(peaks) & (peaks > 0)
    vectors = vectors[usable] / peaks[usable, None]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    for shortest in (DEPENDENT, 0.5) if len(basis) else (DEPENDENT,):
        if len(basis):
            vectors -= vectors @ basis.T @ basis
        kept = 0
        for vector in vectors:
            for _ in range(2):
                vector = vector - vectors[:kept] @ vector @ vectors[:kept]
            length = np.sqrt(vector @ vector)
            if length > shortest:
                vectors[kept] = vector / length
                kept += 1
        vectors = vectors[:kept]
    return vectors


@dataclass(frozen=True)
class ReducedModel:
    """An `AffineSystem` projected onto r basis vectors."""

    matrices: Array  # (Q, r, r)
    loads: Array  # (P, r)
    observation: Array  # (r, D)
    symmetric: bool

    @classmethod
    def empty(cls, system: AffineSystem) -> "ReducedModel":
        return cls(
            np.empty((len(system.matrices), 0, 0)),
            np.empty((len(system.loads), 0)),
            np.empty((0, system.observation.shape[0])),
            system.operator.symmetric,
        )

    def grown(self, system: AffineSystem, basis: Array) -> "ReducedModel":
        """The projection onto `basis`, whose first rows are the present basis."""
        old, size = len(self.observation), len(basis)
        new = np.ascontiguousarray(basis[old:].T)
        matrices = np.empty((len(system.matrices), size, size))
        matrices[:, :old, :old] = self.matrices
        for small, (rows, block) in zip(matrices, system.operator.blocks, strict=True):
            part, new_part = basis[:, rows], new[rows]
            small[:, old:] = part @ (block @ new_part)
            transposed = small[:old, old:] if self.symmetric else part[:old] @ (block.T @ new_part)
            small[old:, :old] = transposed.T
        loads = np.hstack([self.loads, system.loads @ new])
        observation = np.vstack([self.observation, (system.observation @ new).T])
        return ReducedModel(matrices, loads, observation, self.symmetric)

    def restricted(self, modes: Array) -> "ReducedModel":
        """The projection onto the rows of `modes`, given in the present basis."""
        matrices = modes @ self.matrices @ modes.T
        return ReducedModel(
            matrices, self.loads @ modes.T, modes @ self.observation, self.symmetric
        )

    def leading(self, size: int) -> "ReducedModel":
        matrices = np.ascontiguousarray(self.matrices[:, :size, :size])
        return ReducedModel(matrices, self.loads[:, :size], self.observation[:size], self.symmetric)

    @property
    def work(self) -> float:
        """As that of a `MatrixSum`."""
        terms, size = self.matrices.shape[:2]
        return size**2 * (2 * terms + size)

    def readings(self, at: Coefficients) -> Array:
        with np.errstate(all="ignore"):
            return self.solve(at) @ self.observation

    def solve(self, at: Coefficients) -> Array:
        """Coordinates (..., r) of the solutions for coefficients (..., Q); NaN where singular."""
        a, size = at.a.reshape(-1, len(self.matrices)), len(self.observation)
        solutions = np.full((len(a), size), np.nan, at.dtype)
        # Assembling only a few large matrices at once would wait for the memory.
        chunk = max(48, ENTRIES_AT_ONCE // max(1, size**2))
        solvers, hopeful = [self._by_lu], self.symmetric and at.dtype == float
        if hopeful and size > LARGEST_ACROSS_BATCH:
            solvers.insert(0, self._by_cholesky)
        elif hopeful and len(a) > 2 * size > 0:
            solvers.insert(0, self._by_cholesky_across_batch)
        with np.errstate(all="ignore"):
            loads = at.b.reshape(-1, len(self.loads)) @ self.loads
            for solver in solvers:
                unsolved = np.flatnonzero(~np.isfinite(solutions).all(axis=1))
                for start in range(0, len(unsolved), chunk):
                    rows = unsolved[start : start + chunk]
                    solutions[rows] = solver(a[rows], loads[rows])
            magnitudes, sizes = np.abs(self.matrices), np.abs(solutions)
            scales = np.abs(a) @ magnitudes.sum(axis=2)
            rows = ~is_sound(sizes, loads, scales)
            products = np.einsum("nq,qnr->nr", np.abs(a[rows]), sizes[rows] @ magnitudes.mT)
            sizes[rows] = products / scales[rows]
        solutions[~is_sound(sizes, loads, scales)] = np.nan
        return solutions.reshape(*at.a.shape[:-1], size)

    def _by_cholesky(self, a: Array, loads: Array) -> Array:
        solutions = np.empty_like(loads)
        for row, matrix in enumerate(np.tensordot(a, self.matrices, 1)):
            _, solution, indefinite = lapack.dposv(matrix.T, loads[row], lower=1, overwrite_a=1)
            solutions[row] = np.nan if indefinite else solution
        return solutions

    def _by_cholesky_across_batch(self, a: Array, loads: Array) -> Array:
        """Column by column for the whole batch at once; NaN where a matrix is not definite."""
        size = len(self.observation)
        # The load rides along as a last column, which performs the forward substitution.
        upper = np.empty((size, size + 1, len(a)))
        upper[:, size] = loads.T
        for j in range(size):
            np.matmul(self.matrices[:, j, j:].T, a.T, out=upper[j, j:size])
            row = upper[j, j:]
            row -= np.einsum("kin,kn->in", upper[:j, j:], upper[:j, j])
            row *= 1 / np.sqrt(row[0])
        solutions = upper[:, size]
        for j in reversed(range(size)):
            solutions[j] /= upper[j, j]
            solutions[:j] -= upper[:j, j] * solutions[j]
        return solutions.T

    def _by_lu(self, a: Array, loads: Array) -> Array:
        matrices = np.tensordot(a, self.matrices, 1)
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrices, loads[..., None])[..., 0]
        solutions = np.full_like(loads, np.nan)
        for solution, matrix, load in zip(solutions, matrices, loads, strict=True):
            with suppress(np.linalg.LinAlgError):
                solution[:] = np.linalg.solve(matrix, load)
        return solutions
