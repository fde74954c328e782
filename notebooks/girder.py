# %% [markdown]
# # Frequencies: damage in a girder
#
# A shaker drives a simply supported footbridge at 20 frequencies, and four accelerometers record
# amplitude and phase. Has some part of the girder lost stiffness? With a share $\theta_q$ of the
# bending stiffness left in quarter $q$, and a loss factor $\eta$, the steady response solves
#
# $$
# \Big((1 + i\eta)\sum_q \theta_q K_q - \omega^2 M\Big)\,u = f .
# $$
#
# That is an affine model with complex coefficients, and one system for each frequency.

# %% tags=["parameters"]
noise: float = 0.05  # over the RMS of the clean readings
seed: int = 0

# %% tags=["remove-input"]
from gibbspde.study import figures, report

parameters = report.parameters_of(globals())
figures.use_style()
import gibbspde.examples

report.say(
    "The coefficients get an axis for the frequencies, between the points and the terms. These are "
    "the lines of `gp.examples.girder` that say so:"
)
report.source(gibbspde.examples.girder, "def dynamic_stiffness", "prior =")

# %% [markdown]
# The readings are all real parts, frequency after frequency, and then all imaginary parts. To use a
# structure of your own, put its matrices into those lines.

# %%
import numpy as np

import gibbspde as gp

problem = gp.examples.girder(noise, seed=seed)
posterior = gp.sample(problem, problem.weight, seed=seed)
print(posterior, gp.audit(problem, posterior), sep="\n")
print(
    f"The second quarter has lost over 20 % with probability {np.mean(posterior['theta2'] < 0.8):.2f}."
)
corner = gp.plots.corner(posterior, problem.truth)

# %% [markdown]
# One full evaluation takes 20 factorisations, and the whole run takes fewer, because one basis serves
# all frequencies. Figure 1 shows where the information is: damage moves the resonances, and the
# readings beside them change steeply. Figure 2 finds the damage in the second quarter. The ridges in it
# say that the data know sums of stiffnesses better than each one.

# %% tags=["remove-input"]
hertz = np.geomspace(2, 50, 400)
fine, (figure, axes) = gp.examples.girder(frequencies=hertz).model, figures.panels(1, 1, 3.2, 6.4)


def amplitudes(readings):
    return np.hypot(*readings.reshape(2, -1, 4)[..., 0])


axes.loglog(hertz, amplitudes(fine.predict([1, 1, 1, 1, 0.02])), color="0.6", label="undamaged")
axes.plot(hertz, amplitudes(fine.predict(posterior.samples.mean(axis=0))), label="posterior mean")
axes.plot(np.unique(problem.sensors), amplitudes(problem.data), "ko", ms=4, label="readings")
axes.set(xlabel="frequency (Hz)", ylabel="acceleration (m/s²)", ylim=(1e-3, None))
axes.set_xticks([2, 5, 10, 20, 50], [2, 5, 10, 20, 50])
axes.minorticks_off()
figures.legend_above(figure)
report.show(figure, "The amplitude at the accelerometer 3 m from the support.")
report.show(corner, "The posterior, with lines at the truth.")

# %% [markdown]
# ## Several load cases
#
# A static test puts the load at one place after another. Give the loads as the columns of one array,
# and each factorisation serves them all. The readings come case after case.

# %%
stiffness, sensors = problem.model.matrices[:4], problem.model.observation
static = gp.AffineModel(stiffness, [1e4 * sensors.toarray().T], sensors, lambda theta: theta)
print(np.round(1e3 * static.predict([1, 0.7, 1, 0.95]).reshape(4, 4), 2), "mm under 10 kN")

# %% tags=["remove-cell"]
posterior.save("posterior.nc")
metrics = {"factorisations": report.at_most(posterior.cost.factorizations, 60)}
report.record(parameters, metrics | report.calibrated_means(posterior))
