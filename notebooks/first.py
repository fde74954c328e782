# %% [markdown]
# # In five minutes
#
# You need three things: a function from parameters to readings, a prior, and measurements. Every cell
# that you see here runs as it is in a plain script, after `pip install`.

# %% tags=["parameters"]
seed: int = 0

# %% tags=["remove-cell"]
from gibbspde.study import figures, report

parameters = report.parameters_of(globals())
figures.use_style()

# %% [markdown]
# **The simulator.** A hot spot spreads along a wire and radiates: $u_t = D\,u_{xx} - c\,u^4$. This
# function steps it to $t = 0.5$. Yours may call any other program.

# %%
import numpy as np
from scipy import stats

import gibbspde as gp

x = np.linspace(0, 1, 41)


def temperature(parameters):
    diffusivity, radiation = parameters
    u = 2 * np.exp(-((x / 0.2) ** 2))
    for _ in range(400):
        curvature = np.diff(np.pad(u, 1, "edge"), 2) * 40**2
        u += (diffusivity * curvature - radiation * u**4) * 0.5 / 400
    return u


# %% [markdown]
# **The problem.** We make up the measurements, so that the answer is known. For a file of your own,
# `gp.read_measurements(path)` gives its `values` and `locations`.

# %%
truth = [0.05, 1.5]
data = temperature(truth) + 0.02 * np.random.default_rng(seed).standard_normal(len(x))
prior = {"diffusivity": stats.loguniform(0.01, 0.2), "radiation": stats.uniform(0, 5)}
problem = gp.Problem(gp.BlackBoxModel(temperature), prior, data, sensors=x)

# %% [markdown]
# **The posterior.** We say nothing about the noise: calibration reads it off the residuals, and
# widens the error bars if they show that the model is wrong. The emulator keeps the calls of the
# simulator few, and checks itself with fresh ones.

# %%
emulator = gp.Method.emulator()
posterior = gp.calibrate_weight(problem, seed=seed, noise="fitted", method=emulator).posterior
print(posterior)
corner = gp.plots.corner(posterior, truth)
fit = gp.plots.predictions(problem, posterior, solves=20)

# %% [markdown]
# Figure 1 shows which values the data allow, and how the two trade off. In Figure 2 the readings should
# scatter around the fit with no pattern. In a script, keep a figure with `corner.savefig("corner.png")`.

# %% tags=["remove-input"]
report.show(corner, "The posterior, with lines at the truth.")
report.show(fit, "The temperature along the wire.")

# %% [markdown]
# **What you did not measure.** Any function of the parameters has a posterior too, such as the heat
# that is left in the wire.

# %%
heat = gp.predict(problem, posterior, lambda xi: np.trapezoid(temperature(xi), x))
print(f"heat = {heat.mean():.3f} ± {heat.std():.3f}")

# %% [markdown]
# Next comes [the method](../../problems.md), and the paper that proposed it. To go straight to a PDE of your
# own, [choose your route](../../guide.md).

# %% tags=["remove-cell"]
report.record(parameters, report.calibrated_means(posterior))
