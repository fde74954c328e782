# %% [markdown]
# # Error bars with no noise model
#
# The weight $W$ on the loss sets the width of the posterior. [The paper's rule](../weight/weight.ipynb) for
# it needs the noise's mean and standard deviation (sd). `calibrate_weight` needs neither. It chooses $W$
# for the right *coverage*: a 90 % interval should hold the truth in 90 % of repeated experiments
# {cite}`syring2019`.
#
# The loss is a sum of penalties, one for each residual. Let $\psi$ be the penalty's derivative, and $J$ the
# Jacobian of the readings with respect to the parameters. Under independent noise, the minimiser of the loss
# scatters with the *sandwich* covariance {cite}`zeileis2006`
#
# $$
# \frac{\mathrm E[\psi^2]}{\mathrm E[\psi']^2}\,(J^\top J)^{-1},
# $$
#
# while the Gibbs posterior has
#
# $$
# \frac{1}{W\,\mathrm E[\psi']}\,(J^\top J)^{-1}.
# $$
#
# The two agree, for every parameter at once, at $W = \mathrm E[\psi'] / \mathrm E[\psi^2]$; see
# {cite}`lyddon2019` for a similar match. We estimate both means from the residuals, and lower $W$ as
# Student's t would for the uncertainty of that estimate. The sampler raises its weight in stages until it
# passes this one, so calibration and posterior take a single run. Figure 1 shows what any other weight
# would cover.

# %% tags=["parameters", "hide-input"]
replicates: int = 16  # data sets for each kind of noise; each takes a second or two
seed: int = 5000  # of the first replicate; the long study began at 0
results_file: str = "book/benchmark/results.json"

# %% tags=["remove-input"]
import json
import warnings
from pathlib import Path

import numpy as np

import gibbspde as gp
from gibbspde.study import cases, coverage, figures, report, twins

parameters = report.parameters_of(globals())
figures.use_style()
problem, _ = cases.load("advection_2d")

# %%
calibration = gp.calibrate_weight(problem, level=0.9)
calibration

# %% tags=["remove-input"]
report.show(
    gp.plots.calibration(calibration), "The 2D problem, with its loss of absolute residuals."
)

# %% [markdown]
# ## Does it cover?
#
# We repeat the 2D experiment under five kinds of noise. All have the same, *nominal*, sd,
# except that outliers make 10 % of the readings ten times as noisy. The correlated noise is Gaussian
# with an exponential correlation of length 0.2. Six methods each give 90 % intervals:
#
# - **Bayes** with a Gaussian likelihood: with the nominal sd, and with one fitted to the residuals.
# - The **paper's rule** with the absolute loss, on a grid of seven weights. It is told the true sd.
# - A **bootstrap** calibration of the absolute loss, which reweights particles to resampled
#   residuals, in the manner of Tanaka's version {cite}`tanaka2024` of Syring and Martin's method.
# - Our **calibrated** absolute loss, and Huber's {cite}`huber1964`, which is quadratic up to a threshold and
#   linear beyond. The threshold is 1.345 times the `residual_sd` of the absolute loss's calibration.
#
# In Figure 2 a good method lies in the grey band of the upper row, and far to the left in the lower one.

# %%
fresh = coverage.study(replicates, first_seed=seed)

# %% tags=["remove-input"]
measured = json.loads(Path(results_file).read_text())
long = measured["coverage"]
figure, grid = figures.panels(2, len(coverage.LAWS), 5.4, 8.6, sharey=True, sharex="row")
places = np.arange(len(coverage.METHODS))
for (top, bottom), law in zip(grid.T, coverage.LAWS, strict=True):
    top.axvspan(85, 95, color="0.9")
    for study, shift, style in (long, -0.12, {}), (fresh, 0.18, {"mfc": "white", "lw": 0.7}):
        found, label = study["laws"][law], f"{study['replicates']} data sets"
        hits, errors = (100 * np.array(found[name]) for name in ("coverage", "standard_error"))
        top.errorbar(hits, places + shift, xerr=errors, fmt="o", ms=4, label=label, **style)
        bottom.plot(found["width"], places + shift, "o", ms=4, **style)
    bottom.axvline(1, color="0.8", zorder=0)
    top.set(title=law, xlabel="coverage (%)", xlim=(0, 104), xticks=[30, 60, 90])
    bottom.set(xlabel="relative width")
