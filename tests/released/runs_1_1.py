"""The runs behind the files in data/1.1.0/, which that release wrote. Never write those again."""

import numpy as np
from scipy import stats

import gibbspde as gp

TIMES = np.linspace(0, 2, 5)
CALLS = []


def decay(xi):
    CALLS.append(tuple(xi))
    return np.full(5, np.nan) if xi[0] > 7 else xi[0] * np.exp(-xi[1] * TIMES) + xi[2]


def arguments(kind):
    prior = {"a": stats.uniform(0, 10), "b": stats.uniform(0, 4), "offset": 0.0}
    problem = gp.Problem(gp.BlackBoxModel(decay), prior, [3.1, 1.7, 1.1, 0.7, 0.3])
    method = gp.Method.emulator() if kind == "emulator" else gp.Method(surrogate=None)
    weight = 16.7
    if kind == "sweep":
        problem, method, weight = gp.examples.girder(frequencies=[3, 5]), None, 2000.0
    return {"problem": problem, "weight": weight, "particles": 100, "seed": 3, "method": method}
