"""Engineering size: a 3D solid, several load cases, and a sweep over frequencies."""

import os
from typing import Any

import numpy as np
from ours import LEAST_SEEDS, Record, isolated, measure, solve_clock, timed
from scipy import sparse, stats
from scipy.sparse.linalg import splu
from skfem import (
    Basis,
    ElementHex1,
    ElementQuad1,
    ElementVector,
    FacetBasis,
    LinearForm,
    MeshHex,
    MeshQuad,
)
from skfem.models import laplace, unit_load
from skfem.models.elasticity import lame_parameters, linear_elasticity

import gibbspde as gp


def _observed(model: gp.AffineModel, truth: list[float], noise: float) -> tuple[gp.Problem, Record]:
    clean = model.predict(truth)
    sd = noise * np.sqrt(np.mean(clean**2))
    prior = {f"x{j}": stats.loguniform(0.1, 10) for j in range(len(truth))}
    data = np.random.default_rng(0).normal(clean, sd)
    return gp.Problem(model, prior, data), {"weight": 1 / (2 * sd**2)}


def cube(cells: int) -> gp.AffineModel:
    """Four layers, clamped below and sheared from above, read at 100 degrees of freedom."""
    mesh, element = (
        MeshHex.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3),
        ElementVector(ElementHex1()),
    )
    layer, stiffness = (
        (4 * mesh.p[2, mesh.t].mean(axis=0)).astype(int),
        linear_elasticity(*lame_parameters(1, 0.3)),
    )
    top = FacetBasis(mesh, element, facets=mesh.facets_satisfying(lambda x: x[2] == 1), intorder=2)
    free = np.sort(top.nodal_dofs[:, mesh.p[2] > 0], axis=None)
    parts = (
        Basis(mesh, element, intorder=2, elements=np.flatnonzero(layer == q)) for q in range(4)
    )
    observation = sparse.eye_array(len(free), format="csr")[
        np.random.default_rng(0).choice(len(free), 100, replace=False)
    ]
    return gp.AffineModel(
        [stiffness.assemble(part)[free][:, free] for part in parts],
        [LinearForm(lambda v, w: 0.3 * v[0] - v[2]).assemble(top)[free]],
        observation,
        np.asarray,
    )


def solid(cells: int, threads: int, seed: int = 0, with_superlu: bool = False) -> list[Record]:
    os.environ["MKL_NUM_THREADS"] = str(threads)
    problem, known = _observed(cube(cells), [1, 3, 2, 4], 0.05)
    model, spent = problem.model, solve_clock()
    record = measure(problem, known, seed, 1000, None)
    record |= {"unknowns": model.loads.shape[1], "solve_seconds": sum(spent), "threads": threads}
    if with_superlu:
        matrix = sum(model.matrices[1:], model.matrices[0]).tocsc()
        options: Any = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        record["superlu"] = timed(
            lambda: splu(matrix, diag_pivot_thresh=0, **options).solve(model.loads[0])
        )[0]
    return [record]


def heated_block() -> tuple[gp.Problem, Record]:
    """Four conductivities, from six heaters that are switched on in turn."""
    basis = Basis(MeshQuad.init_tensor(*[np.linspace(0, 1, 61)] * 2), ElementQuad1())
    free, centres = (
        basis.complement_dofs(basis.get_dofs()),
        basis.mesh.p[:, basis.mesh.t].mean(axis=1),
    )
    region, ticks = [1, 2] @ (2 * centres).astype(int), np.arange(1, 5) / 5
    heaters = [np.hypot(*(centres.T - [x, y]).T) < 0.1 for x in (0.2, 0.5, 0.8) for y in (0.3, 0.7)]
    loads = [unit_load.assemble(basis.with_elements(np.flatnonzero(on)))[free] for on in heaters]
    terms = [laplace.assemble(basis.with_elements(np.flatnonzero(region == q))) for q in range(4)]
    sensors = basis.probes(np.reshape(np.meshgrid(ticks, ticks), (2, -1))).tocsr()[:, free]
    model = gp.AffineModel(
        [t[free][:, free] for t in terms], [np.transpose(loads)], sensors, np.asarray
    )
    return _observed(model, [1, 3, 0.5, 2], 0.05)


def audited(name: str) -> list[Record]:
    girder = gp.examples.girder()
    problem, known = heated_block() if name == "loads" else (girder, {"weight": girder.weight})
    return [measure(problem, known | {"audited": True}, seed, 1000, None) for seed in range(3)]


def compare() -> Record:
    smallest = [isolated(solid, 24, 1, seed, True)[0] for seed in range(LEAST_SEEDS)]
    solids = [smallest, isolated(solid, 24, 2), isolated(solid, 40, 2)]
    return {"solids": solids} | {name: isolated(audited, name) for name in ("loads", "sweep")}
