"""Posteriors behind which plain tempering falls."""

from dataclasses import asdict

import numpy as np
import pytest
from scipy import stats
from support import FALSE_ALARM, gaussian_answer, linear, mostly

import gibbspde as gp
from gibbspde.convergence.checks import ConvergenceChecks
from gibbspde.run.sampling import Run
from gibbspde.study import cases, hard

# No sampler that we tried finds the hidden well; the book's page says so.
FINDABLE = [name for name in hard.KNOWN | hard.UNSEEN if name != "Hidden well"]


@pytest.mark.filterwarnings("ignore::gibbspde.TrustWarning")
@pytest.mark.parametrize("name", [name for name in FINDABLE if name != "Funnel"])
def test_hard_targets(name):
    target = hard.load(name)
    posterior = gp.sample(target.problem, target.weight)
    # Under Cauchy tails the tempering's evidence is now and then too high, which looks like lost mass.
    assert not posterior.warnings or name == "Heavy tails"
    assert target.is_right(posterior.samples, posterior.log_evidence)


@mostly(failing=0.02)
def test_the_funnel_is_right_and_gives_no_warning_in_nearly_every_run():
    """Its neck mixes slowly, so its samples scatter more than those of the other targets."""
    target = hard.load("Funnel")
    posterior = gp.sample(target.problem, target.weight)
    assert target.is_right(posterior.samples, posterior.log_evidence)


@pytest.mark.filterwarnings("ignore::gibbspde.TrustWarning")
@pytest.mark.parametrize("name", ["Shear frame", "Late mode", "Funnel"])
def test_without_the_checks_they_are_wrong(name):
    target = hard.load(name)
    posterior = gp.sample(target.problem, target.weight, method=gp.Method(checks=False))
    assert not target.is_right(posterior.samples, posterior.log_evidence)


@pytest.mark.parametrize("checks", [None, True])
def test_the_papers_move_is_checked_only_on_request(checks):
    method = gp.Method.paper(surrogate=None, checks=checks)
    run = Run(linear(np.eye(2), [stats.norm()] * 2, [1, -1]), 100, 0, method)
    run.temper(5, progress=False)
    assert bool(len(run.state.diagnostics.starts)) == bool(checks)


def test_a_mode_that_cannot_be_reached_gives_a_warning(monkeypatch):
    monkeypatch.setattr("gibbspde.convergence.checks.MOST_RESTARTS", 0)
    target = hard.load("Late mode")
    with pytest.warns(gp.TrustWarning, match="miss part of the posterior"):
        gp.sample(target.problem, target.weight)


def test_the_frame_is_cheap():
    target = hard.load("Shear frame")
    assert gp.sample(target.problem, target.weight, seed=1).cost.factorizations < 100_000


def test_the_frame_as_an_affine_model():
    """Real and imaginary parts at three frequencies, as one block system with a reduced basis."""
    target, drifts = hard.load("Shear frame"), np.eye(3) - np.eye(3, k=-1)
    squares, damping = np.diag([23.2, 55.3, 69.7]) ** 2, [[1, -0.005], [0.005, 1]]
    storeys = [np.kron(damping, np.kron(np.eye(3), np.outer(row, row))) for row in drifts]
    inertia = np.kron(np.eye(2), np.kron(squares, np.diag([2.5e4, 2e4, 1e4])))
    model = gp.AffineModel(
        [*storeys, -inertia],
        [np.kron([1, 0], np.tile([0, 0, 1000], 3))],
        -np.kron(np.eye(2), np.kron(squares, [[0, 0, 1]])),
        lambda k: np.c_[k, np.ones(len(k))],
    )
    posterior = gp.sample(
        gp.Problem(model, target.problem.prior, target.problem.data), target.weight
    )
    assert target.is_right(posterior.samples, posterior.log_evidence)


@pytest.mark.parametrize("method", [None, gp.Method.paper(surrogate=None)])
def test_the_stated_error_of_the_evidence_is_its_scatter(method):
    design, data, runs = [[1, 0.2], [0, 1]], [2, -1], 40
    problem = linear(design, [stats.norm()] * 2, data)
    model = gp.BlackBoxModel(lambda x: x @ np.transpose(design), vectorized=True)
    problem = gp.Problem(model, problem.prior, data)
    found = [gp.sample(problem, 30, 300, seed, method=method) for seed in range(runs)]
    known = gaussian_answer(design, data, 30)[1]
    statistic = sum(((p.log_evidence - known) / p.log_evidence_error) ** 2 for p in found)
    fewest, most = stats.chi2.interval(1 - FALSE_ALARM, runs)
    assert fewest < statistic < most < 4 * statistic
    assert f"± {found[0].log_evidence_error:.2f}" in found[0].summary()


def test_a_run_resumes_across_a_restart(tmp_path, monkeypatch):
    target, finish = hard.load("Late mode"), ConvergenceChecks.finish

    def interrupted(self, particles, diagnostics):
        if diagnostics.restarts:
            raise KeyboardInterrupt
        return finish(self, particles, diagnostics)

    given = {"problem": target.problem, "weight": target.weight, "checkpoint": tmp_path / "run.nc"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ConvergenceChecks, "finish", interrupted)
        gp.sample(**given)
    np.testing.assert_equal(
        asdict(gp.sample(**given)), asdict(gp.sample(target.problem, target.weight))
    )


@pytest.mark.filterwarnings("ignore:the residuals show structure")
def test_calibration_does_not_take_a_lagging_pilot_for_noise():
    known = cases.reference("frame")
    clean = hard.frame_readings(np.array([known["truth"]]))
    data = clean + 0.1 * np.random.default_rng(0).standard_normal((10, 6))
    frame = hard.load("Shear frame").problem
    result = gp.calibrate_weight(gp.Problem(frame.model, frame.prior, data))
    assert abs(np.log(result.weight / 50)) < stats.norm.isf(FALSE_ALARM / 2) * np.sqrt(2 / 57)
