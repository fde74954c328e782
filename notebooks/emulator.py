# %% [markdown]
# # A simulator in about a hundred calls
#
# A reduced basis needs the PDE's matrices. Most simulators are nonlinear, transient or locked in another
# program, and offer only their output. The paper's idea still applies: learn a cheap surrogate, and
# refine it only where the sampler's current samples, its *particles*, go.
#
# `Method.emulator()` fits a Gaussian process {cite}`rasmussen2006` to the simulated **readings**, not to the
# loss. Readings are smooth where the loss is steep or has kinks, and each call gives many of them. The
# process's uncertainty gives an estimate of the error $W\,|l - \bar l|$ at each particle, where $W$ is the
# weight, $l$ the simulator's loss and $\bar l$ the emulator's. In each {term}`stage` of the sampler, the
# simulator is called where that most lowers the error, until its root mean square is under 1. In Figure 1 the
# calls start anywhere in the prior, and close in with the particles.
#
# The last stage has a tighter bound, which depends on how many calls lie within the posterior. For $M$
# parameters and $5(M + 1)$ such calls it is the `tolerance`, 0.1. With fewer it is smaller, since the process
# is then easily mistaken. With more it grows, up to 0.5: an error that changes its sign between so many calls
# hardly moves the posterior. So a simulator with kinks or small steps is not refined for ever.

# %% tags=["parameters", "remove-input"]
seed: int = 0
results_file: str = "book/benchmark/results.json"

# %% tags=["remove-input"]
import json
from pathlib import Path

import numpy as np
from myst_nb import glue

import gibbspde as gp
from gibbspde.study import benchmark, cases, figures, hard, report

parameters = report.parameters_of(globals())
figures.use_style()
results = json.loads(Path(results_file).read_text())
problem, known = cases.load("advection_1d")
posterior = gp.sample(problem, problem.weight, seed=seed, method=gp.Method.emulator())
report.slider(
    figures.closing_in(problem, {"Emulator": posterior}),
    "The 1D problem as a black box; drag the slider back to the prior. An atom is a simulator call.",
)

# %% [markdown]
# ## It checks itself
#
# A process knows nothing of what happens between its calls. So before a run returns, it spends fresh
# calls in four places: around the posterior, where a jump would hide a better fit; at the ends of each
# parameter's prior, where a mirrored mode would show; wherever else it finds that the readings might yet
# match the data; and at ordinary and outlying samples. Towards a call that it foretold badly it bisects,
# which tells a jump from a kink. If the calls contradict the emulator, it is refined and checked with
# more calls. After six failed checks the run [warns](../../warnings.md) that the model jumps. It also
# repeats a few calls, to see whether the model is deterministic.
#
# ## What it takes
#
# Five seeds of 1000 particles, with every call counted. The last three problems are a nonlinear, a
# transient and a geometric one, with 4, 8 and 4 parameters and references by importance sampling. The
# {term}`distance` is the largest error of a marginal CDF, and the seconds leave out the simulator's time.
# [PyVBMC](https://acerbilab.org/pyvbmc/) {cite}`huggins2023`, another tool for expensive simulators, has its
# defaults and one seed. From `make bench PARTS="emulator pyvbmc hard_emulator ordinary_emulator"`.

# %% tags=["remove-input"]
measured, peer = results["emulator"], results["pyvbmc"]
titles = {"advection_1d": "1D"} | benchmark.TITLES
report.table(
    ["Problem", "Calls", "Worst distance", "Seconds"]
    + [f"PyVBMC: {name}" for name in ("calls", "distance", "seconds")],
    [
        [titles.get(name, name), report.spread(benchmark.column(runs, "calls"))]
        + [report.number(benchmark.column(runs, "distance").max())]
        + [report.number(np.median(benchmark.column(runs, "seconds")))]
        + [
            report.number(peer[name][0][c]) if name in peer else "–"
            for c in ("calls", "distance", "seconds")
        ]
        for name, runs in measured["runs"].items()
    ],
)

