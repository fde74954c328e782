# %% [markdown]
# # The theory, tested
#
# The paper proves bounds for a sampler with $m$ particles and a surrogate loss $\bar l$ that is
# within $e$ of the true loss $l$. We test them on the 1D problem, where the exact posterior is a
# cheap two-dimensional integral. $W$ is the {term}`weight` of the loss.

# %% tags=["parameters", "hide-input"]
seed: int = 0
repeats: int = 20  # seeds for each number of particles

# %% tags=["remove-input"]
import warnings

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import gibbspde as gp
from gibbspde.run.sampling import Run
from gibbspde.study import cases, figures, report

parameters = report.parameters_of(globals())
figures.use_style()
problem, known = cases.load("advection_1d")
W, rng = known["weight"], np.random.default_rng(seed)

# %% [markdown]
# ## The error falls as $m^{-1/2}$
#
# Four times the particles should halve the {term}`distance` to the exact posterior, which is the dashed
# line in Figure 1.

# %% tags=["hide-input"]
# The paper's sampler, on a surrogate so accurate that only the sampling error is left.
sampler = gp.Method.paper(tolerance=1e-3, surrogate="pooled", rerun=False)
counts = np.array([50, 100, 200, 400, 800, 1600])
errors = np.empty((len(counts), repeats))
for i, j in np.ndindex(errors.shape):
    posterior = gp.sample(problem, W, counts[i], seed + i * repeats + j, method=sampler)
    errors[i, j] = cases.distance(posterior.samples, known["percentiles"])
fit = stats.linregress(np.log(counts).repeat(repeats), np.log(errors).ravel())

figure, axes = figures.panels(1, 1, 3.2, 5.6)
axes.loglog(counts.repeat(repeats), errors.ravel(), ".", alpha=0.5, label="one run")
axes.plot(
    counts,
    np.exp(np.log(errors).mean()) * (counts / stats.gmean(counts)) ** -0.5,
    "k--",
    label="slope −1/2",
)
axes.set(xlabel="particles m", ylabel="distance to the reference")
figures.legend_above(figure)
report.show(figure, f"The fitted slope is {fit.slope:.3f} ± {fit.stderr:.3f}.")

# %% [markdown]
# ## The divergence is at most $2We$
#
# For each tolerance we solve the full model at every returned particle, which gives $e$ and the
# Kullback–Leibler (KL) divergence between the particles' weights under the surrogate and under the true
# loss. In Figure 2 it stays far below the bound.

# %% tags=["hide-input"]
tolerances = np.geomspace(1e-4, 0.1, 7)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", gp.TrustWarning)  # loose tolerances earn them
    runs = [gp.sample(problem, W, 100, seed, method=gp.Method.paper(t)) for t in tolerances]
    audits = [gp.audit(problem, posterior, "all") for posterior in runs]
divergences = np.array([audit.kl_divergence for audit in audits])
bounds = np.array([2 * audit.max_weighted_error for audit in audits])

figure, axes = figures.panels(1, 1, 3.2, 6.4)
axes.loglog(tolerances, 2 * W * tolerances, "k:", label="2W × tolerance")
axes.plot(tolerances, bounds, "s--", label="2W × the measured error e")
axes.plot(tolerances, divergences, "o-", label="KL divergence")
axes.set(xlabel="tolerance", ylabel="divergence or bound")
figures.legend_above(figure)
report.show(
    figure,
    f"The divergence reaches at most {(divergences / bounds).max():.1%} of its bound. It is of second "
    "order in the error, and the bound of first.",
)

# %% [markdown]
# ## The inaccurate region, and the indicator
#
# The bounds also depend on the posterior mass of the region where $|l - \bar l|$ exceeds the
# tolerance. We measure it on fixed samples of the final posterior, with each stage's surrogate. In
# Figure 3 that mass falls as the particles arrive; points above the diagonal are errors that the
# {term}`error indicator` underrates.

# %% tags=["hide-input"]
tolerance = 1e-3
points = gp.sample(problem, W, 500, seed).samples
exact = np.array([problem.loss_at(xi) for xi in points])


def masses_by_stage(seed):
    run = Run(problem, 100, seed, gp.Method.paper(tolerance))
    masses = [np.mean(abs(run.loss(points) - exact) > tolerance) for _ in run.steps(W, False)]
    return run.loss, masses


surrogates, masses = zip(*(masses_by_stage(seed + i) for i in range(10)), strict=True)
figure, (left, right) = figures.panels(1, 2, 3.4)
for series in masses:
    left.plot(range(1, len(series) + 1), series, "o-", color=figures.BLUE, alpha=0.5, ms=4)
