# %% [markdown]
# # Any simulator in a hundred calls
#
# A reduced basis needs the PDE's matrices. Most simulators are nonlinear, transient or locked in another
# program, and offer only their answers. The paper's idea still applies: learn a cheap stand-in, and
# refine it only where the particles go.
#
# `Method.emulator()` fits a Gaussian process to the **readings**, not to the loss. Readings are smooth
# where the loss is steep or has kinks, and each call gives many of them. In every stage the process's own
# uncertainty, passed through the loss, estimates $W\,|l - \bar l|$ at each particle. The model is
# called where that most lowers the error, until its RMS is under 1, or 0.1 in the last stage. In
# Figure 1 the calls start anywhere in the prior, and close in with the particles.

# %% tags=["parameters", "remove-input"]
seed: int = 0
results_file: str = "book/benchmark/results.json"

# %% tags=["remove-input"]
import json
from pathlib import Path

import numpy as np

import gibbspde as gp
from gibbspde.study import benchmark, cases, figures, hard, report

parameters = report.parameters_of(globals())
figures.use_style()
results = json.loads(Path(results_file).read_text())
problem, known = cases.load("advection_1d")
posterior = gp.sample(problem, problem.weight, seed=seed, method=gp.Method.emulator())
report.slider(
    figures.closing_in(problem, {"Emulator": posterior}),
    "The 1D problem as a black box; drag the slider back to the prior. An atom is a call of the model.",
)

# %% [markdown]
# ## It checks itself
#
# A process knows nothing of what happens between its calls. So before a run returns, it spends fresh
# calls in three places: around the posterior, where a jump would hide a better fit; wherever else it finds
# that the readings might yet match the data; and at ordinary and outlying samples. If they belie the
# emulator it is refined, and if that does not help the run [warns](../../limits.md). It then also
# repeats a few calls, to see whether the model is deterministic.
#
# ## What it takes
#
# Five seeds of 1000 particles, with every call counted. The last three problems are a nonlinear, a
# transient and a geometric one, with 4, 8 and 4 parameters and references by importance sampling. From
# `make bench PARTS="emulator pyvbmc hard_emulator ordinary_emulator"`.

# %% tags=["remove-input"]
measured, peer = results["emulator"], results["pyvbmc"]
titles = {"advection_1d": "1D"} | benchmark.TITLES
report.table(
    ["Problem", "Calls", "Worst distance", "Own seconds", "PyVBMC: calls", "distance", "seconds"],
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
every = [run for runs in measured["runs"].values() for run in runs]
large = [
    f"With {name} a run takes {run['calls']} calls, {run['seconds']:.0f} s and {run['megabytes']:.0f} MB, "
    f"at distance {run['distance']:.2f}."
    for name, (run,) in measured["large"].items()
]
outcomes = {
    name: [hard.outcome(run) for run in runs] for name, runs in results["hard_emulator"].items()
}
counts = [sum(found.count(kind) for found in outcomes.values()) for kind in hard.OUTCOMES]
silent = [f'"{name}"' for name, found in outcomes.items() if hard.OUTCOMES[-1] in found]
everyday = [run for runs in results["ordinary_emulator"].values() for run in runs]
calls = benchmark.column(everyday, "calls")
report.say(
    f"The log evidence errs by at most {max(abs(run['evidence_error']) for run in every):.2f}, and "
    f"{sum(run['warned'] for run in every)} of these {len(every)} runs warned. PyVBMC has its defaults "
    f"and one seed. {' '.join(large)}\n\n"
    f"**Ordinary problems.** On {len(results['ordinary_emulator'])} calibration problems with ODEs, "
    f"kinks, steps, mirrored modes and a sloppy ridge, {sum(run['right'] for run in everyday)} of "
    f"{len(everyday)} runs are right and {sum(run['warned'] for run in everyday)} warn. They take "
    f"{report.spread(calls)} calls; oscillations and kinks take the most.\n\n"
    f"**Where it fails.** On [the hard targets](../hard/hard.ipynb), {counts[0]} runs are right, "
    f"{counts[1]} warn and {counts[2]} are silently wrong, on {', '.join(silent)}. A few dozen calls "
    "cannot find a feature that fills a small part of the prior and leaves no trace outside it. "
    "If you expect one, narrow the prior or sample exactly."
)

# %% tags=["remove-cell"]
medians = [np.median(benchmark.column(runs, "calls")) for runs in measured["runs"].values()]
headline = f"on seven PDEs with 2 to 9 parameters, a median of {min(medians):.0f} to {max(medians):.0f} calls"
metrics = {
    "distance": report.at_most(cases.distance(posterior.samples, known["percentiles"]), 0.08)
}
report.record(parameters, metrics, headlines={headline: 0})
