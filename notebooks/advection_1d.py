# %% [markdown]
# # Advection–diffusion in 1D
#
# Can three noisy readings tell two flow speeds? On the unit interval,
#
# $$
# -0.1\,u'' + b\,u' = 1, \qquad u(0) = u(1) = 0,
# $$
#
# with $b = 2\xi_1 - 0.5$ on the left half and $b = 2\xi_2 - 0.2$ on the right. Both parameters
# have a uniform prior on $[0, 1]$. The loss is the sum of squares and the usual weight is the
# Gaussian one, so this Gibbs posterior is also a Bayesian posterior.

# %% tags=["parameters", "hide-input"]
particles: int = 100  # for the paper's method; the default method has 1000
seed: int = 0
repeats: int = 10  # seeds for the paper's method; the default method has at most 5
tolerance: float = 1e-3
data_file: str = ""  # a measurement file of your own
data_seed: int = -1  # 0 or more draws new synthetic data; -1 is the data of the book
weight: float = 0.0  # 0 is the usual weight of the problem
cells: int = 0  # 0 is the usual mesh
chain_file: str = ""  # samples saved by emcee_reference; empty runs the chain here

# %% tags=["remove-input"]
import gibbspde as gp
from gibbspde.study import cases, experiment, figures, report

parameters = report.parameters_of(globals())
figures.use_style()

# %%
problem, known = experiment.set_up("advection_1d", data_file, data_seed, weight, cells)
method = gp.Method.paper(tolerance=tolerance)
paper = experiment.repeat(problem, known, particles, seed, repeats, method)
default = experiment.repeat(problem, known, 1000, seed, min(repeats, 5))
paper.first

# %% [markdown]
# ## Against the reference chain

# %% tags=["remove-input"]
chain = experiment.reference_chain(problem, chain_file, seed)
to_chain = [cases.distance(p.samples, cases.percentiles(chain)) for p in paper.posteriors]
samples = {
    "random-walk chain": chain,
    "paper's method": paper.first.samples,
    "default": default.first.samples,
}
report.show(
    figures.cdfs(paper.first.names, samples, problem.truth),
    f"Marginal posteriors. Over {repeats} seeds, the largest gap between the paper's method and "
    f"the chain is {report.spread(to_chain)}.",
)

# %% [markdown]
# ## Stage by stage

# %% tags=["remove-input"]
report.show(
    figures.stages_in_the_plane(problem, paper.first, chain),
    "A row for each stage: its particles, the atoms that its surrogate had, and its CDFs.",
)

# %% [markdown]
# ## What it costs

# %% tags=["remove-input"]
early = paper.values["first atoms"] / paper.values["factorisations"]
report.show(
    figures.cumulative_solves(paper.posteriors),
    f"Full solves of the paper's method. The first stage takes {report.spread(100 * early)} % of them.",
)
experiment.compare(paper, default)

# %% tags=["remove-cell"]
paper.first.save("paper.nc")
default.first.save("default.nc")
report.record(
    parameters,
    experiment.metrics(paper, default, known),
    paper=paper.values
    | {
        "distance": to_chain,
        "sizes": experiment.data_sizes(problem),
        "readings": problem.data.size,
    },
)
