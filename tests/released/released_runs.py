"""The runs behind the files in data/, which release 1.0.0 wrote. Never write those again."""

import numpy as np
from scipy import stats

import gibbspde as gp

DATA, WEIGHT, PARTICLES, SEED = [0.7, 2.1, 1.6], 16.7, 100, 3
TIMES = np.linspace(0, 2, 5)
CALLS = []


def decay(xi):
    CALLS.append(xi)
    return xi[0] * np.exp(-xi[1] * TIMES)


def arguments(kind):
    problem = gp.examples.advection_1d(DATA, cells=20)
    if kind == "black_box":
        prior = {"a": stats.uniform(0, 10), "b": stats.uniform(0, 4)}
        problem = gp.Problem(gp.BlackBoxModel(decay), prior, [3.1, 1.7, 1.1, 0.7, 0.3])
    method = gp.Method.paper(tolerance=1e-3) if kind == "local" else None
    return {
        "problem": problem,
        "weight": WEIGHT,
        "particles": PARTICLES,
        "seed": SEED,
        "method": method,
    }