left.set(
    xlabel="stage",
    ylabel="mass of the inaccurate region",
    xticks=range(1, max(map(len, masses)) + 1),
)
covered = {}
for label, where in ("prior samples", problem.prior.draw(500, rng)), ("posterior samples", points):
    losses, residuals = surrogates[0].survey(where)
    true, indicated = (
        abs(losses - [problem.loss_at(xi) for xi in where]),
        surrogates[0].indicator(residuals),
    )
    covered[label] = np.mean(true <= indicated)
    right.loglog(indicated, true, ".", ms=3, label=label)
right.axline((1e-6, 1e-6), (1e-3, 1e-3), color="black", lw=1, label="equality")
right.set(xlabel="indicator", ylabel="true error of the loss")
figures.legend_above(figure)
first, last = (np.array([series[i] for series in masses]) for i in (0, -1))
report.show(
    figure,
    f"Left, ten seeds: the mass averages {first.mean():.1%} in the first stage and {last.mean():.1%} in "
    f"the last. Right, the first seed's final surrogate: the indicator is at least the true error at "
    f"{covered['prior samples']:.0%} of the prior samples and {covered['posterior samples']:.0%} of the "
    "posterior samples. It is a guide, and no bound.",
)

# %% [markdown]
# ## Coherent updates, and Bayes' rule
#
# Two observations should give the same posterior whether they enter together or one after the
# other. And a negative log-likelihood as the loss, with $W = 1$, should give Bayes' posterior and
# evidence; we try a Student-t likelihood. Quadrature is the judge.

# %% tags=["hide-input"]
edges = np.linspace(0, 1, 251), np.linspace(0, 1, 51)
nodes = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), axis=-1)
readings = np.apply_along_axis(problem.model.predict, -1, nodes)


def distance_to(samples, log_density):
    mass = np.exp(log_density - logsumexp(log_density))
    cdfs = (np.append(0, mass.sum(axis=1 - j).cumsum()) for j in (0, 1))
    return cases.distance(
        samples, [np.interp(cases.LEVELS, c, e) for c, e in zip(cdfs, edges, strict=True)]
    )


def with_data(data, loss="squared"):
    return gp.Problem(problem.model, problem.prior, data, loss)


second = rng.normal(known["clean"], known["noise_sd"])
both = -W * (problem.loss(problem.data - readings) + problem.loss(second - readings))
batch = gp.sample(with_data([problem.data, second]), W, 4000, seed).samples
earlier = gp.sample(problem, W, 4000, seed + 1).samples
update = np.exp(-W * np.array([*map(with_data(second).loss_at, earlier)]))
sequential = rng.choice(earlier, 4000, p=update / update.sum())

law = stats.t(3, scale=known["noise_sd"])
bayes = gp.sample(with_data(problem.data, lambda r: -law.logpdf(r).sum(axis=-1)), 1, 4000, seed)
likelihood = np.log(law.pdf(problem.data - readings).prod(axis=-1))
gaps = {
    "Both observations at once": distance_to(batch, both),
    "One after the other": distance_to(sequential, both),
    "Negative log-likelihood": distance_to(bayes.samples, likelihood),
}
control = distance_to(earlier, both)
rows = [*gaps.items(), ("Control: the second observation left out", control)]
report.table(
    ["4000 particles", "Distance to quadrature"], [(label, f"{gap:.3f}") for label, gap in rows]
)
evidence = logsumexp(likelihood) - np.log(likelihood.size)
report.say(
    f"The log evidence is {bayes.log_evidence:.2f}; Bayes' marginal likelihood gives {evidence:.2f}."
)

# %% [markdown]
# ## Which bounds mean nothing here

# %% tags=["remove-input"]
exponent = W * problem.loss(problem.data - readings).max()
report.say(
    "Apart from the KL bound and the plain Monte Carlo one, every bound in the paper carries a factor "
    "exp(W C), where C is the largest loss on the prior's support. Here W C is about "
    f"{exponent:,.0f}, so that factor has {exponent / np.log(10):,.0f} digits, while the distance that it "
    "bounds can never exceed 2. These bounds show rates of convergence, and say nothing about any "
    "run that can be made."
)

# %% tags=["remove-cell"]
# The Dvoretzky–Kiefer–Wolfowitz bound for 1000 effective samples and a 0.01 % false alarm.
gap_bound = np.sqrt(np.log(4e4) / 2000)
metrics = {
    f"distance: {label.lower()}": report.at_most(gap, gap_bound) for label, gap in gaps.items()
}
metrics["slope"] = report.estimate(fit.slope, fit.stderr)
metrics["KL over its bound"] = report.at_most((divergences / bounds).max(), 1)
metrics["inaccurate mass in the last stage"] = report.at_most(last.mean(), first.mean() / 2)
report.record(
    parameters,
    metrics,
    slope=[fit.slope, fit.stderr],
    kl_share=divergences / bounds,
    masses=[first, last],
    gaps=list(gaps.values()),
    gap_bound=gap_bound,
    exponent=exponent,
)
