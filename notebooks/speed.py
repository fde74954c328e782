# %% [markdown]
# # How fast is it?
#
# The paper reports no run times. We time each method to the same accuracy, on three of
# [its problems](../../problems.md), with the same PDE solver and data and on one thread. Accuracy is the
# {term}`distance`: the largest gap between the marginal CDFs of the samples and of a reference posterior.
# In Figure 1, *our default* is `gp.sample` with no options, which runs on a {term}`reduced basis`. On the
# *full model*, every evaluation solves the PDE. A percentage in a problem's name is its noise level.

# %% tags=["parameters", "remove-input"]
results_file: str = "book/benchmark/results.json"

# %% tags=["remove-input"]
import json
from pathlib import Path

import numpy as np
from myst_nb import glue

import gibbspde as gp
from gibbspde.study import benchmark, cases, fields, figures, report

parameters = report.parameters_of(globals())
figures.use_style()
results = json.loads(Path(results_file).read_text())
machine, peers = results["machine"], benchmark.peers(results)
versions = ", ".join(f"{name} {number}" for name, number in machine["versions"].items())
report.show(
    benchmark.times_figure(peers),
    "Median and range over seeds. Hollow marks are extrapolated from counted calls and the measured "
    f"time of one call. From <code>make bench</code> on a shared virtual machine with {machine['cores']} "
    f"{machine['processor']} cores ({versions}), where times vary up to twofold between tables.",
)

# %% [markdown]
# The other tools get favourable terms.
#
# - **[emcee](https://emcee.readthedocs.io)** {cite}`foremanmackey2013` gets the best of its stretch,
#   differential-evolution and kernel-density moves. Its 32 walkers (128 for the last) start at the best of
#   2000 prior draws. It gets the shortest length, and the best of three burn-ins, at which its median
#   distance over nine seeds is as small as ours. That takes the reference, which no real user has.
# - **[pyMOR](https://pymor.org)** {cite}`milk2016` builds a greedy reduced basis. It gets, free of charge,
#   the smallest training set and basis at which the error of weight × loss is at most 0.1 on the posterior.
#   emcee then calls pyMOR's reduced model or, much faster, solves its matrices for many walkers at once
#   (*batched*), by NumPy's routines or ours, whichever are quicker.
# - **[pocoMC](https://github.com/minaskar/pocomc)** {cite}`karamanis2022` runs with its defaults. It is
#   charged for model calls only, not for training its normalising flow.
# - **The paper's method** has 1000 particles here, as our default has, and
#   [the constants that we chose for it](../guesses/guesses.ipynb).

# %% [markdown]
# ## Where it wins, and where it loses
#
# Each entry is the other method's median time divided by that of our default. Every ratio between methods
# on this page rests on at least five seeds.

# %% tags=["remove-input"]
others = [name for name in peers["inclusion_10"] if name != benchmark.DEFAULT]
leads = {name: benchmark.lead(peers, name) for name in others}
FREE = f"{benchmark.ON_BASIS}, not counting the time to build the basis"
leads[FREE] = benchmark.lead(peers, benchmark.ON_BASIS, "online")
report.table(
    ["Other method", *map(benchmark.TITLES.get, peers)],
    [[name, *map(report.number, ratios)] for name, ratios in leads.items()],
)
lost = [
    f"on {benchmark.TITLES[case]} to {'batched emcee once its basis is built' if name == FREE else name}"
    for name, ratios in leads.items()
    for case, ratio in zip(peers, ratios, strict=True)
    if ratio < 1
]
best = "` or `".join(sorted({methods[benchmark.ON_BASIS]["move"] for methods in peers.values()}))
report.say(
    f"The nearest rival is a hand-tuned reduced basis under batched emcee, with its `{best}`. "
    + (f"**The default loses {'; '.join(lost)}.** " if lost else "The default wins each of these. ")
    + "On meshes this small it spends most of its time on Python's overhead and on checking itself. What "
    "it adds is that nobody has to know the basis size, the burn-in or the answer in advance."
)

