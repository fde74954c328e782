# %% [markdown]
# # Elastic constants from resonances
#
# A small block rings at frequencies that its elastic constants decide. With free faces, its modes solve
#
# $$
# -\rho\,\omega^2 u = \nabla\cdot\big(C : \varepsilon(u)\big).
# $$
#
# A cubic material has three constants: $c_{11}$, $c_{44}$ and the anisotropy $A$, with
# $c_{12} = c_{11} - 2c_{44}/A$. B. Bales inferred them with Stan for a block of titanium, and for a single
# crystal of the alloy CMSX-4 whose orientation is unknown too. Do we get Stan's posteriors?

# %% tags=["parameters"]
data_file: str = ""  # the modes' numbers and their frequencies in kHz; empty is synthetic
crystal: bool = False  # False is the titanium
all_orientations: bool = False  # of the crystal; False keeps one of four equivalent ones
seed: int = 0
measured_file: str = "book/measured/results.json"  # for this page's last section

# %% tags=["remove-cell"]
from gibbspde.study import figures, measured, report

parameters = report.parameters_of(globals())
figures.use_style()

# %% [markdown]
# We expand $u$ in products of Legendre polynomials, up to degree 10. They are orthonormal, so the mass
# matrix is the identity, and their derivatives are known in closed form. An eigenvalue problem is not an
# `AffineModel`, so it runs as a black box.

# %%
import itertools

import numpy as np
from scipy import stats
from scipy.spatial.transform import Rotation

import gibbspde as gp

size, density = ([11.98, 20.0, 13.97], 8690) if crystal else ([7.753, 9.057, 13.199], 4401.7)
data = gp.read_measurements(data_file).values if data_file else None
modes = len(data) if data_file else 20 if crystal else 30

degrees = np.array([p for p in itertools.product(range(11), repeat=3) if sum(p) <= 10])
m, n = degrees[:, None], degrees[None]
linked = (n > m) & ((n - m) % 2 == 1) & ((n != m).sum(axis=2, keepdims=True) == 1)
slopes = linked * 2 * np.sqrt((2 * m + 1) * (2 * n + 1)) / size
overlaps, eye = np.einsum("caj,cbl->jlab", slopes, slopes, optimize=True), np.eye(3)


def kilohertz(xi):
    """From constants in GPa and a Rodrigues vector; lengths are in mm."""
    c11, c44, anisotropy, *turn = xi
    axes = Rotation.from_quat([*turn, 1]).as_matrix()
    tensor = (c11 - 2 * c44 / anisotropy) * np.einsum("ij,kl", eye, eye)
    tensor += c44 * (np.einsum("ik,jl", eye, eye) + np.einsum("il,jk", eye, eye))
    tensor += 2 * c44 * (1 / anisotropy - 1) * np.einsum("im,jm,km,lm", *[axes] * 4)
    stiffness = np.einsum("ijkl,jlab->iakb", tensor, overlaps, optimize=True)
    squares = np.linalg.eigvalsh(stiffness.reshape(3 * len(degrees), -1))
    return np.sqrt(1e9 * squares[6 : 6 + modes] / density) / (2 * np.pi)  # six modes are rigid


# %% [markdown]
# Titanium needs no orientation, so a number holds each of those parameters fixed. The crystal's 20
# frequencies are too few to calibrate six parameters. For it we take the noise that Stan found, 0.06 kHz.

# %%
if crystal:
    prior = {
        "c11": stats.uniform(200, 100),
        "c44": stats.uniform(100, 50),
        "A": stats.uniform(2, 2),
    }
    # A cube has 24 equivalent turns, which ±tan(π/8) cuts to about one. The block's own symmetry
    # leaves four, which differ in two signs.
    either, positive = stats.uniform(-0.415, 0.83), stats.uniform(0, 0.415)
    prior |= dict.fromkeys(["r1", "r2"], either if all_orientations else positive) | {"r3": either}
    truth, sd = [244, 131, 2.86, 0.1, 0.2, -0.3], 0.06
else:
    prior = {"c11": stats.uniform(120, 180), "c44": stats.uniform(30, 30)}
    prior |= {"A": stats.uniform(0.7, 0.7), "r1": 0, "r2": 0, "r3": 0}
    truth, sd = [170, 45, 1, 0, 0, 0], 0.4
if not data_file:
    data = np.random.default_rng(seed).normal(kilohertz(truth), sd)

problem, method = gp.Problem(gp.BlackBoxModel(kilohertz), prior, data), gp.Method.emulator()
if crystal:
    result = posterior = gp.sample(problem, 1 / (2 * sd**2), seed=seed, method=method)
else:
    result = gp.calibrate_weight(problem, seed=seed, method=method)
    posterior = result.posterior
print(posterior)
corner = gp.plots.corner(posterior, None if data_file else truth)

# %% [markdown]
# The low modes mostly twist and shear the block, so in Figure 1 $c_{44}$ is known several times as closely
# as $c_{11}$.

# %% tags=["remove-input"]
origin = (
    "from your frequencies" if data_file else "from synthetic frequencies, with lines at the truth"
)
report.show(corner, f"The posterior {origin}.")

# %% [markdown]
# ## On the real frequencies
#
# The files are not part of this project. The frequencies are in `bbbales2/cmdstan-rus` (BSD-3), and Stan's
# draws in `bbbales2/stancon_2018` (CC BY 4.0). Write the modes' numbers and frequencies as two columns.
#
# ```sh
# make run NOTEBOOK=resonance PARAMS="data_file=ti_frequencies.csv"
# make run NOTEBOOK=resonance PARAMS="data_file=cmsx4_frequencies.csv crystal=true"
# ```

# %% tags=["remove-input"]
if not data_file:
    results, rows = measured.read(measured_file), []
    for specimen, stan in measured.STAN.items():
        steps = "112,000 gradients" if specimen == "Titanium" else "–"
        rows.append([f"{specimen}: Stan", *map(measured.moments, stan.values()), steps, "–"])
        for name, run in results.items():
            if name.startswith(specimen):
                ours = [measured.moments(run["estimates"][constant]) for constant in stan]
                rows.append(
                    [f"{name}: ours", *ours, run["calls"], "yes" if run["warnings"] else "no"]
                )
    report.table(["Mean ± sd", "c₁₁ (GPa)", "c₄₄ (GPa)", "A", "Calls", "Warned"], rows)
    report.say(
        "Ours are from `make measured`. Like Stan we take the errors to be independent. Titanium's weight is "
        "calibrated, while the crystal's is borrowed from Stan's noise. The crystal has four orientations "
        "that ring alike. One run's prior keeps one of them, and the other's holds all four."
    )

# %% tags=["remove-cell"]
posterior.save("posterior.nc")
errors = abs(posterior.samples.mean(axis=0) - truth)[:3] / posterior.samples.std(axis=0)[:3]
metrics = {} if data_file else {"sds from the truth": report.at_most(errors.max(), 4)}
report.record(parameters, metrics, summary=report.summary_of(result))
