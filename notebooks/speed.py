# %% [markdown]
# # How fast is it?
#
# The paper reports no run times. We measure the time to a posterior at equal distance from the
# reference, with the same full-order solver, data and single thread for every method.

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
    f"{machine['processor']} cores ({versions}), where times vary by tens of per cent.",
)

# %% [markdown]
# The peers get favourable terms.
#
# - **emcee** has 32 walkers, which start at the best of 2000 prior draws. It gets the shortest
#   length, and the best of three burn-ins, at which its median distance over nine seeds is as small
#   as the default's. That takes the reference, which no real user has.
# - **pyMOR** builds a greedy basis from the smallest training set, and of the smallest size, that
#   reach $W\,|l - \bar l| \le 0.1$ on the posterior. The search for those sizes is not charged.
#   We show emcee calling pyMOR's reduced model, and, much faster, emcee on the extracted matrices with
#   batched NumPy; the latter also with its differential-evolution (DE) move.
# - **pocoMC** runs with its defaults and is charged for model calls only, not for training its flow.
# - **The paper's method** has 1000 particles here, as the default has, and the constants of
#   [its pilot](../guesses/guesses.ipynb).

# %% [markdown]
# ## Against our targets
#
# Ratios of medians; a miss is in bold.

# %% tags=["remove-input"]
report.table(
    ["Default method", "Target", *map(benchmark.TITLES.get, peers)], benchmark.targets(results)
)

# %% [markdown]
# The package's solver is faster than SciPy's default SuperLU; emcee gains from that at every call,
# and the default only a few times. On meshes this small the default spends most of its time on
# Python's overhead and on checking itself, so a hand-tuned reduced basis under batched emcee is a
# strong peer. In 2D, once its basis is built, its DE move is faster than the default. What the default
# adds there is that nobody has to know the basis size, the burn-in or the answer in advance.
#
# ## What each part buys
#
# The default on the inclusion at 10 % noise, with one part changed at a time.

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
# Forty times the unknowns add one factorisation, which is also how much seeds differ. On fine meshes
# most of a run is the full-order solves themselves.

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
report.table(
    ["One run", "Unknowns", "Factorisations", "Seconds", "Over its own solves", "Peak MB"], rows
)
for case, by_count in scaling["particles"].items():
    seconds, solves = (
        [np.median(benchmark.column(runs, name)) for runs in by_count.values()]
        for name in ("seconds", "factorizations")
    )
    report.say(
        f"{benchmark.TITLES[case]}: ten times the particles take {seconds[1] / seconds[0]:.1f} times "
        f"as long, with {solves[1]:.0f} factorisations against {solves[0]:.0f}."
    )

# %% [markdown]
# ## More parameters, and where it stops paying
#
# We cut the specimen into k × k blocks. The reference is a long run of Hamiltonian Monte Carlo (HMC)
# with adjoint gradients on the full model. Its own sampling error is part of each distance.

# %% tags=["remove-input"]
columns = ["seconds", "factorizations", "basis", "distance", "reference_seconds", "reference_ess"]
dimensions = results["dimensions"]
report.table(
    [
        "Parameters",
        "Seconds",
        "Factorisations",
        "Basis size",
        "Distance",
        "HMC: seconds",
        "HMC: ESS",
    ],
    [
        [count, *(report.spread(benchmark.column(runs, c)) for c in columns)]
        for count, runs in dimensions.items()
    ],
)
lead = {
    count: runs[0]["reference_seconds"]
    * 1000
    / runs[0]["reference_ess"]
    / np.median(benchmark.column(runs, "seconds"))
    for count, runs in dimensions.items()
}
report.say(
    "Factorisations stay few, but the reduced systems grow and the moves mix more slowly. Against HMC's "
    "time for 1000 effective samples, the default is "
    + ", ".join(
        f"{report.number(ratio)} times as fast with {count} parameters"
        for count, ratio in lead.items()
    )
    + ". So on this mesh the method stops paying between 25 and 36 parameters, for a user who can "
    "write the adjoint. Our HMC is a plain one, and a better one would lower that limit; a finer mesh, "
    "which slows every step of HMC, would raise it."
)

# %% [markdown]
# ## The comparison in full
#
# Medians and ranges over seeds.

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
    "The pyMOR rows include the offline greedy run. In the order of the tables it takes "
    f"{', '.join(report.number(g['offline']) for g in greedy)} seconds, for bases of size "
    f"{', '.join(str(g['basis']) for g in greedy)} from {', '.join(str(g['training']) for g in greedy)} "
    "training points."
)

# %% tags=["remove-cell"]
problem, known = cases.load("inclusion_10")
posterior = gp.sample(problem, problem.weight)
fields.headline(problem, posterior.samples).savefig("headline.png", dpi=160)
inclusion = {name: np.median(method["seconds"]) for name, method in peers["inclusion_10"].items()}
numbers = {
    "solves": posterior.cost.factorizations,
    "seconds": inclusion[benchmark.DEFAULT],
    "emcee_minutes": inclusion[benchmark.EMCEE] / 60,
    "emcee_solves": np.median(peers["inclusion_10"][benchmark.EMCEE]["factorizations"]),
    "paper_solves": np.median(peers["inclusion_10"]["Paper's method"]["factorizations"]),
    **{
        kind: results["workers"]["serial"] / results["workers"][kind]
        for kind in ("processes", "dask")
    },
}
for name, value in numbers.items():
    glue(name, float(value), display=False)
report.record(parameters, {})
