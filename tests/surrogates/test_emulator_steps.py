"""Each of the emulator's rules, on a case that is laid out to need it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_mostly

import gibbspde as gp
from gibbspde.run.sampling import Run
from gibbspde.study import hard
from gibbspde.surrogates.exploration import Exploration
from gibbspde.surrogates.gaussian_process import GaussianProcess, Kernel, most_informative

BOX = stats.uniform(-3, 6)


def column(*values):
    return np.array(values, dtype=float).reshape(-1, 1)


def cloud(centre, sd):
    return np.random.default_rng(0).normal(centre, sd, (300, np.size(centre)))


def emulator(readings, priors, data, calls, particles):
    """One that has been to the prior and to the particles, and has made just these calls."""
    run = Run(hard._problem(readings, priors, data), 300, 0, gp.Method.emulator())
    run.loss.update(visited=np.vstack([run.prior_samples, particles[:40]]))
    run.loss.call(calls)
    for _ in range(3):
        run.loss.learn(particles)
    return run.loss


def fitted(function, points, positive=False):
    kernel = Kernel.untuned(np.full(points.shape[1], positive), np.median(points, axis=0))
    process = GaussianProcess(kernel, points, function(points), np.zeros(len(points)))
    return process.tuned(points).tuned(points)


def test_the_likelihoods_gradient_agrees_with_differences():
    points = np.exp(cloud([0, 0], 0.5)[:60])
    process = replace(fitted(np.sin, points, True), remoteness=np.arange(60.0))

    def misfit(x):
        shears = x[4:8].reshape(2, 2) * (1 - np.eye(2))
        kernel = Kernel(process.kernel.positive, np.ones(2), x[:2], x[2:4], shears, x[8:])
        return replace(process, kernel=kernel).misfit(np.sin(points))

    at = np.array([0.1, -0.3, 0.5, -1, 0, 0.4, -0.2, 0, 0.2, -5, -6])
    differences = optimize.approx_fprime(at, lambda x: misfit(x)[0], 1e-6)
    np.testing.assert_allclose(misfit(at)[1], differences, rtol=1e-3, atol=1e-4)


def test_a_trend_goes_on_beyond_the_calls():
    process = fitted(lambda x: x + 0.05 * np.sin(4 * x), column(*np.linspace(-3, 3, 25)))
    assert process.predict(column(300)) == pytest.approx(300, rel=0.05)


def test_a_reciprocal_is_learnt_as_a_power():
    process = fitted(np.reciprocal, column(*np.geomspace(0.3, 10, 6)), positive=True)
    assert process.predict(column(0.1)) == pytest.approx(10, rel=0.01)


def test_a_wave_across_the_axes_is_learnt_but_not_from_a_few_calls():
    def wave(x):
        return np.sin(3 * x.sum(axis=1, keepdims=True))

    points = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    found = fitted(wave, points[:60]).tuned(points).predict(points[60:])
    assert np.std(found - wave(points[60:])) < 0.03
    assert not fitted(wave, points[:30]).kernel.shears.any()


def test_a_reading_that_is_well_known_rules_a_place_out():
    points, place = column(*np.linspace(-1, 1, 9)), column(0.1)
    process = fitted(lambda x: np.c_[np.sin(90 * x), 0.2 * np.cos(70 * x)], points)
    goal, step = process.predict(place)[0], 1.5 * process.sds(place)
    assert process.might_be(place, goal + step * [1, 0], 0)
    assert not process.might_be(place, goal + step * [0, 1], 0)


def test_a_fit_recovers_from_a_kernel_that_took_all_for_noise():
    points, between = column(*np.linspace(-2, 2, 9)), column(0.25, 1.25)
    process = fitted(lambda x: np.sin(2 * x), points)
    stuck = replace(process.kernel, log_rates=np.array([5.0]), log_variances=np.array([-8, 2, 0.0]))
    found = replace(process, kernel=stuck).tuned(points).predict(between)
    np.testing.assert_allclose(found, np.sin(2 * between), atol=0.02)


def test_a_wild_reading_that_is_remote_does_not_spoil_the_fit():
    points, between = column(*np.linspace(-1, 1, 7), 3), column(-0.8, 0.1, 0.8)
    values = np.where(points > 2, 1e6, np.sin(points))
    kernel = fitted(np.sin, points[:-1]).kernel
    process = GaussianProcess(kernel, points, values, remoteness=np.append(np.zeros(7), 1e9))
    np.testing.assert_allclose(process.predict(between), np.sin(between), atol=1e-3)


def test_the_nearest_calls_count_even_if_none_is_among_the_particles():
    found = emulator(np.exp, [BOX], [1], column(-2, -1, 1, 2, 2.9), cloud(0, 1e-3))
    assert (found.state.remoteness == 0).sum() == 3


def test_a_round_ends_once_the_risk_is_explained():
    pairs = np.kron(np.eye(2), np.ones((2, 2)))
    assert most_informative(pairs, np.ones(4), most=4).tolist() == [0, 2]
    assert len(most_informative(pairs, np.ones(4), most=4, multiple=3)) == 3


def test_calls_go_where_the_coming_stage_will_be():
    particles = cloud(0, 1.2).clip(-2.9, 2.9)
    found = emulator(np.sinh, [BOX], [3], column(-1.5, -1, -0.5, 0, 0.5, 1), particles)
    assert found.refine(particles, 0, lambda _: (1000, False))
    assert (found.state.atoms[6:] > 1).all()


def test_one_wild_particle_does_not_attract_the_first_call():
    particles, calls = cloud(0, 0.3), column(-2, -1, 0.9, 1.5)
    particles[0] = 2.9
    found = emulator(np.sin, [BOX], [0], calls, particles)
    errors, losses, covariance = found.errors(particles)
    errors = np.append(1e6, np.full(299, 3.0))
    found.errors = lambda _: (errors, losses, covariance)
    assert abs(found._most_wanted(particles, 1, lambda _: (1, False))[0]) < 1


@pytest.mark.parametrize("batch", [1, 16])
def test_a_stage_gives_up_on_what_it_cannot_learn(batch):
    particles = cloud(0, 1).clip(-2.9, 2.9)
    found = emulator(
        lambda x: np.sin(x * np.arange(30, 60)), [BOX], np.zeros(30), particles[:5], particles
    )
    found.method = replace(found.method, snapshot_batch=batch)
    found.refine(particles, 100, lambda _: (100, False))
    assert len(found.state.atoms) - 5 == max(8, batch)


def test_the_bound_follows_the_calls_among_the_samples():
    particles = cloud(0, 0.3)
    few, many = (emulator(np.sin, [BOX], [0], particles[:n], particles).bound for n in (4, 100))
    assert few < gp.Method.emulator().tolerance < many == 0.5


@pytest.mark.parametrize(("centre", "last"), [(0.3, True), (0.75, False)])
def test_calls_find_the_edge_of_failure_though_the_readings_are_known(centre, last):
    """Halfway between the calls, the edge seems to lie at 0.5: in the tail, or short of them all."""
    particles, calls = cloud(centre, 0.08).clip(0, 0.94), column(-2, -1, 0, 1)
    found = emulator(lambda x: np.where(x > 0.95, np.nan, x), [BOX], [centre], calls, particles)
    assert found.refine(particles, 1, lambda _: (1, last))
    assert np.isfinite(found(particles)).mean() > 0.5 and found.state.atoms[4:].min() > 0.25


@pytest.mark.parametrize("edge", [0.15, 1])
def test_failures_beside_the_samples_are_reported(edge):
    particles, calls = cloud(0, 0.1).clip(max=0.14), column(-1, -0.1, 0.14, edge + 0.01)
    found = emulator(lambda x: np.where(x > edge, np.nan, x), [BOX], [0], calls, particles)
    while found.verify(particles, 50):
        pass
    assert any("right beside" in text for text in found.doubts()) == (edge < 1)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_check_meets_a_jump_in_either_tail(side):
    particles, calls = cloud(0, 0.1), column(-0.1, -0.03, 0.03, 0.1)
    particles = particles[np.argsort(np.abs(particles[:, 0]) > 0.15, kind="stable")]
    particles = np.roll(particles, 100, axis=0)  # no ordinary check falls in a tail
    found = emulator(lambda x: x + (side * x > 0.15), [BOX], [0], calls, particles)
    found.update(searched=True)
    assert found.verify(particles, 50)


def test_a_failed_check_makes_the_next_one_larger():
    particles, sizes = cloud(0, 0.1), []
    found = emulator(lambda x: x + np.sin(1e4 * x), [BOX], [0], particles[:5], particles)
    for _ in range(2):
        before = len(found.state.atoms)
        assert found._fails_a_check(particles, 50)
        sizes.append(len(found.state.atoms) - before)
    assert sizes[1] >= 2 * sizes[0]


@pytest.mark.parametrize(("calls_left", "cleared"), [(2, False), (30, True)])
def test_a_check_that_the_budget_cuts_short_clears_no_doubt(calls_left, cleared):
    particles = cloud(0, 0.1)
    found = emulator(lambda x: x, [BOX], [0], particles[:5], particles)
    found.method = replace(found.method, max_atoms=5 + calls_left)
    found.update(checks=3, measured=9.0, error=60.0)
    assert not found._fails_a_check(particles, 50)
    assert (not list(found.doubts())) == cleared


@pytest.mark.parametrize("undone", [True, False])
def test_a_jump_beside_the_posterior_is_reported_if_the_parameter_can_undo_it(undone):
    def readings(x):
        return x * [1, 0] + (x > 0.2) * np.array([-1, 0] if undone else [0, 1])

    particles = cloud(0, 0.02)
    found = emulator(readings, [BOX], [0, 0], column(-2, -1, -0.03, 0, 0.03), particles)
    Exploration(found, particles, 1250)._surround()
    assert (found.state.atoms > 0.2).any() and found.state.surprised == undone


@pytest.mark.parametrize(
    ("change", "jumps"),
    [
        (lambda x: 1.0 * (x > 0.2), True),
        (lambda x: 4 * np.maximum(x - 0.2, 0), False),
        (lambda x: 30 * np.maximum(x - 0.1, 0) ** 3, False),
        (lambda x: np.maximum(x - 0.1, 0) + 40 * np.maximum(0.15 - abs(x - 0.22), 0), False),
        (lambda x: np.exp(np.minimum(x - 0.4, 0) / 0.006), False),
    ],
    ids=["jump", "kink", "curve", "hill", "steep end"],
)
def test_bisection_tells_a_jump_from_other_surprises(change, jumps):
    particles, calls = cloud(0, 0.02), column(-2, -1, -0.03, 0, 0.03, 0.4)
    found = emulator(lambda x: x - change(x), [BOX], [0], calls, particles)
    assert Exploration(found, particles, 1250)._jumps(calls[:, 0] == 0.4) == jumps
    assert 0 < len(found.state.atoms) - len(calls) <= 7


def test_a_surprising_call_that_fits_best_is_no_jump_and_is_not_made_again():
    particles, calls = cloud(0, 0.02), column(1, 1.5, 2, 3, 0.1)
    found = emulator(lambda x: x + np.tanh(3 * x), [BOX], [0], calls, particles)
    assert not Exploration(found, particles, 1250)._jumps(calls[:, 0] == 0.1)
    later = found.state.atoms[len(calls) :]
    assert len(later) and np.abs(later - 0.1).min() > 0.01


def test_the_ring_of_calls_stays_within_half_the_priors_spread():
    particles, calls = cloud(0, 0.2), column(-2, -1, -0.3, 0, 0.3, 1, 2)
    found = emulator(lambda x: x, [BOX], [0], calls, particles)
    Exploration(found, particles, 1 / (2 * 0.2**2))._surround()
    added = found.state.atoms[len(calls) :, 0]
    assert added.min() < -1 and added.max() > 1
    assert np.abs(added - np.median(particles)).max() < found.problem.prior.spread[0] / 2


def searched(readings, prior, calls):
    particles = cloud(2, 0.003)
    found = emulator(readings, [prior], readings(column(2))[0], calls, particles)
    Exploration(found, particles, 5000).run()
    return found, particles


def test_the_search_descends_to_a_mirrored_mode_and_tells_the_searches():
    found, particles = searched(np.cosh, BOX, column(-2.9, -1, 0, 1, 1.9, 2, 2.1, 2.9))
    assert found.mode_candidates(particles, 5000)[0] == pytest.approx(-2, abs=0.02)


def test_the_search_probes_beyond_calls_that_show_only_a_trend():
    calls = column(1, 1.5, 1.9, 2, 2.1, 3, 4, 5, 6)
    found, particles = searched(np.abs, stats.uniform(-3, 9), calls)
    assert found.mode_candidates(particles, 5000)[0] < -1  # a start in the mirrored basin


def test_a_distant_failure_does_not_rule_out_a_mirrored_mode():
    """The failure at −2.9 is the nearest call to the mode at −2."""

    def readings(x):
        return np.where(x < -2.8, np.nan, x**2)

    found, particles = searched(readings, BOX, column(-2.9, -0.7, 0, 1, 1.9, 2, 2.1, 2.9))
    assert found.mode_candidates(particles, 5000)[0] == pytest.approx(-2, abs=0.05)


def test_no_point_is_called_twice_however_risky_it_seems():
    particles = cloud(0, 0.3)[:6]
    found = emulator(np.sin, [BOX], [0], particles[:4], particles)
    risks = np.array([9, 9, 9, 9, 1, 2.0])
    assert found.choose(particles, np.eye(6), risks, 1).tolist() == particles[5:].tolist()
    assert not len(found.choose(particles[:4], np.eye(4), risks[:4], 1))


def test_a_place_between_two_modes_is_apart_from_the_samples():
    particles = np.vstack([cloud(2, 0.003), cloud(-2, 0.003)])[::2]
    found = emulator(lambda x: x**3 - 4 * x, [BOX], [0], column(-2, -1, 0, 1, 2), particles)
    assert found.mode_candidates(particles, 5000)[0] == 0


def test_a_round_of_few_calls_is_filled_up_for_the_workers():
    particles = cloud(0, 0.1)
    found = emulator(np.sin, [BOX], [0], particles[:5], particles)
    found.method = replace(found.method, snapshot_batch=4)
    wanted = found.affordable(column(1))
    assert wanted[0] == 1 and len(np.unique(np.vstack([wanted, particles[:5]]))) == 4 + 5


def test_the_search_makes_no_call_where_the_prior_forbids():
    particles, calls = cloud(2, 0.003), column(-2.9, -1, 0, 1, 1.9, 2, 2.1, 2.9)
    found = emulator(np.cosh, [stats.norm(2, 0.6)], [np.cosh(2)], calls, particles)
    found.update(visited=np.vstack([[-0.5], found.state.visited]))  # from here it leads to −2
    Exploration(found, particles, 5000).run()
    assert (found.state.atoms[len(calls) :] > -1).all()


def test_a_model_that_varies_too_fast_is_not_taken_to_have_one_mode():
    def readings(x):
        return np.sin(x * np.arange(30, 60))

    found, _ = searched(readings, BOX, column(*np.linspace(-2.9, 2.9, 9), 1.995, 2, 2.005))
    assert any("cannot rule out" in text for text in found.doubts())
    assert found.state.hiding_places > 60  # more than the descents alone could find


def test_a_likelier_call_far_from_the_samples_is_reported():
    particles, calls = cloud(2, 0.003), column(-2, 0, 1.9, 2.001, 2.1)
    found = emulator(np.square, [BOX], [4], calls, particles)
    while found.verify(particles, 5000):
        pass
    assert any("miss a mode: the call at x0 = -2" in text for text in found.doubts())


@pytest.mark.filterwarnings("ignore:the model ignores its parameters")
@pytest.mark.parametrize("weight", [0, 5])
def test_a_model_that_ignores_its_parameters_leaves_the_prior(weight, tmp_path):
    problem = hard._problem(lambda x: np.ones((len(x), 2)), [BOX] * 2, [1, 1])
    posterior = gp.sample(problem, weight, 300, method=gp.Method.emulator())
    assert stats.kstest(posterior.samples[:, 0], BOX.cdf).pvalue > 1e-4
    posterior.save(tmp_path / "posterior.nc")
    assert gp.Posterior.load(tmp_path / "posterior.nc").summary() == posterior.summary()


@pytest.mark.parametrize("edge", [2, 3])
def test_the_losses_are_taken_anew_while_the_edge_of_failure_can_shift(edge):
    particles, calls = cloud(0, 0.1), column(-1, -0.1, 0, 0.1, 1, 2.5)
    found = emulator(lambda x: np.where(x > edge, np.nan, x), [BOX], [0], calls, particles)
    assert found.refine(particles, 1, lambda _: (1, False)) == (edge < 2.5)
    assert len(found.state.atoms) == len(calls)


@pytest.mark.filterwarnings("ignore::gibbspde.TrustWarning")
def test_a_posterior_far_from_the_middle_of_a_wide_prior_is_learnt():
    times, priors = np.linspace(0, 2e3, 25), [stats.loguniform(1e-6, 1e6)] * 2

    def decay(x):
        return x[:, :1] * np.exp(-x[:, 1:] * times) / 1e4

    problem = hard._problem(decay, priors, decay(np.array([[3e4, 1e-3]]))[0])

    def trial(seed):
        posterior = gp.sample(problem, 200, 300, seed, method=gp.Method.emulator(156))
        warned = any("cannot rule out other modes" not in text for text in posterior.warnings)
        errors = gp.audit(problem, posterior).weighted_errors
        assert warned or np.sqrt(np.mean(errors**2)) < 0.5  # which is what its tolerance bounds
        return not warned and posterior.cost.factorizations < 156

    # The model is flat over most of the prior, so some runs take a long way round.
    # The bound is 130 calls, and a fifth more for the search for mirrored modes.
    assert_mostly(trial, failing=0.15, seeds=2)
