"""The measured problems that have no notebook. Each takes the folder that holds all the sets."""

import json
from pathlib import Path

import numpy as np
import skfem
from scipy import integrate, sparse, spatial, stats
from skfem.helpers import dot, grad

import gibbspde as gp


def lynx_and_hare(folder: Path) -> gp.Problem:
    """Lotka and Volterra's equations, for the logarithms of the numbers of pelts."""
    pelts = json.loads((folder / "lynx_hare" / "hudson_lynx_hare.json").read_text("utf-8"))
    years, data = np.array([0, *pelts["ts"]], float), np.log([pelts["y_init"], *pelts["y"]])

    def logarithms(xi: np.ndarray) -> np.ndarray:
        a, b, c, d, *first = xi

        def rates(logs: np.ndarray, _: float) -> list[float]:
            return [a - b * np.exp(logs[1]), d * np.exp(logs[0]) - c]

        return integrate.odeint(rates, np.log(first), years, mxstep=20_000)

    rate, contact = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    prior = {"a": rate, "b": contact, "c": rate, "d": contact}
    prior |= dict.fromkeys(["first hares", "first lynxes"], stats.lognorm(1, scale=10))
    model = gp.BlackBoxModel(logarithms)
    return gp.Problem(model, prior, data, sensors=years, channels=["hares", "lynxes"])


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


def membrane(folder: Path) -> tuple[gp.examples.Example, np.ndarray]:
    """Aristoff and Bangerth's benchmark on its own data, and the published posterior means."""
    files = folder / "aristoff_bangerth"
    published = np.genfromtxt(files / "posterior_means.csv", delimiter=",", names=True)["mean"]
    return gp.examples.aristoff_bangerth(np.loadtxt(files / "z_hat.txt")), published


def _triangles(points: np.ndarray) -> skfem.MeshTri:
    cells = spatial.Delaunay(points).simplices
    first, second = (points[cells[:, k]] - points[cells[:, 0]] for k in (1, 2))
    areas = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
    kept = cells[areas > 1e-9 * areas.max()]
    return skfem.MeshTri(points.T.copy(), kept.T.copy()).remove_unused_nodes()


def _ring(radius: float, count: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.c_[-np.sin(angles), np.cos(angles)]


def tank(folder: Path, target: str, side: int) -> tuple[gp.Problem, np.ndarray]:
    """The log conductivities of side × side cells, x fastest, and the readings of each of 8 sectors."""
    table = np.genfromtxt(folder / "tank" / "ktc2023.csv", delimiter=",", names=True)
    source, sink, pair = (table[name].astype(int) for name in ("source", "sink", "pair"))
    radii = 1 - np.linspace(0, 0.97, 16) ** 1.5
    points = np.vstack([_ring(r, 256 if k < 2 else int(5 + 90 * r)) for k, r in enumerate(radii)])
    mesh = _triangles(points)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    cells = [1, side] @ ((mesh.p[:, mesh.t].mean(axis=1) + 1) * side // 2)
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
