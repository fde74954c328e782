"""Orthonormal bases and Galerkin projections onto them. Basis vectors are rows."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from gibbspde.models.linalg import is_sound
from gibbspde.models.system import AffineSystem, Coefficients
from gibbspde.tools.arrays import Array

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
    loads: Array  # (P, r); or (P, K, r) for K load cases, each with coordinates of its own
    observation: Array  # (r, D)
    symmetric: bool

    @classmethod
    def empty(cls, system: AffineSystem) -> "ReducedModel":
        return cls(
            np.empty((len(system.matrices), 0, 0)),
            np.empty((*system.loads.shape[:-1], 0)),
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
        loads = np.append(self.loads, system.loads @ new, axis=-1)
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
        loads = self.loads[..., :size]
        return ReducedModel(matrices, loads, self.observation[:size], self.symmetric)

    def adjoint(self) -> "ReducedModel":
        """The transposed system, whose one term of loads has a case for each sensor."""
        matrices = self.matrices if self.symmetric else self.matrices.mT.copy()
        return replace(self, matrices=matrices, loads=self.observation.T[None])

    @property
    def cases(self) -> int:
        return int(np.prod(self.loads.shape[1:-1]))

    def loads_at(self, b: Array) -> Array:
        """(..., cases, r), for coefficients (..., P)."""
        shape = *b.shape[:-1], self.cases, len(self.observation)
        return np.tensordot(b, self.loads, 1).reshape(shape)

    @property
    def work(self) -> float:
        """As that of a `MatrixSum`."""
        terms, size = self.matrices.shape[:2]
        return size**2 * (2 * terms + size + 4 * (self.cases - 1))

    def readings(self, at: Coefficients) -> Array:
        with np.errstate(all="ignore"):
            return self.solve(at) @ self.observation

    def solve(self, at: Coefficients) -> Array:
        """Coordinates (n, r) of the solutions for coefficients (n, Q); NaN where singular.

        For coefficients (n, S, Q) they are (n, S · cases, r).
        """
        a, size = at.a.reshape(-1, len(self.matrices)), len(self.observation)
        solutions = np.full((len(a), self.cases, size), np.nan, at.dtype)
        # Assembling only a few large matrices at once would wait for the memory.
        chunk = max(48, ENTRIES_AT_ONCE // max(1, size**2))
        solvers: list[Callable[[Array, Array], Array]] = [self._by_elimination]
        hopeful = self.symmetric and at.dtype == float
        if hopeful and size * self.cases > LARGEST_ACROSS_BATCH:
            solvers.insert(0, lambda a, loads: self._cholesky_solver(a)(loads))
        elif hopeful and len(a) > 2 * size > 0:
            solvers.insert(0, lambda a, loads: _substitute(self._roots(a), loads))
        with np.errstate(all="ignore"):
            loads = self.loads_at(at.b.reshape(-1, len(self.loads)))
            for solver in solvers:
                unsolved = np.flatnonzero(~np.isfinite(solutions).all(axis=(1, 2)))
                for start in range(0, len(unsolved), chunk):
                    rows = unsolved[start : start + chunk]
                    solutions[rows] = solver(a[rows], loads[rows])
            solutions[~self._sound(a, loads, solutions)] = np.nan
        return solutions.reshape(*at.a.shape[:-2], at.a.shape[-2] * self.cases, size)

    def _sound(self, a: Array, loads: Array, solutions: Array) -> Array:
        """By a cheap bound on |A| |u|, and where that fails by the product itself."""
        sizes, loads = np.abs(solutions).max(axis=1), np.abs(loads).max(axis=1)
        scales = np.abs(a) @ self._row_sums
        sound = is_sound(sizes, loads, scales)
        if len(rows := np.flatnonzero(~sound)):
            terms = sizes[rows] @ np.abs(self.matrices).mT
            sizes = np.einsum("nq,qnr->nr", np.abs(a[rows]), terms) / scales[rows]
            sound[rows] = is_sound(sizes, loads[rows], scales[rows])
        return sound

    def solver(self, a: Array) -> Callable[..., Array]:
        """Factorises once. The result takes loads (n, k, r), and optionally whether to transpose."""
        if self.symmetric and len(self.observation) * self.cases > 3 * LARGEST_ACROSS_BATCH:
            solve = self._cholesky_solver(a)
            if np.isfinite(solve(np.ones((len(a), 1, len(self.observation))))).all():
                return solve
        elif self.symmetric and np.isfinite((roots := self._roots(a)).diagonal()).all():
            return partial(_substitute, roots)
        return self._lu_solver(a)

    def changes(self, at: Coefficients) -> Array:
        """Of what the sensors see (n, k, S · cases, rows), from the first of 1 + k close points to
        the others. To first order, A δu = δf − δA u."""
        a, b = (np.concatenate(np.moveaxis(c, 1, 2)) for c in (at.a, at.b))  # (n S, 1 + k, terms)
        solve, (count, near, terms) = self._lu_solver(a[:, 0].astype(at.dtype)), a.shape
        solutions = solve(self.loads_at(b[:, 0]))
        products = np.tensordot(solutions, self.matrices, (2, 2)).swapaxes(1, 2)
        pushes = (a[:, 1:] - a[:, :1]) @ products.reshape(count, terms, -1)
        loads = self.loads_at(b[:, 1:] - b[:, :1])
        loads = (loads - pushes.reshape(loads.shape)).reshape(count, (near - 1) * self.cases, -1)
        sensors = self.observation.T
        if len(sensors) < loads.shape[1]:  # their adjoints take fewer back-solves
            seen = loads @ solve(np.tile(sensors, (count, 1, 1)), True).mT
        else:
            seen = solve(loads) @ self.observation
        seen = seen.reshape(len(at.a), -1, near - 1, self.cases, len(sensors)).swapaxes(1, 2)
        return seen.reshape(len(at.a), near - 1, -1, len(sensors))

    def _lu_solver(self, a: Array) -> Callable[..., Array]:
        """As `solver`, for any matrices. Not finite where singular."""
        matrices = np.tensordot(a, self.matrices, 1)
        if matrices.size == 0:  # LAPACK refuses an empty basis
            return lambda loads, transposed=False: loads
        factorize, substitute = lapack.get_lapack_funcs(("getrf", "getrs"), [matrices])
        # LAPACK reads a matrix by columns, and so factorises the transposes in place.
        factors = [factorize(matrix.T, overwrite_a=True)[:2] for matrix in matrices]
        return lambda loads, transposed=False: np.array([
            substitute(*factor, load.T, trans=not transposed)[0].T
            for factor, load in zip(factors, loads, strict=True)
        ])  # fmt: skip

    @cached_property
    def _row_sums(self) -> Array:
        return np.abs(self.matrices).sum(axis=2)

    @cached_property
    def _packed(self) -> Array:
        """Half of each matrix, in LAPACK's rectangular full packed format."""
        return np.array([lapack.dtrttf(matrix.T, "N", "L")[0] for matrix in self.matrices])

    def _cholesky_solver(self, a: Array) -> Callable[..., Array]:
        """As `solver`, but NaN unless definite."""
        size, roots = len(self.observation), a @ self._packed
        for root in roots:
            if lapack.dpftrf(size, root, "N", "L", overwrite_a=1)[1]:
                root[:] = np.nan
        return lambda loads, transposed=False: np.array([
            lapack.dpftrs(size, root, load.T, "N", "L")[0].T
            for root, load in zip(roots, loads, strict=True)
        ])  # fmt: skip

    def _roots(self, a: Array) -> Array:
        """Upper Cholesky factors (r, r, n), row by row for the whole batch; NaN unless definite."""
        upper = np.empty((*self.matrices.shape[1:], len(a)))
        for j in range(len(upper)):
            row = np.matmul(self.matrices[:, j, j:].T, a.T, out=upper[j, j:])
            row -= np.einsum("kin,kn->in", upper[:j, j:], upper[:j, j])
            row *= 1 / np.sqrt(row[0])
        return upper

    def _by_elimination(self, a: Array, loads: Array) -> Array:
        return _solve_each(np.tensordot(a, self.matrices, 1), loads.mT).mT


def _substitute(upper: Array, loads: Array, transposed: bool = False) -> Array:
    x = loads.T.copy()
    for j in range(len(x)):
        x[j] = (x[j] - np.einsum("in,ikn->kn", upper[:j, j], x[:j])) / upper[j, j]
    for j in reversed(range(len(x))):
        x[j] = (x[j] - np.einsum("in,ikn->kn", upper[j, j + 1 :], x[j + 1 :])) / upper[j, j]
    return x.T


def _solve_each(matrices: Array, loads: Array) -> Array:
    """NaN for each singular matrix, where NumPy would refuse the whole batch."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, loads)
    if matrices.ndim == 2:
        return loads * np.nan
    return np.array([_solve_each(*pair) for pair in zip(matrices, loads, strict=True)])
