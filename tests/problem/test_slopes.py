import numpy as np
import pytest
from scipy import stats
from support import linear

import gibbspde as gp
from gibbspde.problem.whitening import Channel, Correlation, Sharpened, Whitened


def fitted_loss(base, count, kind, sharpened):
    """Two interleaved channels, of which the first is correlated."""
    rng = np.random.default_rng(0)
    places = np.sort(rng.uniform(0, count, (count, 1)), axis=0)
    channels = [
        Channel("a", np.arange(0, 2 * count, 2), 0.5, Correlation(places, kind, 3.0, 0.2)),
        Channel("b", np.arange(1, 2 * count, 2), 2.0, Correlation(places)),
    ]
    loss, directions = Whitened(base, channels, 0.7), np.linalg.qr(rng.normal(size=(2 * count, 2)))
    if sharpened:
        return Sharpened(loss, directions.Q.T, np.array([3, 1.5]), 2.0, np.array([0.3, -0.1]))
    return loss


@pytest.mark.parametrize("base", [gp.losses.Squared(scale=2), gp.losses.Huber(0.5)])
@pytest.mark.parametrize(("count", "kind"), [(10, 3), (250, 1), (250, 2)])
@pytest.mark.parametrize("sharpened", [False, True])
def test_the_slopes_of_fitted_losses_agree_with_differences(base, count, kind, sharpened):
    rng, loss = np.random.default_rng(1), fitted_loss(base, count, kind, sharpened)
    problem = linear(np.ones((2 * count, 1)), [stats.norm()], rng.normal(size=2 * count), loss)
    vectors, at = rng.normal(size=(3, 2 * count)), rng.normal(size=(4, 3))

    def direct(coordinates):
        return problem.losses(coordinates @ vectors, at)

    differences = [(direct(at + h) - direct(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(problem.on_span(vectors)(at, at), direct(at))
    np.testing.assert_allclose(problem.on_span(vectors).slopes(at).T, differences, rtol=1e-5)