grid[1, 0].set_xlim(left=0)
grid[0, 0].set_yticks(places, coverage.METHODS)
grid[0, 0].invert_yaxis()
figures.legend_above(figure)
report.show(
    figure,
    "Means over the three parameters. Bars are one standard error, the grey band is 85 to 95 %, and widths "
    "are relative to Bayes with the nominal sd. Filled marks are the long study of "
    "<code>make bench</code>; hollow ones were computed for this page.",
)

laws, independent = long["laws"], coverage.LAWS[:4]
nominal, fitted, rule, bootstrap, absolute, huber = places


def covers(*methods, where=independent):
    values = [100 * laws[law]["coverage"][method] for law in where for method in methods]
    return f"{min(values):.0f} to {max(values):.0f} %" if len(values) > 1 else f"{values[0]:.0f} %"


outliers = laws["10 % outliers"]["width"]
ratios = [run for runs in measured["calibration"].values() for run in runs]
report.say(
    f"Under the four kinds of independent noise the calibrated intervals cover {covers(absolute)} with the "
    f"absolute loss and {covers(huber)} with Huber's.\n"
    f"The paper's rule covers {covers(rule)}, and nominal Bayes falls to "
    f"{covers(nominal, where=['10 % outliers'])} with outliers. Under Gaussian noise the Huber intervals "
    f"are {laws['Gaussian']['width'][huber]:.2f} times as wide as the exact Bayesian ones; with outliers "
    f"they are {outliers[huber] / outliers[fitted]:.2f} times as wide as those of Bayes with a fitted sd.\n\n"
    f"The bootstrap covers {covers(bootstrap)}, with narrower intervals than the formula gives for the same "
    "loss. The package uses the formula: it covers as well, needs no further sampling, and does not rest on "
    "importance weights, which degenerate with many parameters. On the 2D problem and both materials, "
    f"calibration with its posterior takes {report.spread([r['time'] for r in ratios])} times the time and "
    f"{report.spread([r['factorizations'] for r in ratios])} times the factorisations of one plain run.\n\n"
    "No single weight can undo **correlated noise**, and coverage falls to "
    f"{covers(absolute, huber, where=['correlated'])}. The calibration warned of "
    f"patterned residuals in {laws['correlated']['warned']:.0%} of those data sets, and in "
    f"{np.mean([laws[law]['warned'] for law in independent]):.0%} of the others.\n\n"
    f"Each run had {long['particles']} particles. All data sets share one reduced basis, whose error at "
    f"the truth is {long['basis_error']:.0e} of the noise's standard deviation."
)

# %% [markdown]
# ## Correlated noise
#
# `noise="fitted"` changes the loss as well. For each *channel*, or kind of reading, it fits a scale and a
# correlation along the sensors: none, exponential or smoother, plus some independent noise. The penalty then
# applies to the *whitened* residuals, each less its prediction from the ones before it.
#
# A fit absorbs the slowly varying part of the noise, so the residuals understate it. We therefore integrate
# the parameters out, on the linearised model. The correlation is itself uncertain, so a short Markov chain
# runs over all plausible ones, and the weight is lowered until the intervals allow for them.
#
# The table is from `make bench PARTS=noise`, on the 1D problem with 150 sensors, and for spatial noise on
# the 2D one. AR(1) noise is autoregressive, with a correlation of 0.9 between neighbours; its heavy-tailed
# form has Student-t(3) innovations, and Huber's loss. The last row has two channels in very different
# units.

# %% tags=["remove-input"]
fitted_laws = measured["noise"]["laws"]
report.table(
    [
        f"{measured['noise']['replicates']} data sets",
        "Coverage, fitted (%)",
        "Coverage, not fitted (%)",
    ]
    + ["Width", "Factorisations", "Emulator's calls"],
    [
        [
            law,
            *(
                f"{100 * c:.0f} ± {100 * e:.0f}"
                for c, e in zip(f["coverage"], f["standard_error"], strict=True)
            ),
        ]
        + [
            f"×\N{NO-BREAK SPACE}{report.number(f[name], 3 if name == 'widening' else 2)}"
            for name in ("widening", "solves", "emulator_calls")
        ]
        for law, f in fitted_laws.items()
    ],
)
report.say(
    "The last three columns give the factor by which fitting the noise changes each. A series of 100,000 "
    "unevenly spaced readings takes "
    + " and ".join(
        f"{run['seconds']:.0f} s and {run['megabytes']:.0f} MB with the {name}"
        for name, run in measured["long_series"].items()
    )
    + ", under the squared loss."
)

