# %% [markdown]
# # A linear PDE: a heated rod
#
# An aluminium rod is heated at one end, and 15 thermocouples read its steady temperature. What are the
# heat flux $\Phi$ at that end, and the coefficient $h$ of convection to the air? The data and the model
# are from R. C. Smith's [*Uncertainty Quantification*](https://rsmith.math.ncsu.edu/UQ_TIA/) (SIAM,
# 2014). Our temperatures, and the published fit below, are second-hand transcriptions that we have not
# checked against that book.
#
# The rod has the length $L$ = 70 cm, a square cross-section with sides of $a$ = 0.95 cm, and the
# thermal conductivity $k$ = 2.37 W/cm/K. Let $v(x)$ be its temperature above the air's, at the distance
# $x$ from the heated end. Then $k\,v'' = 4hv/a$ along the rod, $k\,v'(0) = \Phi$ and
# $k\,v'(L) = -h\,v(L)$, so $\Phi$ is negative when heat flows in. The weak form says that, for every
# test function $w$,
#
# $$
# k\int v'w' + h\left(\frac4a\int vw + v(L)\,w(L)\right) = -\Phi\,w(0).
# $$
#
# Each term is a fixed matrix or vector times a function of the parameters. Such a model is called
# {term}`affine`, and `AffineModel` takes those two kinds of factor. The functions get an array `xi`
# with a row $(\Phi, h)$ for each point.
#
# ## The model and its posterior
#
# The {term}`weight` $W$ says how far the data are trusted: the posterior is the prior times
# $\exp(-W l)$, where the loss $l$ is here the sum of the squared residuals. For Gaussian noise with the
# standard deviation (sd) $s$, it is $W = 1/(2s^2)$.

# %% tags=["parameters"]
data_file: str = ""  # positions in cm and temperatures in °C; empty is Smith's data
weight: float = 8.0  # 1 / (2 sd²) for an sd of 0.25 °C
particles: int = 1000  # how many samples of the posterior
seed: int = 0  # fixes the random numbers of the sampler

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

# %% [markdown]
# The summary reads as [in five minutes](../first/first.ipynb), in W/cm² for the flux and W/cm²/K for the
# convection. Its {term}`evidence` serves to compare models.
#
# The {term}`audit` then solved the full model at some samples, and compared its loss with the
# {term}`surrogate`'s. An error of 0.1 in weight × loss would change the posterior's density by about 10 %.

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
    report.say(
        "This rod has an exact solution, so its posterior can also be integrated numerically. The samples' "
        f"cumulative distributions differ from that reference by at most {distance:.3f}."
    )

# %% [markdown]
# ## What to look at first
#
# Figure 1 is a narrow ridge: more heat in and more heat lost give nearly the same temperatures. The fit
# in Figure 2 looks perfect, as fits do, so look at the residuals in Figure 3 for a pattern. The 90 %
# band in both shows where the rod's true temperature lies. **It leaves out the noise of the readings,**
# so many of them fall outside it. At the default weight the noise has an sd of 0.25 °C, so expect
# residuals of up to about 0.5 °C.
#
# The sampler raises the weight from zero in stages, and moves its samples, the particles, at each.
# Figure 4 should show a weight that rises steadily, and a good fraction of moves that are accepted.

# %%
corner, history = gp.plots.corner(posterior), gp.plots.history(posterior)
fit, residuals = gp.plots.predictions(problem, posterior), gp.plots.residuals(problem, posterior)

# %% tags=["remove-input"]
report.show(corner, "Samples of the flux and the convection, and the histogram of each.")
report.show(fit, "The temperature above the air's, in °C, against the position in cm.")
report.show(residuals, "The readings minus the fit, in °C. The band leaves out the noise.")
report.show(
    history,
    "The weight, the particles and the cost at each stage. “Effective” is the effective sample size after "
    "the weight has risen, as a fraction of the particles.",
)

# %% [markdown]
# ## If nobody had told us the noise
#
# The weight above presumes that we know the noise. Calibration finds a weight from the residuals
# instead. It aims at a coverage of 90 %: if the experiment were repeated, nine in ten of the 90 %
# intervals should hold the true value. Figure 5 shows how the coverage would change with the weight.
# Calibration also leaves out one part of the data after another, and says whether the estimates agree.

# %%
with warnings.catch_warnings(action="ignore"):  # the result lists them
    calibration = gp.calibrate_weight(problem, seed=seed) if problem.data.size >= 10 else None
print(calibration or "Calibrating two parameters needs at least ten readings.")

# %% tags=["remove-input"]
if calibration:
    report.show(gp.plots.calibration(calibration), "The predicted coverage against the weight.")
    low, high = calibration.interval
    neighbours = np.corrcoef(calibration.residuals[1:], calibration.residuals[:-1])[0, 1]
    report.say(
        f"The assumed weight, {weight:g}, lies {'inside' if low < weight < high else 'outside'} "
        "the shaded range. "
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
