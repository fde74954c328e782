"""Each special case of the moves, the search for modes and the checks, on a problem that needs it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import (
    FALSE_ALARM,
    assert_matches,
    assert_mostly,
    cdf_bound,
    cdf_gap,
    direct,
    gaussian_answer,
    linear,
    mostly,
)

import gibbspde as gp
from gibbspde.convergence import checks
from gibbspde.core.mutation import Chains
from gibbspde.core.particles import resample
from gibbspde.modes import search
from gibbspde.modes.mixture import LaplaceMixture
from gibbspde.modes.objective import Objective
from gibbspde.run.sampling import Run
from gibbspde.smc import mixture
from gibbspde.smc.moves import Autocorrelation, slow_moves
from gibbspde.smc.particles import Population
from gibbspde.study import hard


def finished(name, seed=0):
    target = hard.load(name)
    run = Run(target.problem, 1000, seed)
    run.temper(target.weight, progress=False)
    return run


def evaluations(run):
    return run.loss.state.cost.factorizations + run.loss.state.cost.surrogate_evaluations


def searched(name, count):
    """The modes from `count` draws of the prior, and the calls that they took."""
    target = hard.load(name)
    run = Run(target.problem, count, 0)
    objective = Objective(run.loss, run.problem.prior, target.weight)
    return search.find_modes(
        objective, run.problem.prior.to_unbounded(run.particles.points)
    ), evaluations(run)


@pytest.fixture(scope="module")
def banana():
    return finished("Thin banana")


def test_stages_are_hurried_while_a_shortcut_is_likely(banana):
    def most_moves(run):
        return max(stage.moves for stage in run.stages[:-1])

    def slower_without_it(seed):
        target, method = hard.load("Thin banana"), gp.Method(shortcut=False)
        plain = gp.sample(target.problem, target.weight, 500, seed, method=method)
        return most_moves(plain) > slow_moves(2)

    assert most_moves(banana) <= slow_moves(2)
    assert_mostly(slower_without_it, failing=0.3)


def corrected(run, particle_weights, **settings):
    weighted = replace(run.particles, particle_weights=particle_weights)
    weighted = replace(weighted, mixing=replace(weighted.mixing, autocorrelation=0))
    tempering = replace(run.sampler.towards(weighted.weight), **settings)
    copies = resample(weighted, tempering.rng, tempering.resampling)
    return tempering.mutate(copies, weighted, rising=False)


def test_a_mere_correction_of_the_loss_takes_the_fewest_moves(banana):
    particle_weights = np.random.default_rng(0).dirichlet(np.full(1000, 100))
    assert corrected(banana, particle_weights).mixing.moves == 2


def test_one_outlier_that_stays_put_does_not_hold_up_a_stage():
    before, after = np.random.default_rng(0).standard_normal((2, 1000, 2))
    before[0] = after[0] = 1000
    start = Population(before[:, :1], before[:, 1], np.full(1000, 1e-3))
    chains = Chains(start, None, direct([stats.norm()], [0]).prior)
    chains.points, chains.losses = after[:, :1], after[:, 1]
    assert Autocorrelation(chains).now() < 4 / np.sqrt(1000)


def test_one_split_finds_two_lumps_among_six_directions():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((1000, 6))
    points[:500, 0] += 12
    halves = mixture.split(mixture.fit(points, np.ones((1, 1000))), points, rng)
    np.testing.assert_allclose(np.sort(halves.means[:, 0]), [0, 12], atol=4 / np.sqrt(500))


def test_nearly_all_searches_along_a_curved_ridge_end_at_its_top():
    """About one in a hundred gives up on the way."""
    modes = searched("Thin banana", 30)[0]
    at_the_top = modes.hits[modes.log_masses > hard.load("Thin banana").log_evidence - 1].sum()
    assert 30 - at_the_top <= stats.binom.isf(FALSE_ALARM, 30, 0.01)


@mostly()
def test_searches_weigh_a_mode_rightly_under_a_loss_with_kinks():
    """Narrow differences see no curvature on the straight parts of Huber's loss."""
    modes = searched("Resonance", 120)[0]  # few of them end at the highest mode
    assert modes.log_masses[0] == pytest.approx(hard.load("Resonance").log_evidence, abs=0.5)


@pytest.mark.parametrize("earlier", [0, checks.AGREEING])
def test_no_shortcut_leads_to_a_mode_that_few_searches_reached(earlier):
    """All particles are copies of one, in the well that holds a fifth of the mass."""
    target, point = hard.load("Late mode"), [-5, -5, 0.1]
    run = Run(target.problem, 50, 0)
    draws = replace(run.particles, points=np.tile(point, (50, 1)))
    diagnostics = checks.Diagnostics(starts=np.tile(point, (earlier, 1)))
    assert (run.checked.checks.shortcut(draws, diagnostics, target.weight)[1] is None) == (
        not earlier
    )


