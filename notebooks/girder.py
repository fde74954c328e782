# %% [markdown]
# # Frequencies: damage in a girder
#
# A shaker drives a simply supported footbridge at 20 frequencies, and four accelerometers record
# amplitude and phase. Has some part of the girder lost stiffness? At the angular frequency $\omega$,
# the complex amplitudes $u$ of its deflection solve
#
# $$
# \Big((1 + i\eta)\sum_q \theta_q K_q - \omega^2 M\Big)\,u = f .
# $$
#
# Here $K_q$ is the stiffness matrix of the undamaged quarter $q$, $M$ the mass matrix and $f$ the
# shaker's force. The unknowns are the fraction $\theta_q$ of the stiffness that is left in each
# quarter, and the loss factor $\eta$, which measures the damping. This model is {term}`affine`: a sum
# of fixed matrices, each times a coefficient. The coefficients are complex, and differ from one
# frequency to the next.

# %% tags=["parameters"]
noise: float = 0.05  # its standard deviation, over the root mean square of the readings
seed: int = 0  # fixes the random numbers of the noise and of the sampler

# %% tags=["remove-cell"]
from gibbspde.study import figures, report

parameters = report.parameters_of(globals())
figures.use_style()

# %% [markdown]
# ## The model
#
# We take the matrices and the synthetic readings from `gp.examples.girder`. For a structure of your
# own, put its matrices in their place. The coefficients get an array `xi` with a row
# $(\theta_1, \dots, \theta_4, \eta)$ for each point, and return one with the shape (points,
# frequencies, terms).

# %%
import numpy as np

import gibbspde as gp

example = gp.examples.girder(noise, seed=seed)
omega = 2 * np.pi * np.unique(example.sensors)  # the frequencies serve as the readings' positions


def coefficients(xi):
    theta, eta = xi[:, None, :4], xi[:, None, 4:]
    of_stiffness = (theta * (1 + 1j * eta)).repeat(len(omega), axis=1)
    return np.dstack([of_stiffness, np.tile(-(omega**2), (len(xi), 1))])


model = gp.AffineModel(
    matrices=example.model.matrices,  # K₁ to K₄, and M
    matrix_coefficients=coefficients,
    loads=example.model.loads,  # f
    # The sensors read the acceleration, −ω²u, so the load takes the same factor as M.
    load_coefficients=lambda xi: coefficients(xi)[..., 4:].real,
    observation=example.model.observation,  # a row for each accelerometer
)

# %% [markdown]
# ## The posterior
#
# The readings are all real parts, frequency after frequency, and then all imaginary parts. The
# example's `weight` is the one that suits its noise. The {term}`audit` checks the result against the
# full model, as for [the rod](../rod/rod.ipynb).

# %%
problem = gp.Problem(model, example.prior, example.data)
posterior = gp.sample(problem, example.weight, seed=seed)
print(posterior, gp.audit(problem, posterior), sep="\n")
damaged = np.mean(posterior["theta2"] < 0.8)
print(f"The second quarter has lost over 20 % with probability {damaged:.2f}.")
corner = gp.plots.corner(posterior, example.truth)

# %% [markdown]
# Solving the full model once takes 20 matrix factorisations, one for each frequency. The whole run
# takes fewer, because one {term}`reduced basis` serves all frequencies. Figure 1 shows where the
# information is: damage moves the resonances, and the readings beside them change steeply. Figure 2
# finds the damage in the second quarter. The ridges in it say that the data determine sums of
# stiffnesses better than each one.

# %% tags=["remove-input"]
hertz = np.geomspace(2, 50, 400)
fine, (figure, axes) = gp.examples.girder(frequencies=hertz).model, figures.panels(1, 1, 3.2, 6.4)


def amplitudes(readings):
    return np.hypot(*readings.reshape(2, -1, 4)[..., 0])


axes.loglog(hertz, amplitudes(fine.predict([1, 1, 1, 1, 0.02])), color="0.6", label="undamaged")
axes.plot(hertz, amplitudes(fine.predict(posterior.samples.mean(axis=0))), label="posterior mean")
axes.plot(np.unique(example.sensors), amplitudes(problem.data), "ko", ms=4, label="readings")
axes.set(xlabel="frequency (Hz)", ylabel="acceleration (m/s²)", ylim=(1e-3, None))
axes.set_xticks([2, 5, 10, 20, 50], [2, 5, 10, 20, 50])
axes.minorticks_off()
figures.legend_above(figure)
report.show(figure, "The amplitude at the accelerometer 3 m from the support.")
report.show(
    corner, "The posterior of the stiffnesses and the loss factor, with lines at the truth."
)

# %% [markdown]
# ## Several load cases
#
# A static test puts the load at one place after another. Give the loads as the columns of one array,
# and each factorisation serves them all. The readings come case after case, so each row
# printed here holds the four deflections under one load.

# %%
stiffness, sensors = model.matrices[:4], model.observation
static = gp.AffineModel(stiffness, [1e4 * sensors.toarray().T], sensors, lambda theta: theta)
print(np.round(1e3 * static.predict([1, 0.7, 1, 0.95]).reshape(4, 4), 2), "mm under 10 kN")

# %% tags=["remove-cell"]
posterior.save("posterior.nc")
metrics = {"factorisations": report.at_most(posterior.cost.factorizations, 60)}
report.record(parameters, metrics | report.calibrated_means(posterior))
