import numpy as np
import pytest
from scipy import stats
from support import gaussian_answer, linear

import gibbspde as gp


def shrunk_mean(data, weight):
    return gaussian_answer(np.ones((data.size, 1)), data.ravel(), weight)[0][0].mean()


@pytest.mark.parametrize("shape", [(12,), (4, 3)])
def test_the_objective_and_the_average_follow_the_formulas(shape):
    data = np.random.default_rng(0).normal(2.5, 1, shape)
    problem = linear(np.ones((shape[-1], 1)), [stats.norm()], data)
    chosen = gp.select_weight(problem, 1, noise_mean=0.5, points=7, particles=4000)
    np.testing.assert_allclose(chosen.grid[[0, 3, 6]], [0.01, 0.5, 25])
    for weight, objective in zip(chosen.grid, chosen.objective, strict=True):
        centred = data.reshape(shape[0], -1) - shrunk_mean(data, weight) - 0.5
        spread = np.sqrt((centred**2).sum(axis=0) / (shape[0] - 1))
        expected = np.linalg.norm(centred.mean(axis=0)) + np.linalg.norm(spread - 1)
        # The objective moves at most about twice as far as the sampled mean.
        error = 2.2 * 3.3 / np.sqrt(2000 * (1 + 24 * weight))
        assert objective == pytest.approx(expected / np.sqrt(len(spread)), abs=error)
    assert chosen.optimum == chosen.grid[chosen.objective.argmin()]
    assert chosen.weight == pytest.approx((5 + (shape[0] - 1) * chosen.optimum) / (9 + shape[0]))