def test_a_long_run_doubles_before_it_tries_another_shortcut(banana):
    long_run = checks.Diagnostics(moves_made=checks.LONG_RUN)
    diagnostics, start = banana.checked.checks.shortcut(banana.particles, long_run, 0.5)
    due = [
        replace(diagnostics, moves_made=moves_made).shortcut_is_due(banana.particles)
        for moves_made in (2 * checks.LONG_RUN - 1, 2 * checks.LONG_RUN)
    ]
    assert start is None and due == [False, True]


@pytest.mark.parametrize(("name", "again"), [("Funnel", True), ("Frequency", False)])
def test_a_restart_that_found_more_mass_is_repeated_unless_it_is_gaussian(name, again):
    run = finished(name)
    diagnostics = checks.Diagnostics(restarts=1, least_log_evidence=run.particles.log_evidence - 3)
    start = run.checked.check(replace(run.state, diagnostics=diagnostics))[1]
    assert (start is not None) == again


def test_a_restart_that_lost_mass_is_reported(banana):
    diagnostics = checks.Diagnostics(
        restarts=1, least_log_evidence=banana.particles.log_evidence + 1
    )
    state, start = banana.checked.check(replace(banana.state, diagnostics=diagnostics))
    assert start is None and state.diagnostics.unexplored == pytest.approx(1, abs=0.2)


def test_a_correction_that_copies_no_particle_takes_no_move(banana):
    assert corrected(banana, np.full(1000, 1e-3)).mixing.moves == 0


def test_a_change_of_the_loss_that_few_survive_sends_the_particles_back_to_the_prior():
    run = Run(direct([stats.norm()], [0]), 400, 0)
    run.temper(50, progress=False)
    moved = Run(direct([stats.norm()], [1]), 400, 0).sampler.tempering.rerun(run.particles)
    assert cdf_gap(moved.points[:, 0], stats.norm(100 / 101, 101**-0.5)) < cdf_bound(400)


def test_tempering_from_a_laplace_mixture_that_fits_takes_two_moves():
    design = np.random.default_rng(0).normal(size=(30, 12))
    posterior = gp.sample(linear(design, [stats.norm()] * 12, np.zeros(30)), 100)
    assert_matches(posterior, *gaussian_answer(design, np.zeros(30), 100))
    assert [stage.moves for stage in posterior.stages] == [2]


def test_a_laplace_mixtures_slopes_are_those_of_its_density():
    prior, rng = (
        direct([stats.beta(2, 3), stats.lognorm(1)], [0, 0]).prior,
        np.random.default_rng(0),
    )
    start = LaplaceMixture(
        prior,
        search.Modes(
            rng.normal(size=(2, 2)),
            rng.normal(size=(2, 2, 2)),
            np.ones((2, 2)),
            np.zeros(2),
            np.ones(2),
        ),
    )
    points = start.draw(20, rng)
    up, down = ([start.log_density(points + h * unit) for unit in np.eye(2)] for h in (1e-7, -1e-7))
    np.testing.assert_allclose(start.slopes(points).T, np.subtract(up, down) / 2e-7, 1e-3, 1e-4)


def test_only_moves_that_follow_the_gradient_set_out_from_a_narrow_curved_mode(banana):
    found = (
        replace(banana.checked.checks, hamiltonian=hamiltonian).shortcut(
            banana.particles, checks.Diagnostics(), banana.particles.weight
        )[1]
        for hamiltonian in (False, True)
    )
    assert [start is not None for start in found] == [False, True]


@mostly(failing=0.1)  # some runs mix so fast that they try no shortcut
def test_a_shortcut_to_two_modes_needs_no_restart():
    assert finished("Two decays").state.diagnostics.restarts == 1


def test_multinomial_resampling_makes_copies_that_a_correction_has_to_move(banana):
    points = corrected(banana, np.full(1000, 1e-3), resampling="multinomial").points
    assert len(np.unique(points, axis=0)) > 800  # without a move, 1 − 1/e of them are left


def test_a_bridge_that_finds_no_overlap_is_reported(banana, monkeypatch):
    monkeypatch.setattr(checks, "bridge", lambda *_: (np.nan, np.inf))
    state, start = banana.checked.check(replace(banana.state, diagnostics=checks.Diagnostics()))
    assert start is None and state.diagnostics.unexplored > 0


@pytest.mark.parametrize("error", [0, 10])
def test_a_wrong_evidence_is_reported_where_the_particles_are_too_few_to_restart_it(error):
    run = Run(direct([stats.norm()] * 8, np.zeros(8)), 72, 0)
    run.temper(1, progress=False)
    particles = replace(run.particles, log_evidence=run.particles.log_evidence + error)
    state, start = run.checked.check(replace(run.state, particles=particles))
    assert start is None and bool(state.diagnostics.unexplored) == bool(error)
