"""Symmetric models, whose modes hold equal shares however much of the prior leads to each."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats
from support import FALSE_ALARM, assert_mostly, direct, linear, mostly

import gibbspde as gp
from gibbspde.modes.objective import Objective
from gibbspde.run.sampling import Run
from gibbspde.smc import mixture
from gibbspde.study import hard

STRETCH, LOAD = np.eye(12) - np.eye(12, k=-1), np.eye(12)[3]
WEIGHT = 1 / (2 * 0.004**2)


def spring_chain(highest_a, highest_b, others, affine=False):
    """Springs 0.3 + a² and ground springs b², and other parameters with a sensor each."""
    zero, one = np.zeros((others, others)), np.eye(others)
    blocks = (STRETCH.T @ STRETCH, zero), (np.eye(12), zero), (np.zeros((12, 12)), one)
    model = gp.AffineModel(
        [linalg.block_diag(*pair) for pair in blocks],
        [np.r_[LOAD, np.zeros(others)], *np.eye(12 + others)[12:]],
        np.eye(12 + others),
        lambda x: np.c_[0.3 + x[:, 0] ** 2, x[:, 1] ** 2, np.ones(len(x))],
        load_coefficients=lambda x: np.c_[np.ones(len(x)), x[:, 2:]],
    )
    values, shapes = np.linalg.eigh(STRETCH.T @ STRETCH)

    def readings(x):
        stiffnesses = (0.3 + x[:, :1] ** 2) * values + x[:, 1:2] ** 2
        return np.c_[LOAD @ shapes / stiffnesses @ shapes.T, x[:, 2:]]

    priors = [stats.uniform(-1.3, highest_a + 1.3), stats.uniform(-0.45, highest_b + 0.45)]
    data = np.random.default_rng(0).normal(readings(np.array([[1.1, 0.4] + [0.5] * others])), 0.004)
    problem = hard._problem(readings, priors + [stats.uniform()] * others, data[0])
    return gp.Problem(model, problem.prior, data[0]) if affine else problem


def quadrants(points):
    return (points[:, :2] < 0) @ [1, 2]


def equally_shared(labels, modes):
    """By a χ² test, for samples that are worth half as many free draws."""
    statistic = stats.chisquare(np.bincount(labels, minlength=modes)).statistic
    return statistic / 2 < stats.chi2.isf(FALSE_ALARM, modes - 1)


@mostly()
def test_the_emulator_finds_all_modes_of_a_spring_chain():
    for seed in range(2):
        found = gp.sample(spring_chain(3, 1.2, 0), WEIGHT, 500, seed, method=gp.Method.emulator())
        labels = quadrants(found.samples)
        assert equally_shared(labels, 4) and not equally_shared(labels[labels != 3], 4)


@pytest.mark.parametrize("affine", [False, True])
def test_a_shortcut_screens_for_the_modes_that_its_searches_missed(affine):
    run = Run(spring_chain(12, 5, 6, affine), 1000, 0)
    particles, checks = run.sampler.towards(WEIGHT).refined(run.particles), run.checked.checks
    objective = Objective(run.loss, run.problem.prior, WEIGHT)
    modes = checks._search(objective, np.array([[1, 0.5] + [0.4] * 6]))
    completed = checks._centres(checks._completed(modes, particles, objective))
    assert len(modes) == 1 and sorted(quadrants(completed)) == [0, 1, 2, 3]
    np.testing.assert_allclose(np.abs(completed[:, :2]), [[1.1, 0.4]] * 4, atol=0.05)


def test_a_shortcut_keeps_a_mode_with_a_hundredth_of_the_prior():
    priors = [stats.uniform(-1.2, 120)] + [stats.uniform()] * 7
    problem = hard._problem(lambda x: np.c_[1 / (1 + x[:, 0] ** 2), x[:, 1:]], priors, [0.5] * 8)
    assert_mostly(
        lambda seed: equally_shared(quadrants(gp.sample(problem, 1e4, seed=seed).samples), 2),
        failing=1 / 40,
        seeds=2,
    )


def test_the_shortcut_can_be_switched_off(tmp_path):
    problem, off = linear(np.eye(8), [stats.norm()] * 8, np.zeros(8)), gp.Method(shortcut=False)
    with_it = gp.sample(problem, 20, 200, checkpoint=tmp_path / "run.nc")
    gp.sample(problem, 20, 200, method=off).save(tmp_path / "posterior.nc")
    without = gp.Posterior.load(tmp_path / "posterior.nc")
    assert len(with_it.stages) < len(without.stages) and without.method == off
    with pytest.raises(ValueError, match="differs in: shortcut"):
        gp.sample(problem, 20, 200, method=off, checkpoint=tmp_path / "run.nc")
    with pytest.raises(ValueError, match="shortcut must be"):
        gp.Method(shortcut="no")


def test_a_split_finds_a_mirrored_parameter_among_thirty():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((500, 30))
    points[:250, 7] += 40
    halves = mixture.split(mixture.fit(points, np.ones((1, 500))), points, rng)
    np.testing.assert_allclose(np.sort(halves.means[:, 7]), [0, 40], atol=4 / np.sqrt(250))


def test_a_jump_changes_the_component_and_keeps_the_mixture():
    rng, roots = np.random.default_rng(0), np.array([[[1.0]], [[5.0]]])
    both = mixture.Mixture(np.array([0.3, 0.7]), np.array([[0.0], [20.0]]), roots, 1 / roots)

    def cdf(x):
        return 0.3 * stats.t.cdf(x, both.freedom) + 0.7 * stats.t.cdf(x, both.freedom, 20, 5)

    after = both.jump(before := both.sample(4000, rng), rng)
    assert stats.kstest(after[:, 0], cdf).pvalue > FALSE_ALARM
    assert abs(stats.spearmanr(before[:, 0] > 4, after[:, 0] > 4).statistic) < 0.2
    skewed = replace(both, proportions=np.array([0.4, 0.6])).jump(before, rng)
    assert stats.kstest(skewed[:, 0], cdf).pvalue < FALSE_ALARM


def lattice(rows, columns):
    """A mode in each square of side π."""
    priors = [stats.uniform(0, rows * np.pi), stats.uniform(0, columns * np.pi)]
    return hard._problem(np.cos, priors, np.cos([1, 2]))


@pytest.mark.filterwarnings("ignore::gibbspde.TrustWarning")
def test_many_modes_with_the_right_shares_give_no_warning():
    def trial(seed):
        found = gp.sample(lattice(5, 3), 5000, 600, seed)
        labels = (found.samples // np.pi).astype(int) @ [3, 1]
        return equally_shared(labels, 15) and not found.warnings

    assert_mostly(trial, failing=0.05)


def test_shares_that_chance_has_decided_are_warned_of():
    with pytest.warns(gp.TrustWarning) as caught:
        found = gp.sample(lattice(8, 8), 1e5, 200, method=gp.Method(checks=False))
    assert any("mixed poorly" in str(warning.message) for warning in caught)
    assert not equally_shared((found.samples // np.pi).astype(int) @ [8, 1], 64)


@pytest.mark.parametrize("method", [None, gp.Method.emulator(), gp.Method.laplace()])
def test_a_model_that_ignores_its_parameters_is_named(method):
    problem = direct([stats.norm()] * 2, [1, 2, 3], readings=lambda x: [1.1, 2.0, 2.9])
    with pytest.warns(gp.TrustWarning, match="ignores its parameters"):
        gp.sample(problem, 5, 100, method=method)


def test_a_posterior_on_a_plateau_is_not_taken_for_that():
    found = gp.sample(hard._problem(np.round, [stats.norm()], [0]), 50, 200)
    assert np.ptp(found.losses) == 0 and not found.warnings
