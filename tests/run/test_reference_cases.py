"""Both methods against the independently computed posteriors."""

import numpy as np
import pytest
from support import cdf_bound, true_weighted_error

import gibbspde as gp
from gibbspde.study import cases
from gibbspde.study.experiment import MOST_FACTORIZATIONS


@pytest.mark.parametrize("case", cases.PAPER_CASES)
def test_default_method(case):
    problem, known = cases.load(case)
    for seed in range(2):
        posterior = gp.sample(problem, known["weight"], seed=seed)
        assert cases.distance(posterior.samples, known["percentiles"]) <= 0.08
        assert abs(posterior.log_evidence - known["log_evidence"]) <= 0.5
        assert posterior.cost.factorizations <= MOST_FACTORIZATIONS[known["problem"]]
        assert true_weighted_error(problem, posterior) <= 0.1


@pytest.mark.parametrize("rerun", [True, False])
@pytest.mark.parametrize(("case", "most"), [("advection_1d", 200), ("advection_2d", 400)])
@pytest.mark.filterwarnings("ignore:the particles mixed poorly")  # its 20 moves can be too few
def test_paper_method(case, most, rerun):
    problem, known = cases.load(case)
    method = cases.paper_method(case, rerun=rerun)
    posterior = gp.sample(problem, known["weight"], 100, method=method)
    assert cases.distance(posterior.samples, known["percentiles"]) <= 0.25
    assert posterior.cost.factorizations == len(posterior.stages[-1].atoms) <= most
    assert posterior.cost.back_solves == posterior.cost.factorizations * (1 + len(problem.prior))
    assert all(stage.moves == 20 and stage.ess > 30 for stage in posterior.stages)


def test_the_loop_runs_with_no_surrogate():
    problem, known = cases.load("advection_1d", cells=200)
    posterior = gp.sample(problem, known["weight"], 500, method=gp.Method(surrogate=None))
    assert cases.distance(posterior.samples, known["percentiles"]) < cdf_bound(500, 2)
    assert posterior.cost.surrogate_evaluations == 0
    assert true_weighted_error(problem, posterior) < 1e-12


def test_rod():
    problem, known = gp.examples.rod(), cases.reference("rod_aluminium")
    np.testing.assert_allclose(problem.data + known["ambient"], known["data"])
    posterior = gp.sample(problem, known["weight"])
    assert cases.distance(posterior.samples, known["percentiles"]) <= 0.08
    assert abs(posterior.log_evidence - known["log_evidence"]) <= 0.5


def test_a_wrong_weight_is_too_far_from_the_reference():
    problem, known = cases.load("advection_1d")
    posterior = gp.sample(problem, known["weight"] / 3)
    assert cases.distance(posterior.samples, known["percentiles"]) > 0.08
