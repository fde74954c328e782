"""The problems on other people's data. Each function takes the folder that holds all the sets."""

from pathlib import Path

import numpy as np
import skfem
from scipy import sparse, spatial, special, stats
from skfem.helpers import ddot, div, dot, grad, sym_grad

import gibbspde as gp


def sandbox(folder: Path, from_hours: float) -> gp.Problem:
    """The line source, for the mean of the inlet's and the outlet's temperatures."""
    record = np.loadtxt(folder / "sandbox" / "sandbox.txt", skiprows=2)
    record = record[record[:, 0] >= 3600 * from_hours]
    seconds, heat = record[:, 0], 1056 / 18.3

    def temperatures(xi: np.ndarray) -> np.ndarray:
        conductivity, resistance = xi
        well = special.exp1(0.063**2 * 2.55e6 / (4 * conductivity * seconds))
        return 22.09 + heat * (resistance + well / (4 * np.pi * conductivity))

    prior = {"conductivity": stats.loguniform(0.5, 10), "resistance": stats.uniform(0, 0.5)}
    data = record[:, 1:3].mean(axis=1)
    return gp.Problem(gp.BlackBoxModel(temperatures), prior, data, sensors=seconds / 3600)


def tracer(folder: Path, name: str) -> gp.Problem:
    """A pulse through mobile and immobile water, by the Fourier series of its Laplace transform."""
    volumes, data = np.loadtxt(folder / "tracer" / f"{name}.csv", delimiter=",", skiprows=1).T
    speed, retardation, pulse = {"tritium": (37.5, 1, 3.102), "boron": (38.5, 3.9, 6.494)}[name]
    period = 2 * volumes.max()
    s = (8 + 2j * np.pi * np.arange(1500)) / period
    terms = np.exp(np.outer(volumes, s)) * (1 - np.exp(-s * pulse)) / s * 2 / period
    terms[:, 0] /= 2

    def concentrations(xi: np.ndarray) -> np.ndarray:
        dispersion, mobile, exchange = xi
        peclet, stored = 30 * speed / dispersion, (1 - mobile) * retardation * s
        slowed = mobile * retardation * s + exchange * stored / (stored + exchange)
        return (terms @ np.exp(peclet / 2 * (1 - np.sqrt(1 + 4 * slowed / peclet)))).real

    prior = {
        "dispersion": stats.loguniform(2, 200) if name == "tritium" else 15.5,
        "mobile share": stats.uniform(0.3, 0.7),
        "exchange": stats.loguniform(0.02, 20),
    }
    return gp.Problem(gp.BlackBoxModel(concentrations), prior, data, sensors=volumes)


def _triangles(points: np.ndarray, inside) -> skfem.MeshTri:
    cells = spatial.Delaunay(points).simplices
    first, second = (points[cells[:, k]] - points[cells[:, 0]] for k in (1, 2))
    areas = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
    kept = cells[inside(*points[cells].mean(axis=1).T) & (areas > 1e-9 * areas.max())]
    return skfem.MeshTri(points.T.copy(), kept.T.copy()).remove_unused_nodes()


