# %% [markdown]
# # 64 parameters
#
# Does the method still work when the unknown is a whole field? Aristoff and Bangerth (SIAM Review 65,
# 2023; arXiv:2102.07263) made a benchmark of that. A membrane obeys $-\nabla\cdot(a\nabla u) = 10$ on
# the unit square, with $u = 0$ around it. Its stiffness $a = \theta_k$ on 8 × 8 cells is to be found
# from 169 deflections, with $\ln\theta_k \sim N(4, 2^2)$ and $W = 200$. Their posterior means took 30
# years of processor time.
#
# ```python
# problem = gp.examples.aristoff_bangerth()
# posterior = gp.sample(problem, problem.weight, particles=500)
# ```
#
# Two things change, with nothing to set.
#
# - **The move follows the gradient.** From 20 parameters on, a fitted proposal needs hundreds of steps a
#   stage. The run takes Hamiltonian paths instead. Each step costs a solve and one back-solve for the
#   adjoint, whatever the number of parameters. A path is judged only at its end, so a far smaller basis
#   than the loss needs can steer it.
# - **The full model takes over.** The basis soon needs so many vectors that a reduced solve costs more
#   than one on this small mesh. The run counts the work of both, and drops the basis.

# %% tags=["parameters", "remove-input"]
results_file: str = "book/benchmark/results.json"

# %% tags=["remove-input"]
import json
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm

import gibbspde as gp
from gibbspde.study import fields, figures, report

parameters = report.parameters_of(globals())
figures.use_style()
run = json.loads(Path(results_file).read_text())["membrane"]
figure, grid = figures.panels(2, 2, 5.6, 7)
scale = {"norm": LogNorm(0.1, 100)}
panels = (
    ("True stiffness", gp.examples.aristoff_bangerth().truth, scale),
    ("Posterior mean", run["means"], scale),
    ("Posterior sd of ln θ", run["log_sds"], {"cmap": "magma", "vmin": 0}),
)
for axes, (title, values, style) in zip(grid.flat, panels, strict=False):
    image = axes.imshow(np.reshape(values, (8, 8)), origin="lower", extent=fields.SQUARE, **style)
    figure.colorbar(image, ax=axes, extend="max" if title == "Posterior mean" else "neither")
    fields.square(axes, title)
grid[1, 1].ecdf(100 * np.array(run["errors"]))
grid[1, 1].set(
    xlabel="error against the published mean (%)", ylabel="share of the cells", xscale="log"
)
report.show(figure, "One run with 500 particles, from <code>make bench PARTS=membrane</code>.")
warned = "; ".join(f"“{text}”" for text in run["warnings"])
others = " and ".join(f"{error:.1%}" for error in run["other_seeds"])
report.say(
    f"The run took {run['seconds'] / 60:.1f} minutes and {run['factorizations']:,.0f} factorisations, and "
    f"{f'warned: {warned}' if warned else 'did not warn'}. The median error of its 64 means is "
    f"{np.median(run['errors']):.1%}; two other seeds give {others}. Of the cells, "
    f"{np.sum(np.array(run['errors']) < 0.1)} are within 10 %, and {np.sum(np.array(run['errors']) > 0.5)} "
    "err by over 50 %. "
    "Our solver matches the benchmark's two test vectors to "
    f"{run['solver_error']:.0e}, and the data that we compute match its data to {run['data_error']:.0e}."
)

# %% [markdown]
# In Figure 1 the posterior mean looks little like the truth, and the published one does not either. Where
# the membrane is stiff or nearly flat, as in its middle, more stiffness changes nothing. The data then give
# only a lower limit, and the prior's long tail sets the mean. Those tails are also why 500 samples leave
# large errors in some cells, most of all where one sample lies deep in a tail. The median error falls
# between the two kinds of cell, and varies much between runs.
#
# The benchmark's data and test vectors are in the deal.II code gallery (`MCMC-Laplace`). We have the
# published means at second hand. Neither is part of this project; the variable `ARISTOFF_BANGERTH` gives
# `make bench` their folder.

# %% tags=["remove-cell"]
report.record(parameters, {})