# %% [markdown]
# ## When the model is wrong
#
# Whitening makes a wrong model worse. A smooth misfit passes for a random walk, and the whitened loss then
# trusts the steep stretches of the data, where a model is at its worst. So before anything is whitened,
# the calibration asks two questions of the linearised model, at no further solve:
#
# - **Do the parts of the data agree?** A *part* is a quarter of the readings along one coordinate, or a
#   channel. Each is left out in turn, and the shift of the estimate is compared with what the fitted noise
#   allows.
# - **Is there a trend?** A smooth error that hardly changes within a quarter does not count as noise. A
#   likelihood ratio says whether the residuals need one, or need parameters that drift.
#
# If either test fails, nothing is whitened. Let $\delta_k$ be the shifts for $K$ parts, and $\bar\delta$
# their mean. The block jackknife {cite}`kunsch1989` gives the estimate's bias $b$ and its error's
# covariance
#
# $$
# C = \frac{K-1}{K}\sum_k \delta_k\delta_k^\top + b\,b^\top, \qquad b = (K-1)\,\bar\delta ,
# $$
#
# which we widen as Student's t asks for $K - 1$ degrees of freedom. In each direction of parameter space we
# take the largest variance: from the quarters, the channels or the noise. $W$ is set for the direction that
# needs the most widening. A quadratic term in the loss, on the residuals' projection onto the Jacobian,
# narrows the others again. The result is still a Gibbs posterior, of `result.problem` at `result.weight`.
#
# We test this on *twin* experiments, whose synthetic data come from a slightly richer model than the fitted
# one. In that of Figure 3, a tracer lingers in stagnant water, which the fitted model lacks.

# %%
twin = twins.stagnant(np.random.default_rng(seed))
with warnings.catch_warnings(action="ignore"):  # the result lists them
    wrong = gp.calibrate_weight(twin.problem, noise="fitted")
print(wrong.warnings[0])

# %% tags=["remove-input"]
figure = gp.plots.parts(wrong)
for axes, value in zip(figure.axes, twin.truth, strict=True):
    axes.axvline(value, color="black", ls=":")
report.show(figure, "The estimates from each quarter of the data. The dotted lines are the truth.")

# %% [markdown]
# ## What the widening costs
#
# The tests' thresholds were chosen on the twins of `make bench PARTS=twins`. The table is on eight others,
# which were written afterwards (`PARTS=wrong_models`). Half of their data sets have correlated noise. We
# compare with least squares at the residuals' sd, and a Gaussian-process discrepancy {cite}`kennedy2001`,
# whose kernel, size and length are integrated out.
#
# Widths are medians, in units of the ideal interval: the one around least squares that would just cover 90 %.
# The *interval score* {cite}`gneiting2007` is the width plus twenty times the distance by which the interval
# misses the truth, in the same unit. Lower is better, and the ideal is about 1.

# %% tags=["remove-input"]
study = measured["wrong_models"]
by_twin = {
    key: np.array([found[key] for found in study["twins"].values()])
    for key in ("coverage", "width", "score", "warned", "silently_far")
}
held, sets = 100 * by_twin["coverage"], study["sets"] * len(study["twins"])
report.table(
    [
        f"{sets} data sets",
        "Coverage (%)",
        "Coverage on the worst twin (%)",
        "Width",
        "Interval score",
    ]
    + ["Data sets over 4 sds off, with no warning"],
    [
        [name, f"{held[:, k].mean():.0f}", f"{held[:, k].min():.0f}"]
        + [f"{by_twin[key][:, k].mean():.1f}" for key in ("width", "score")]
        + [by_twin["silently_far"][:, k].sum()]
        for k, name in enumerate(study["methods"])
    ],
)
report.say(
    f"Ours, in the last row, warned on {100 * by_twin['warned'][:, -1].mean():.0f} % of the data sets. No "
    "method both covers and stays narrow, since the residuals cannot show the part of an error that a change "
    "of the parameters can imitate. It works better to [infer the model's error, as a "
    "field](../crime/crime.ipynb)."
)

# %% tags=["remove-cell"]
metrics = {"the twin's parts agree": report.at_most(wrong.parts.agree, 0)}
for method in absolute, huber:
    found = [fresh["laws"][law] for law in independent]
    error = np.linalg.norm([law["standard_error"][method] for law in found]) / len(found)
    value = np.mean([law["coverage"][method] for law in found])
    metrics[f"coverage, {coverage.METHODS[method]}"] = report.estimate(value, error)
headline = f"hold the truth in {covers(absolute, huber)} of data sets"
ours = held[:, -1]
if_wrong = f"they cover {ours.mean():.0f} % on average, and {ours.min():.0f} % on the worst"
report.record(parameters, metrics, headlines={headline: 0, if_wrong: 0})
