import copy
import pickle
from functools import partial

import cloudpickle
import numpy as np
import pytest
from scipy import stats
from support import assert_matches, cdf_bound, cdf_gap, linear, mostly

import gibbspde as gp

DESIGN, DATA = np.array([[1.0, 1, 0, 1], [0, 1, 2, -1], [1, 0, 1, 3]]), np.array([2.0, 1, 5])
COVARIANCE = np.array([[1, 0, 0], [0, 2, -1.2], [0, -1.2, 1]])
METHODS = {
    "pooled": None,
    "paper": gp.Method.paper(moves=60),
    "exact": gp.Method(surrogate=None),
    "emulator": gp.Method.emulator(),
}


def mixed(fixed=2.0, covariance=COVARIANCE[1:, 1:]):
    prior = {
        "a": getattr(stats, "Normal", stats.norm)(),
        "d": fixed,
        ("b", "c"): stats.multivariate_normal(cov=covariance),
    }
    return gp.Problem(linear(DESIGN, [stats.norm()] * 4, DATA).model, prior, DATA)


def answer(covariance=COVARIANCE):
    design, left = DESIGN[:, [0, 2, 3]], DATA - 2 * DESIGN[:, 1]
    spread = design @ covariance @ design.T + np.eye(3)
    gain = covariance @ design.T @ np.linalg.inv(spread)
    sds = np.sqrt(np.diag(covariance - gain @ design @ covariance))
    log_evidence = stats.multivariate_normal(cov=spread).logpdf(left) + 1.5 * np.log(2 * np.pi)
    return list(map(stats.norm, gain @ left, sds)), log_evidence


@pytest.mark.parametrize("name", METHODS)
def test_new_joint_and_fixed_priors_work_with_every_method(name):
    posterior = gp.sample(mixed(), 0.5, method=METHODS[name])
    assert posterior.names == ("a", "d", "b", "c") and (posterior["d"] == 2).all()
    marginals, log_evidence = answer()
    for parameter, marginal in zip("abc", marginals, strict=True):
        assert cdf_gap(posterior[parameter], marginal) < cdf_bound(1000, 3)
    assert abs(posterior.log_evidence - log_evidence) < 4 * posterior.log_evidence_error + 0.05
    independent = answer(np.diag(COVARIANCE.diagonal()))[0]
    assert max(map(cdf_gap, (posterior[p] for p in "abc"), independent)) > cdf_bound(1000, 3)
    assert gp.audit(mixed(), posterior).passed


def test_they_work_in_files_plots_and_chains(tmp_path):
    path = tmp_path / "run.nc"
    first, again = (gp.sample(mixed(), 0.5, 200, None, checkpoint=path) for _ in range(2))
    np.testing.assert_array_equal(first.samples, again.samples)
    for other, cause in (mixed(fixed=3.0), "fixed"), (mixed(covariance=np.diag([2, 1])), "prior"):
        with pytest.raises(ValueError, match=f"differs in: .*{cause}"):
            gp.sample(other, 0.5, 200, first.seed, checkpoint=path)
    first.save(tmp_path / "posterior.nc")
    loaded = gp.Posterior.load(tmp_path / "posterior.nc")
    assert "fixed" in loaded.summary() and len(gp.plots.corner(loaded, [0, 2, 0, 0]).axes) == 6
    assert (gp.reference.random_walk(mixed(), 0.5, 0.5, samples=50).samples[:, 1] == 2).all()
    assert gp.select_weight(mixed(), 1.0, points=3, particles=200).weight > 0
    with pytest.raises(KeyError, match="'a', 'd'"):
        loaded["k"]


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy before 1.16")
def test_a_newer_variable_that_is_discrete_or_not_frozen_is_refused():
    for variable, message in (stats.Binomial(n=3, p=0.5), "discrete"), (stats.Normal, "frozen"):
        with pytest.raises(TypeError, match=message):
            gp.Problem(gp.BlackBoxModel(np.asarray), {"a": variable}, [0.0])


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="SciPy before 1.15")
def test_a_transformed_variable_keeps_its_bounds():
    problem = linear([[1.0]], [stats.truncate(2 * stats.Normal(), lb=0)], [0.0])
    assert_matches(gp.sample(problem, 3 / 8), [stats.halfnorm()], np.log(0.5))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": 1.0}, "nothing to infer"),
        ({"a": np.nan, "b": stats.norm()}, "finite"),
        ({"a": stats.randint(1, 5)}, "round down"),
        ({"a": stats.norm}, "frozen"),
        ({"a": stats.multivariate_normal([0, 0])}, "tuple of names"),
        ({("a", "b"): stats.multivariate_normal([0, 0, 0])}, "of 2 variables"),
        ({("a", "b"): stats.dirichlet([1, 1])}, "stats.gamma"),
        ({("a", "b"): stats.multinomial(3, [0.5, 0.5])}, "of 2 variables"),
        ({("a", "b"): stats.multivariate_normal([0, 0]), "a": stats.norm()}, "twice"),
    ],
)
def test_a_prior_that_cannot_be_sampled_is_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gp.Problem(gp.BlackBoxModel(np.asarray), prior, [0.0])


@pytest.mark.parametrize("seed", [None, np.random.default_rng(5)])
def test_the_result_says_how_to_repeat_any_seed(seed):
    first, second = (gp.sample(mixed(), 0.5, 100, seed) for _ in range(2))
    assert first.seed != second.seed
    np.testing.assert_array_equal(gp.sample(mixed(), 0.5, 100, first.seed).samples, first.samples)


