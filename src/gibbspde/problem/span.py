"""The loss of readings that are given by their coordinates in a few vectors."""

from typing import TYPE_CHECKING

import numpy as np

from gibbspde.tools.arrays import Array

if TYPE_CHECKING:
    from gibbspde.problem.definition import Problem


class SpanLoss:
    """Losses for coordinates (n, k) in the `vectors` (k, D).

    A sum of squares is one of k + 1 terms, by the QR factors of the vectors and the data, and so
    costs the same for any number of readings.
    """

    def __init__(self, problem: "Problem", vectors: Array) -> None:
        self.problem, self.vectors, self.root = problem, vectors, None
        regular = vectors.shape[1] == problem.data.shape[-1] and np.isfinite(vectors).all()
        if regular and problem.quadratic:
            data = np.atleast_2d(problem.data)
            scaled = problem.scaled(np.vstack([vectors, data.mean(axis=0)]))
            self.root = np.sqrt(len(data)) * np.transpose(np.linalg.qr(scaled.T, "r"))
            self.scatter = problem.loss(data - data.mean(axis=0)).sum()

    def __call__(self, coordinates: Array, points: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.root is None:
                return np.hstack([
                    self.problem.losses(coordinates[part] @ self.vectors, points[part])
                    for part in self.problem.batches(len(points))
                ])  # fmt: skip
            misfits = coordinates @ self.root[:-1] - self.root[-1]
            losses = np.einsum("nk,nk->n", misfits, misfits) + self.scatter
        return np.where(np.isfinite(losses), losses, np.inf)

    def slopes(self, coordinates: Array) -> Array:
        """Of a `ScaledLoss` by the coordinates."""
        if self.root is None:
            return self.problem.slopes(coordinates @ self.vectors) @ self.vectors.T
        return 2 * (coordinates @ self.root[:-1] - self.root[-1]) @ self.root[:-1].T