# %% [markdown]
# ## What each ingredient buys
#
# The default on the inclusion at 10 % noise, with one thing changed at a time. *Compression* shrinks the
# basis at each stage of the sampler, and a *move* is one Metropolis step of every particle. The
# factorisations are those of the PDE's full matrix. Here and below, brackets hold the range over seeds
# around a median.

# %% tags=["remove-input"]
columns = ["seconds", "factorizations", "basis", "distance", "evidence_error"]
report.table(
    ["Change", "Seconds", "Factorisations", "Basis size", "Distance", "Error of the log evidence"],
    [
        [name, *(report.spread(benchmark.column(runs, c)) for c in columns)]
        for name, runs in results["ablation"].items()
    ],
)

# %% [markdown]
# ## Finer meshes, more particles
#
# The number of factorisations hardly depends on the mesh. On fine meshes most of a run is spent in the
# PDE solves. These runs have the faster solver that `pip install ".[fast]"` adds.

# %% tags=["remove-input"]
scaling = results["scaling"]
rows = [
    [benchmark.TITLES[case], f"{run['unknowns']:,}", run["factorizations"]]
    + [
        report.number(x)
        for x in (run["seconds"], run["seconds"] / run["solve_seconds"], run["megabytes"])
    ]
    for case, runs in scaling["unknowns"].items()
    for run in runs
]
OVERHEAD = "Total time / time in PDE solves"
report.table(
    ["Problem (one run)", "Mesh unknowns", "Factorisations", "Seconds", OVERHEAD, "Peak MB"], rows
)
for case, by_count in scaling["particles"].items():
    seconds, solves = (
        [np.median(benchmark.column(runs, name)) for runs in by_count.values()]
        for name in ("seconds", "factorizations")
    )
    report.say(
        f"{benchmark.TITLES[case]}: ten times the particles take {seconds[1] / seconds[0]:.1f} times "
        f"as long, with {solves[1]:.0f} factorisations against {solves[0]:.0f} "
        f"(medians of {len(by_count['1000'])} seeds)."
    )

# %% [markdown]
# ## Solids, load cases and frequencies
#
# The solid is a cube of four elastic layers with unknown moduli. The first row is a median over seeds,
# and its peak memory includes the solve by SuperLU that is mentioned below. The others are single runs.

# %% tags=["remove-input"]
engineering = results["engineering"]
solids = [
    {name: np.median(benchmark.column(runs, name)) for name in runs[0]}
    for runs in engineering["solids"]
]
report.table(
    ["Mesh unknowns", "Threads", "Factorisations", "Seconds", OVERHEAD, "Peak GB"],
    [
        [f"{run[name]:,.0f}" for name in ("unknowns", "threads", "factorizations")]
        + [
            report.number(x)
            for x in (run["seconds"], run["seconds"] / run["solve_seconds"], run["megabytes"] / 1e3)
        ]
        for run in solids
    ],
)
smallest = solids[0]
loads, sweep = (
    benchmark.column(engineering[name], "factorizations") for name in ("loads", "sweep")
)
report.say(
    f"One solve of the smallest by SciPy's SuperLU, in symmetric mode, takes {smallest['superlu']:.0f} s. "
    f"On one thread the whole run takes {smallest['seconds'] / smallest['superlu']:.2f} times as long. Six "
    f"heaters on a block with four conductivities take {report.spread(loads)} factorisations, and "
    f"[a girder](../girder/girder.ipynb) at 20 frequencies takes {report.spread(sweep)}."
)

# %% [markdown]
# ## Against least squares and importance sampling
#
# An engineer first fits by least squares, and then samples around the optimum. This *baseline* runs on the
# full model, with a whole Jacobian from each factorisation. It draws from a Student-t, in coordinates that
# make the prior standard normal, and gets the width and tails that suit the posterior best, free of charge.
# Its time for 2000 draws is scaled to the default's {term}`effective sample size`, which we take from the
# scatter of the default's means over seeds, and at most as 1000. With under 50 effective draws the baseline
# has failed. The times are processor time.
#
# Two further kinds of problem have more parameters. The *moduli* are those of the elastic specimen, cut
# into more blocks. The *cells* are the conductivities of a square, from 15 currents and 16 electrodes on its
# boundary at 1 % noise. Their reference is Hamiltonian Monte Carlo {cite}`neal2011`, with acceptance by the
# full model and an effective size over 1000; its own sampling error is part of each distance.

