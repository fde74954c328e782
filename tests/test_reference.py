import numpy as np
import pytest
from scipy import stats
from support import cdf_bound, direct

import gibbspde as gp
from gibbspde.study import cases


@pytest.mark.parametrize(
    "run",
    [
        lambda problem: gp.reference.random_walk(problem, 16.7, [0.025, 0.2]),
        lambda problem: gp.reference.ensemble(problem, 16.7, walkers=6),
        lambda problem: gp.reference.ensemble(problem, 16.7, surrogate=True),
    ],
)
def test_chains_agree_with_quadrature_to_their_own_ess(run):
    problem, known = cases.load("advection_1d", cells=200)
    before = np.random.get_state()  # noqa: NPY002
    chain = run(problem)
    assert chain.lengths >= 50
    assert cases.distance(chain.samples, known["percentiles"]) < cdf_bound(2 * chain.ess, 2)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_a_short_chain_warns_and_the_seed_decides():
    problem = gp.examples.advection_1d(cells=20)
    with pytest.warns(gp.TrustWarning, match="autocorrelation"):
        first, again = (
            gp.reference.ensemble(problem, 1, walkers=4, max_steps=50) for _ in range(2)
        )
    np.testing.assert_array_equal(first.samples, again.samples)


@pytest.mark.parametrize(
    "run",
    [
        lambda problem, seed: gp.reference.random_walk(problem, 1, 1, seed, samples=30, burn_in=0),
        lambda problem, seed: gp.reference.ensemble(problem, 1, seed, lengths=1, max_steps=10),
    ],
)
@pytest.mark.filterwarnings("ignore:max_steps ended")  # in ten steps, a walker may never move
def test_every_bit_of_a_large_seed_counts(run):
    problem = direct([stats.norm()], [0])
    first, again, low = (run(problem, seed).samples for seed in (2**40, 2**40, 0))
    assert np.array_equal(first, again) and not np.array_equal(first, low)


def test_a_start_at_which_the_model_fails_is_named():
    problem = direct([stats.uniform(-2, 3)], [0], readings=lambda x: np.where(x > 0, x, np.nan))
    with pytest.raises(ValueError, match=r"fails at \[-0.5\], where a walker starts"):
        gp.reference.random_walk(problem, 1, 0.1)


def test_a_chain_that_never_moves_is_worth_no_sample():
    chain = gp.reference.random_walk(
        direct([stats.uniform(0, 1)], [0]), 1, 1e9, samples=20, burn_in=0
    )
    assert (chain.acceptance, chain.ess, chain.autocorrelation_time) == (0, 0, np.inf)


def test_a_fixed_parameter_keeps_its_column_and_needs_no_step():
    model = gp.BlackBoxModel(np.asarray, vectorized=True)
    problem = gp.Problem(model, {"held": 2, "free": stats.norm()}, [2, 0])
    for_all, for_free = (
        gp.reference.random_walk(problem, 1, step, samples=30, burn_in=0).samples
        for step in ([0, 0.5], [0.5])
    )
    np.testing.assert_array_equal(for_all, for_free)
    ensemble = gp.reference.ensemble(problem, 1, walkers=4, lengths=1, max_steps=30).samples
    for samples in for_all, ensemble:
        assert (samples[:, 0] == 2).all() and samples[:, 1].std() > 0