def _ring(radius: float, count: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.c_[-np.sin(angles), np.cos(angles)]


def plate(folder: Path, slips: bool) -> gp.Problem:
    """A plate with a hole, in plane stress. If it `slips`, it may also move as a rigid body."""
    table = np.loadtxt(folder / "plate" / "displacements.csv", delimiter=",", skiprows=1)
    places = table[:, :2] - [40, 10]

    def half_width(x: np.ndarray) -> np.ndarray:
        return 35 - np.sqrt(25**2 - np.minimum(x + 45, 0) ** 2)

    x, across = np.meshgrid(np.linspace(-60, 40, 81), np.linspace(-1, 1, 17))
    grid = np.c_[x.ravel(), (across * half_width(x)).ravel()]
    points = np.vstack([grid[np.hypot(*grid.T) > 5.2], _ring(3.999, 48), _ring(4.6, 40)])
    mesh = _triangles(points, lambda x, y: (np.hypot(x, y) > 3.99) & (abs(y) < half_width(x)))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] < -59.99))
    forms = lambda u, v, _: div(u) * div(v), lambda u, v, _: 2 * ddot(sym_grad(u), sym_grad(v))
    matrices = [skfem.BilinearForm(form).assemble(basis)[free][:, free] for form in forms]
    end = basis.boundary(mesh.facets_satisfying(lambda x: x[0] > 39.99))
    load = skfem.LinearForm(lambda v, _: 0.10626 * v[0]).assemble(end)[free]
    reader = basis.probes(0.99999 * places.T * (1 + 1e-3 * (np.hypot(*places.T) < 4.1))).tocsr()
    # Two more unknowns are the rigid translation, which the load sets directly.
    matrices = [sparse.block_diag([matrix, np.zeros((2, 2))]) for matrix in matrices]
    matrices.append(sparse.diags_array(np.append(np.zeros(len(free)), [1, 1])))
    loads = [np.append(load, [0, 0]), *np.eye(2, len(free) + 2, len(free))]
    reader = sparse.hstack([reader[:, free], np.eye(2).repeat(len(places), axis=0)])

    def lame(xi: np.ndarray) -> np.ndarray:
        young, poisson = xi[:, 0], xi[:, 1]
        return np.c_[young * poisson / (1 - poisson**2), young / (2 + 2 * poisson), young**0]

    model = gp.AffineModel(
        matrices, loads, reader, lame, lambda xi: np.c_[xi[:, 0] ** 0, xi[:, 2:]]
    )
    prior = {"E (GPa)": stats.loguniform(100, 400), "ν": stats.uniform(0.1, 0.39)}
    prior |= dict.fromkeys(["slip in x", "slip in y"], stats.norm(0, 0.02) if slips else 0)
    where = {"sensors": np.tile(places, (2, 1)), "channels": np.repeat(["x", "y"], len(places))}
    return gp.Problem(model, prior, table[:, 2:].T.ravel(), **where)


def tank(folder: Path, target: str, side: int = 4) -> tuple[gp.Problem, np.ndarray]:
    """The log conductivities of side × side cells, and the readings that touch each of 8 sectors."""
    table = np.genfromtxt(folder / "tank" / "ktc2023.csv", delimiter=",", names=True)
    source, sink, pair = (table[name].astype(int) for name in ("source", "sink", "pair"))
    radii = 1 - np.linspace(0, 0.97, 16) ** 1.5
    points = np.vstack([_ring(r, 256 if k < 2 else int(5 + 90 * r)) for k, r in enumerate(radii)])
    mesh = _triangles(points, lambda x, y: x < 2)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    cells = [side, 1] @ ((mesh.p[:, mesh.t].mean(axis=1) + 1) * side // 2)
    laplace = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))
    terms = [
        laplace.assemble(basis.with_elements(np.flatnonzero(cells == c))) for c in np.unique(cells)
    ]
    # An electrode spreads its current evenly over its five nodes, and reads their mean.
    electrodes = np.zeros((32, basis.N))
    for k, row in enumerate(electrodes):
        row[(8 * k + np.arange(-2, 3)) % 256] = np.array([1, 2, 2, 2, 1]) / 8
    ground = sparse.diags_array(np.eye(1, basis.N, basis.N - 1)[0])

    injections = np.unique(table["injection"], return_index=True)[1]
    loads = (electrodes[source] - electrodes[sink])[injections].T * table["current"][injections]
    terms = [*terms, ground]

    def model_of(scale: float) -> gp.AffineModel:
        reader = scale * (electrodes[:-1] - electrodes[1:])
        return gp.AffineModel(
            terms, [loads], reader, lambda logs: np.exp(np.c_[logs, 0 * logs[:, 0]])
        )

    touched = np.array([source, sink, pair, pair + 1])
    # Where no current flows, the contact impedance does not show, so those readings set the scale.
    idle = (touched[:2, None] != touched[2:]).all(axis=(0, 1))
    empty = model_of(1).predict(np.zeros(len(terms) - 1))
    scale = table["empty"][idle] @ empty[idle] / (empty[idle] @ empty[idle])
    model, data = model_of(scale), table[target] - table["empty"] + scale * empty
    prior = {f"cell {c:.0f}": stats.norm(0, 0.7) for c in np.unique(cells)}
    problem = gp.Problem(model, prior, data, sensors=pair, channels=table["injection"].astype(int))
    return problem, np.array([(touched // 4 == k).any(axis=0) for k in range(8)])