ANGLES = [
    stats.vonmises_line(1, 180, 180 / np.pi),
    stats.vonmises_line(kappa=30, loc=3),
    stats.wrapcauchy(0.4, -180, 180 / np.pi),
]


@pytest.mark.parametrize("law", ANGLES)
def test_the_draws_of_a_scaled_angle_follow_its_density(law):
    posterior = gp.sample(linear([[1.0]], [law], [0.0]), 0)
    assert cdf_gap(posterior.prior_samples[:, 0], law) < cdf_bound(1000)


@pytest.mark.parametrize("method", [None, gp.Method.emulator()])
@mostly()
def test_an_angle_that_is_seen_twice_over_follows_its_prior(method):
    def doubled(degrees):
        return np.stack([np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))], -1)

    grid = np.arange(0.05, 360, 0.1)
    density = ANGLES[0].pdf(grid) * np.exp(-50 * np.sum((doubled(grid) - doubled(30)) ** 2, -1))
    model = gp.BlackBoxModel(lambda xi: doubled(xi[:, 0]), vectorized=True)
    posterior = gp.sample(gp.Problem(model, {"a": ANGLES[0]}, doubled(30)), 50, method=method)
    share = density[grid > 120].sum() / density.sum()
    assert abs(np.mean(posterior["a"] > 120) - share) < cdf_bound(1000)


def test_a_family_whose_draws_belie_its_density_is_refused():
    class Ramp(stats.rv_continuous):
        def _pdf(self, x, power):
            return 2 * x

        def _rvs(self, power, size, random_state):
            return random_state.random(size) ** power

    linear([[1.0]], [Ramp(a=0, b=1)(0.5)], [0.0])
    with pytest.raises(ValueError, match="draws otherwise than its density"):
        linear([[1.0]], [Ramp(a=0, b=1)(1)], [0.0])


def test_quantities_with_units_are_pointed_out():
    class Quantity:
        units, to = "mm", None

    class ArrayQuantity(Quantity, np.ndarray):
        pass

    with pytest.raises(TypeError, match="data has the unit mm.*plain numbers"):
        linear([[1.0]], [stats.norm()], [Quantity()])
    with pytest.warns(gp.TrustWarning, match="data has the unit mm"):
        linear([[1.0]], [stats.norm()], np.ones(1).view(ArrayQuantity))


def newer_variables():
    normal = stats.Normal(mu=3, sigma=0.5)
    yield normal, stats.norm(3, 0.5)
    yield 2 * normal + 1, stats.norm(7, 1)
    yield stats.truncate(normal, lb=3), stats.halfnorm(3, 0.5)
    yield stats.exp(normal), stats.lognorm(0.5, scale=np.exp(3))
    yield stats.abs(normal), stats.foldnorm(6, scale=0.5)
    yield stats.Mixture([normal, normal]), stats.norm(3, 0.5)
    yield stats.make_distribution(stats.gamma)(a=3), stats.gamma(3)
    yield stats.Normal(), stats.norm()


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="SciPy before 1.15")
@pytest.mark.parametrize("pickler", [pickle, cloudpickle, None])
def test_a_newer_variable_is_the_same_in_a_copy(pickler):
    for variable, law in newer_variables():
        problem = gp.Problem(gp.BlackBoxModel(np.asarray), {"a": variable, "b": 1}, [0.0, 1])
        other = pickle.loads(pickler.dumps(problem)) if pickler else copy.deepcopy(problem)
        prior, points = other.without_fixed().prior, law.ppf([0.2, 0.9])
        np.testing.assert_allclose(prior.log_density(points[:, None]), law.logpdf(points))
        draws = other.prior.draw(400, np.random.default_rng(0))[:, 0]
        assert cdf_gap(draws, law) < cdf_bound(400, 8)


MEAN, SDS, CORRELATION = np.array([2e11, 0.3]), np.array([1e10, 0.02]), [[1, 0.6], [0.6, 1]]


@pytest.mark.parametrize("family", [stats.multivariate_normal, partial(stats.multivariate_t, df=5)])
def test_a_joint_prior_may_mix_scales(family):
    def problem(correlation):
        law = family(MEAN, correlation * np.outer(SDS, SDS), allow_singular=True)
        return gp.Problem(gp.BlackBoxModel(np.asarray), {("E", "nu"): law}, [0.0, 0])

    steps, prior = np.array([[0, 0], [0, 2], [1, -1]]), problem(CORRELATION).prior
    expected = family([0, 0], CORRELATION).logpdf(steps) - np.log(SDS).sum()
    np.testing.assert_allclose(prior.log_density(MEAN + SDS * steps), expected)
    with pytest.raises(TypeError, match="tied to one another"):
        problem(np.ones((2, 2)))


@pytest.mark.parametrize("method", [None, gp.Method.laplace()])
def test_a_small_parameter_keeps_its_prior_beside_a_large_one(method):
    law = stats.multivariate_normal(MEAN, CORRELATION * np.outer(SDS, SDS), allow_singular=True)
    model = gp.BlackBoxModel(lambda xi: (xi[:, :1] - MEAN[0]) / SDS[0], vectorized=True)
    posterior = gp.sample(gp.Problem(model, {("E", "nu"): law}, [2.0]), 0.5, method=method)
    means, sds = MEAN + SDS * [1, 0.6], SDS * np.sqrt([0.5, 1 - 0.6**2 / 2])
    assert_matches(posterior, list(map(stats.norm, means, sds)))
