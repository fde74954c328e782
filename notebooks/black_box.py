# %% [markdown]
# # A nonlinear PDE as a black box
#
# A population spreads and grows by the Fisher–KPP equation,
#
# $$
# u_t = D\,u_{xx} + r\,u\,(1 - u),
# $$
#
# on the unit interval with closed ends. From its density at $t = 1$ we want the diffusivity $D$ and
# the growth rate $r$. The equation is nonlinear and depends on time, so no reduced basis applies.
# Any function from parameters to readings runs through the same sampler, and
# [the emulator](../emulator/emulator.ipynb) keeps its calls few.

# %% tags=["parameters"]
data_file: str = ""  # positions in [0, 1] and final densities; empty is synthetic
particles: int = 500
seed: int = 0

# %% tags=["remove-cell"]
from gibbspde.study import figures, report

parameters = report.parameters_of(globals())
figures.use_style()

# %%
import numpy as np
from scipy import stats
from scipy.fft import dct, idct

import gibbspde as gp

measured = gp.read_measurements(data_file) if data_file else None
sensors = measured.locations[:, 0] if measured else np.linspace(0.02, 0.98, 40)
if not np.all((sensors >= 0) & (sensors <= 1)):
    raise ValueError("the sensors must lie between 0 and 1")
x, steps = (np.arange(64) + 0.5) / 64, 20


def density(xi):
    """Strang splitting: exact logistic growth around exact diffusion of each cosine."""
    diffusivity, rate = xi
    damping = np.exp(-diffusivity * (np.pi * np.arange(len(x))) ** 2 / steps)
    growth, u = np.exp(rate / steps / 2), np.exp(-((x / 0.1) ** 2))
    for _ in range(steps):
        u = u * growth / (1 + u * (growth - 1))
        u = idct(damping * dct(u))
        u = u * growth / (1 + u * (growth - 1))
    return np.interp(sensors, x, u)


# %% [markdown]
# The synthetic noise is heavy-tailed, and we do not tell the sampler. The absolute loss resists
# outliers, and calibration finds its weight.

# %%
truth = None if measured else [0.02, 5.0]
noise = 0.02 * np.random.default_rng(seed).standard_t(3, len(sensors))
data = measured.values if measured else density(truth) + noise

prior = {"diffusivity": stats.loguniform(1e-3, 0.3), "rate": stats.gamma(2, scale=3)}
problem = gp.Problem(gp.BlackBoxModel(density), prior, data, "absolute", sensors=sensors)
method = gp.Method.emulator()
posterior = gp.calibrate_weight(problem, seed=seed, particles=particles, method=method).posterior
print(posterior, gp.audit(problem, posterior), sep="\n")
corner, fit = gp.plots.corner(posterior, truth), gp.plots.predictions(problem, posterior)

# %% [markdown]
# The ridge in Figure 1 is the front's speed, $2\sqrt{Dr}$, which the data know better than either
# factor. Only the front's width, in Figure 2, tells them apart.

# %% tags=["remove-input"]
report.show(corner, "The posterior" + (", with lines at the truth." if truth else "."))
report.show(fit, "The density at t = 1.")

# %% [markdown]
# Without `method`, every evaluation calls the simulator, some ten thousand times. If a call takes
# minutes, can fail or hang, or runs a program, see [long runs](../../long-runs.md).

# %% tags=["remove-cell"]
posterior.save("posterior.nc")
report.record(parameters, report.calibrated_means(posterior))
