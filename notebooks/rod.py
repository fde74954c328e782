# %% [markdown]
# # A linear PDE: a heated rod
#
# An aluminium rod is heated at one end, and 15 thermocouples read its steady temperature. What are
# the heat flux $\Phi$ and the convection coefficient $h$? The data and the model are from
# R. C. Smith's *Uncertainty Quantification* (SIAM, 2014). Our temperatures, and the published fit
# below, are second-hand transcriptions that we have not checked against that book.
#
# With $v$ the temperature above the ambient one, $k\,v'' = 4hv/a$ along the rod, $k\,v'(0) = \Phi$
# and $k\,v'(L) = -h\,v(L)$. For every test function $w$, then,
#
# $$
# k\int v'w' \;+\; h\left(\frac4a\int vw + v(L)\,w(L)\right) \;=\; -\Phi\,w(0).
# $$
#
# Each term is a fixed matrix or vector times a function of the parameters, which is all that an
# `AffineModel` asks.

# %% tags=["parameters"]
data_file: str = ""  # positions in cm and temperatures in °C; empty is Smith's data
weight: float = 8.0  # 1 / (2 sd²) for an sd of 0.25 °C
particles: int = 1000
seed: int = 0

# %% tags=["remove-cell"]
from gibbspde.study import cases, figures, report

parameters = report.parameters_of(globals())
figures.use_style()

# %%
import warnings

import numpy as np
from scipy import stats
from skfem import Basis, ElementLineP2, MeshLine
from skfem.models import laplace, mass, unit_load

import gibbspde as gp

length, width, conductivity, ambient = 70.0, 0.95, 2.37, 21.29
measured = gp.read_measurements(data_file or gp.examples.ROD_FILE)
if not np.all((measured.locations >= 0) & (measured.locations <= length)):
    raise ValueError(f"the sensors must lie on the rod, between 0 and {length} cm")

basis = Basis(MeshLine(np.linspace(0, length, 71)), ElementLineP2())
hot, cold = basis.boundary(lambda x: x[0] == 0), basis.boundary(lambda x: x[0] == length)
model = gp.AffineModel(
    matrices=[laplace.assemble(basis), 4 / width * mass.assemble(basis) + mass.assemble(cold)],
    matrix_coefficients=lambda xi: np.column_stack([np.full(len(xi), conductivity), xi[:, 1]]),
    loads=[unit_load.assemble(hot)],
    load_coefficients=lambda xi: -xi[:, :1],
    observation=basis.probes(measured.locations.T),
)
prior = {"flux": stats.uniform(-50, 49), "convection": stats.uniform(1e-4, 99e-4)}
problem = gp.Problem(model, prior, measured.values - ambient, sensors=measured.locations)
posterior = gp.sample(problem, weight, particles, seed)
print(posterior, gp.audit(problem, posterior), sep="\n")

# %% tags=["remove-input"]
metrics, published = {}, None if data_file else [-18.41, 0.00191]
if published:
    offsets = abs(posterior.samples.mean(axis=0) - published) / posterior.samples.std(axis=0)
    report.say(
        f"The published least-squares fit, Φ = −18.41 and h = 0.00191, lies within {offsets.max():.1f} "
        "posterior standard deviations of the mean."
    )
known = cases.reference("rod_aluminium")
if published and weight == known["weight"]:
    distance = cases.distance(posterior.samples, known["percentiles"])
    metrics["distance"] = report.at_most(distance, 0.08)
    metrics["evidence error"] = report.at_most(
        abs(posterior.log_evidence - known["log_evidence"]), 0.5
    )
    report.say(f"The distance to quadrature on the closed-form solution is {distance:.3f}.")

# %% [markdown]
# ## What to look at first
#
# Figure 1 is a narrow ridge: more heat in and more heat lost give nearly the same temperatures. The fit
# in Figure 2 looks perfect, as fits do, so look at the residuals in Figure 3 for a pattern. Figure 4
# should show a weight that rises steadily, and moves that are accepted.

# %%
corner, history = gp.plots.corner(posterior), gp.plots.history(posterior)
fit, residuals = gp.plots.predictions(problem, posterior), gp.plots.residuals(problem, posterior)

# %% tags=["remove-input"]
report.show(corner, "The posterior.")
report.show(fit, "°C above ambient; positions in cm.")
report.show(residuals, "The residuals, in °C.")
report.show(history, "The stages of the run.")

# %% [markdown]
# ## If nobody had told us the noise
#
# The weight above presumes a standard deviation. Calibration takes it from the residuals instead.
# Figure 5 shows how the coverage would change with the weight.

# %%
with warnings.catch_warnings(action="ignore"):  # the result lists them
    calibration = gp.calibrate_weight(problem, seed=seed) if problem.data.size >= 10 else None
print(calibration or "Two parameters need ten readings.")

# %% tags=["remove-input"]
if calibration:
    report.show(gp.plots.calibration(calibration), "The calibration curve.")
    low, high = calibration.interval
    neighbours = np.corrcoef(calibration.residuals[1:], calibration.residuals[:-1])[0, 1]
    report.say(
        f"The assumed weight, {weight:g}, lies {'inside' if low < weight < high else 'outside'} that range. "
        + (
            "Mind the warning above."
            if calibration.warnings
            else f"There is no warning, but with {problem.data.size} readings the tests for structure are "
            f"weak: successive residuals have a correlation of {neighbours:.2f}. If that is real, the "
            "intervals are too narrow."
        )
    )

# %% tags=["remove-cell"]
posterior.save("posterior.nc")
report.record(parameters, metrics)
