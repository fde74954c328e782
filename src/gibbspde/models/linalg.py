"""Full-size linear algebra for a sum of sparse matrices."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from gibbspde.tools.errors import Array, SingularError

Solver = Callable[[Array], Array]

# Beyond this half-bandwidth a fill-reducing ordering beats the band in time and memory.
WIDEST_BAND = 160
# An equation this much larger than the median one imposes a boundary value.
PENALTY = 1e8
# Ordering for A + Aᵀ halves the fill, but only while the pivots stay on the diagonal.
DIAGONAL_PIVOTS = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.1,
    "relax": 1,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}


def is_sound(sizes: Array, loads: Array, row_scales: Array) -> Array:
    """False where a solution is so much larger than its load that no digit of it is right.

    `sizes` is |A| |u| / row_scales, or anything larger, such as |u|.
    """
    with np.errstate(all="ignore"):
        largest = np.abs(loads / row_scales).max(axis=-1, initial=0) * (0.1 / np.finfo(float).eps)
    peaks = sizes.max(axis=-1, initial=0)
    return np.isfinite(peaks) & (peaks <= largest + np.finfo(float).tiny)


class MatrixSum:
    """Assembles and factorises Σ a_q A_q; what depends on the pattern alone is found once."""

    def __init__(self, matrices: Sequence[sparse.csr_array]) -> None:
        self.size = size = matrices[0].shape[0]
        terms = [matrix.tocoo() for matrix in matrices]
        positions = np.concatenate([term.row.astype(np.int64) * size + term.col for term in terms])
        # Asking for the index selects a merge sort, which is fast on these sorted runs.
        pattern, _, slots = np.unique(positions, return_index=True, return_inverse=True)
        rows, columns = np.divmod(pattern, size)
        self._columns = columns.astype(np.int32)
        self._row_starts = np.searchsorted(rows, np.arange(size + 1)).astype(np.int32)
        term_starts = np.cumsum([0, *(term.nnz for term in terms)])
        self._entries = sparse.csc_array(
            (np.concatenate([term.data for term in terms]), slots, term_starts),
            shape=(len(pattern), len(terms)),
        )
        self._row_sums = np.array([abs(matrix).sum(axis=1) for matrix in matrices])
        # A term often lives on a small region, and products need only that block of it.
        supports = [np.union1d(term.row, term.col) for term in terms]
        self.blocks = [
            (rows, matrix[rows][:, rows]) if 2 * len(rows) < size else (slice(None), matrix)
            for matrix, rows in zip(matrices, supports, strict=True)
        ]
        self.symmetric = all(
            (abs(matrix - matrix.T).sum(axis=1) <= 1e-14 * row_sums).all()
            for matrix, row_sums in zip(matrices, self._row_sums, strict=True)
        )
        self.multipliers = multipliers = np.all([m.diagonal() == 0 for m in matrices], axis=0)
        totals = self._row_sums.sum(axis=0)
        penalised = ~multipliers & (totals > PENALTY * np.median(totals))
        self._fields = [f for f in (multipliers, penalised, ~(multipliers | penalised)) if f.any()]
        self._banded = self.symmetric and len(pattern) > 0 and self._plan_band(rows, columns)

    def _plan_band(self, rows: Array, columns: Array) -> bool:
        def bandwidth(order: Array) -> int:
            rank = np.argsort(order)
            return int((rank[rows] - rank[columns]).max())

        graph = self._with_entries(np.ones(len(rows)))
        orders = np.arange(self.size), reverse_cuthill_mckee(graph, symmetric_mode=True)
        self._order = min(orders, key=bandwidth)
        self._rank = np.argsort(self._order)
        self._band_rows = bandwidth(self._order) + 1
        if self._band_rows > WIDEST_BAND:
            return False
        offsets = self._rank[rows] - self._rank[columns]
        self._lower = np.flatnonzero(offsets >= 0)
        self._band_slots = (self._rank[columns] * self._band_rows + offsets)[self._lower]
        return True

    def _with_entries(self, entries: Array) -> sparse.csr_array:
        return sparse.csr_array((entries, self._columns, self._row_starts), (self.size, self.size))

    def separate(self, vectors: Array) -> Array:
        """Split rows into their parts on Lagrange multipliers, penalised unknowns and the rest.

        Projection onto whole solutions of such systems is unstable. A multiplier also needs its
        supremizer, the force that it exerts, or nothing in the basis would determine it.
        """
        parts = [vectors * field for field in self._fields]
        if self.multipliers.any():
            forces = self.assemble(np.ones(len(self._row_sums))) @ parts[0].T
            parts.append(forces.T * self._fields[-1])
        return np.vstack(parts)

    def assemble(self, coefficients: Array) -> sparse.csr_array:
        return self._with_entries(self._entries @ coefficients)

    def row_scales(self, coefficients: Array) -> Array:
        """The size of each equation, which makes residuals of stiff and soft parts comparable."""
        return np.maximum(np.abs(coefficients) @ self._row_sums, np.finfo(float).tiny)

    def factorize(self, coefficients: Array) -> Solver:
        """A function that solves for one right-hand side (N,) or several (N, k)."""
        if not np.isfinite(coefficients).all():
            raise SingularError("the matrix coefficients are not finite")
        matrix = self.assemble(coefficients)
        if self._banded and (matrix.diagonal() > 0).all():
            band = np.zeros((self.size, self._band_rows))
            band.ravel()[self._band_slots] = matrix.data[self._lower]
            factor, indefinite = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
            if not indefinite:
                return lambda load: lapack.dpbtrs(factor, load[self._order], lower=1)[0][self._rank]
        strong_diagonal = (abs(matrix.diagonal()) > 0.02 * self.row_scales(coefficients)).all()
        try:
            if strong_diagonal:
                return splu(matrix.tocsc(), **DIAGONAL_PIVOTS).solve
            return splu(matrix.tocsc()).solve
        except RuntimeError as error:
            raise SingularError("the matrix is singular") from error


def improve(
    matrix: sparse.csr_array,
    residual: Array,
    scales: Array,
    solver: Solver,
    reduction: float,
    steps: int,
) -> tuple[Array, int, bool]:
    """Solve matrix @ x = residual roughly, preconditioned by a nearby matrix's `solver`.

    Generalised conjugate residuals: one back-solve a step, and unlike SciPy's GMRES none to start
    or finish. Returns x, the back-solves spent, and whether the residual fell by `reduction`.
    """
    remainder = residual / scales
    goal = reduction * np.linalg.norm(remainder)
    correction = np.zeros_like(residual)
    history: list[tuple[Array, Array]] = []
    while np.linalg.norm(remainder) > goal and len(history) < steps:
        direction = solver(remainder * scales)
        image = matrix @ direction / scales
        for old_direction, old_image in history:
            overlap = image @ old_image
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        length = np.linalg.norm(image)
        if not 0 < length < np.inf:
            return correction, len(history) + 1, False
        history.append((direction / length, image / length))
        amount = remainder @ image / length**2
        correction, remainder = correction + amount * direction, remainder - amount * image
    return correction, len(history), bool(np.linalg.norm(remainder) <= goal)
