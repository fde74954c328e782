"""Electrical tomography of a square: many parameters, and data that say much about them."""

import numpy as np
from scipy import stats
from skfem import Basis, ElementQuad1, MeshQuad
from skfem.models import laplace, mass

from gibbspde.examples.example import Example, unit_interval
from gibbspde.models import AffineModel
from gibbspde.tools.arrays import Array

ELECTRODES, LOG_SD, LEAKAGE = 16, 0.7, 0.01


def tomography(side: int, noise: float = 0.01, seed: int = 0, cells: int = 48) -> Example:
    """The log conductivities of side × side cells, drawn from their prior by `seed`.

    Current passes between each two neighbours of 16 electrodes on a slightly leaky boundary. The
    potential is read at 16 places between them, with `noise` times the readings' RMS.
    """
    mesh = MeshQuad.init_tensor(*[unit_interval(cells)] * 2)
    basis = Basis(mesh, ElementQuad1())
    region = [1, side] @ (side * mesh.p[:, mesh.t].mean(axis=1)).astype(int)
    parts = (basis.with_elements(np.flatnonzero(region == q)) for q in range(side**2))
    electrodes = basis.probes(_around(0.25)).toarray()
    places = _around(0.75)
    model = AffineModel(
        matrices=[*map(laplace.assemble, parts), LEAKAGE * mass.assemble(basis.boundary())],
        loads=[(electrodes[:-1] - electrodes[1:]).T],
        observation=basis.probes(places),
        matrix_coefficients=_conductivities,
    )
    truth = np.random.default_rng([seed, side]).normal(0, LOG_SD, side**2)
    prior = dict.fromkeys((f"cell {q}" for q in range(side**2)), stats.norm(0, LOG_SD))
    return Example(
        model, prior, None, "squared", sensors=np.tile(places.T, (ELECTRODES - 1, 1)), truth=truth,
        noise_sd=noise * np.sqrt(np.mean(model.predict(truth) ** 2)), seed=seed, basis=basis,
        free=np.arange(basis.N), channels=np.arange(ELECTRODES - 1).repeat(ELECTRODES),
    )  # fmt: skip


def _conductivities(logs: Array) -> Array:
    return np.column_stack([np.exp(logs), np.ones(len(logs))])


def _around(offset: float) -> Array:
    """Evenly spaced points (2, 16) on the boundary, the first `offset` spaces from a corner."""
    way = 4 * (np.arange(ELECTRODES) + offset) / ELECTRODES
    corners = np.arange(5)
    return np.array(
        [np.interp(way, corners, along) for along in ([0, 1, 1, 0, 0], [0, 0, 1, 1, 0])]
    )
