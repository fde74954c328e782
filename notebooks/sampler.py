# %% [markdown]
# # The sampler
#
# Sequential Monte Carlo (SMC) carries a population of particles from the prior, at weight 0, to the
# posterior, at weight $W$. Each stage does four things:
#
# 1. **Refine** the surrogate where the particles are.
# 2. **Reweight** the particles by $\exp(-\Delta W\,\bar l)$, with $\Delta W$ small enough that the
#    effective sample size (ESS) stays large. The mean of these factors builds up the evidence.
# 3. **Resample**: copy heavy particles and drop light ones.
# 4. **Move** each particle by Metropolis–Hastings steps, so that the copies part again.
#
# The surrogate only has to be accurate where the particles go, which is less and less of the prior.

# %% tags=["parameters", "hide-input"]
seed: int = 0

# %% tags=["remove-input"]
import gibbspde as gp
from gibbspde.study import cases, figures, report

parameters = report.parameters_of(globals())
figures.use_style()
problem, known = cases.load("advection_1d")

# %%
runs = {
    "Paper's method": gp.sample(problem, 16.7, 100, seed, method=gp.Method.paper(tolerance=1e-3)),
    "Default": gp.sample(problem, 16.7, 1000, seed),
}

# %% tags=["remove-input"]
report.slider(
    figures.closing_in(problem, runs),
    "Drag the slider: particles and atoms close in on the posterior of the 1D problem.",
)

# %% [markdown]
# ## Two settings of one loop
#
# | | Paper's method | Default |
# |---|---|---|
# | Increment | shrinks by 0.7 until the ESS exceeds 30 % (elastography: 50 %) | solved for an ESS of 50 % |
# | Resampling | multinomial | systematic |
# | Proposal | each coordinate apart, correlation 0.7 (0.9 or 0.95) | full covariance, adaptive step |
# | Moves a stage | 20 (100 or 200) | until the particles have forgotten their start |
# | When the surrogate changes | run again from the prior | reweight; run again if the ESS falls below 30 % |
# | Returned particles | never checked | checked with full solves, and [reviewed](../hard/hard.ipynb) |
#
# The default's proposal is a Crank–Nicolson step that leaves a Student-t distribution invariant. It
# works in coordinates without bounds or skew, where posteriors are nearly elliptical. If mixing is
# slow, as with separate modes or curved ridges, it becomes a mixture. Each half of the particles
# moves by a fit to the other half, since a fit to the very points that it moves would bias the
# evidence.

# %% tags=["remove-cell"]
report.record(parameters, {})