# %% tags=["remove-input"]
against = results["baseline"] | results["dimensions"]
shares = {name: benchmark.share_of_baseline(runs) for name, runs in against.items()}
report.table(
    [
        "Problem",
        "Seconds",
        "Factorisations",
        "Distance",
        "Baseline: effective draws",
        "Our time / the baseline's",
    ],
    [
        [benchmark.title(name)]
        + [
            report.spread(benchmark.column(runs, c)) if c in runs[0] else "–"
            for c in ("seconds", "factorizations", "distance")
        ]
        + [f"{runs[0]['baseline']['effective']:.0f}"]
        + ["the baseline fails" if shares[name] is None else report.number(shares[name])]
        for name, runs in against.items()
    ],
)
slower = [benchmark.title(name) for name, share in shares.items() if share and share > 1]
by_hmc = [
    1000
    / chain["ess"]
    * chain["gradients"]
    * against[name][0]["solve"]
    / np.median(benchmark.column(against[name], "seconds"))
    for name, chain in results["references"].items()
]
report.say(
    (
        f"**The default loses on {', '.join(slower)}.** "
        if slower
        else "The default wins each of these. "
    )
    + "On the cells it [starts from the posterior's mode](../hard/hard.ipynb). The Hamiltonian "
    f"reference, on the full model, would take {min(by_hmc):.2g} to {max(by_hmc):.0f} times as long as the "
    f"default. No run needs more than {max(runs[0]['megabytes'] for runs in against.values()) / 1e3:.1f} GB."
)

# %% [markdown]
# With more parameters the factorisations stay few, but the basis grows. With [64 parameters and many
# sensors](../membrane/membrane.ipynb) on a small mesh, it no longer pays at all.
#
# ## The comparison in full
#
# A back-solve reuses a factorisation for another right-hand side.

# %% tags=["remove-input"]
for case, methods in peers.items():
    columns = ["seconds", "factorizations", "back_solves", "distance", "megabytes"]
    rows = [
        [name, *(report.spread(method[c]) if c in method else "–" for c in columns)]
        for name, method in methods.items()
    ]
    report.table(
        [benchmark.TITLES[case], "Seconds", "Factorisations", "Back-solves", "Distance", "Peak MB"],
        rows,
    )
greedy = [results["peers"][case]["greedy"] for case in peers]
report.say(
    "The pyMOR rows include building the basis. In the order of the tables it takes "
    f"{', '.join(report.number(g['offline']) for g in greedy)} seconds, for bases of size "
    f"{', '.join(str(g['basis']) for g in greedy)} from {', '.join(str(g['training']) for g in greedy)} "
    "training points."
)

# %% tags=["remove-cell"]
problem, known = cases.load("inclusion_10")
posterior = gp.sample(problem, problem.weight)
fields.headline(problem, posterior.samples).savefig("headline.png", dpi=160)
inclusion = {name: np.median(method["seconds"]) for name, method in peers["inclusion_10"].items()}
workers = {
    kind: np.median(benchmark.column(results["workers"], kind)) for kind in results["workers"][0]
}
numbers = {
    "solves": posterior.cost.factorizations,
    "seconds": inclusion[benchmark.DEFAULT],
    "emcee_minutes": inclusion[benchmark.EMCEE] / 60,
    "emcee_solves": np.median(peers["inclusion_10"][benchmark.EMCEE]["factorizations"]),
    "paper_solves": np.median(peers["inclusion_10"]["Paper's method"]["factorizations"]),
    **{kind: workers["serial"] / workers[kind] for kind in ("processes", "dask", "dask_late")},
}
for name, value in numbers.items():
    glue(name, float(value), display=False)
medians = [np.median(methods[benchmark.DEFAULT]["factorizations"]) for methods in peers.values()]
ratios = leads[benchmark.ON_BASIS]
headlines = [
    f"{min(medians):.0f} to {max(medians):.0f} factorisations",
    f"{ratios.min():.2g} to {ratios.max():.2g} times as fast as the strongest peer",
]
report.record(parameters, {}, headlines=dict.fromkeys(headlines, 0))