# %% [markdown]
# The log evidence errs by at most {glue:text}`evidence_error:.2f`, and {glue:text}`pdes_warned:.0f` of these
# runs warned.
#
# **Ordinary problems.** Twelve everyday fits have ODEs, kinks, steps, mirrored modes and a poorly identified
# ridge; the emulator's rules were tuned on them. Of {glue:text}`runs:.0f` runs, {glue:text}`right:.0f`
# [match their reference](../hard/hard.ipynb). A warning came in {glue:text}`warned:.0f`, and a miss with no
# warning in {glue:text}`silent:.0f`. They take
# {glue:text}`mean_calls:.0f` calls on average and at most {glue:text}`most_calls:.0f`; kinks and oscillations
# take the most. On a cluster, `snapshot_batch=16` makes rounds of 16 calls at once. The median run then takes
# {glue:text}`rounds:.0f` rounds and {glue:text}`batched_calls:.0f` calls, and the longest
# {glue:text}`most_rounds:.0f` rounds.
#
# ## Where it fails
#
# **Many parameters.** The model below is the exponential of a cosine series, with 100 readings and 5 % noise,
# or with 4 parameters and 10,000 readings. Each row is one run with the default budget of 500 calls, which
# suffices for up to about thirty parameters.

# %% tags=["remove-input"]
report.table(
    [
        "Size",
        "Calls",
        "Distance",
        "Warned",
        "Seconds",
        "Peak MB",
        "Effective draws of the reference",
    ],
    [
        [name, str(run["calls"]), f"{run['distance']:.2f}", "yes" if run["warned"] else "no"]
        + [f"{run[key]:.0f}" for key in ("seconds", "megabytes", "reference_ess")]
        for name, (run,) in measured["large"].items()
    ],
)

# %% [markdown]
# **Small features.** On [the hard targets](../hard/hard.ipynb), {glue:text}`hard_right:.0f` runs are right,
# {glue:text}`hard_warned:.0f` warn and {glue:text}`hard_silent:.0f` are silently wrong, on
# {glue:text}`silent_targets`. A few dozen calls cannot find a feature that fills a small part of the prior
# and leaves no trace outside it, and they can pass over a small jump in a tail of the posterior. Now and
# then a run also loses the far stretch of a long, thin ridge. If you expect any of these, narrow the prior
# or sample exactly.

# %% tags=["remove-cell"]
pdes, everyday, batched = (
    [run for runs in by_problem.values() for run in runs]
    for by_problem in (measured["runs"], results["ordinary_emulator"], measured["batched"])
)
outcomes = {name: list(map(hard.outcome, runs)) for name, runs in results["hard_emulator"].items()}
counts = [sum(found.count(kind) for found in outcomes.values()) for kind in hard.OUTCOMES]
numbers = {
    "evidence_error": np.abs(benchmark.column(pdes, "evidence_error")).max(),
    "pdes_warned": benchmark.column(pdes, "warned").sum(),
    "runs": len(everyday),
    "right": benchmark.column(everyday, "right").sum(),
    "warned": benchmark.column(everyday, "warned").sum(),
    "silent": list(map(hard.outcome, everyday)).count(hard.OUTCOMES[-1]),
    "mean_calls": benchmark.column(everyday, "calls").mean(),
    "most_calls": benchmark.column(everyday, "calls").max(),
    "rounds": np.median(benchmark.column(batched, "rounds")),
    "most_rounds": benchmark.column(batched, "rounds").max(),
    "batched_calls": np.median(benchmark.column(batched, "calls")),
    **dict(zip(("hard_right", "hard_warned", "hard_silent"), counts, strict=True)),
}
for name, value in numbers.items():
    glue(name, float(value), display=False)
silent = [f"“{name}”" for name, found in outcomes.items() if hard.OUTCOMES[-1] in found]
glue("silent_targets", ", ".join(silent), display=False)
medians = [np.median(benchmark.column(runs, "calls")) for runs in measured["runs"].values()]
headline = f"on seven PDEs with 2 to 9 parameters, a median of {min(medians):.0f} to {max(medians):.0f} calls"
metrics = {
    "distance": report.at_most(cases.distance(posterior.samples, known["percentiles"]), 0.08)
}
report.record(parameters, metrics, headlines={headline: 0})
