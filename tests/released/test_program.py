"""A program written against release 1.0.0, with every name, argument and path that it documented."""

from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import gibbspde as gp

pytestmark = pytest.mark.filterwarnings("ignore::gibbspde.TrustWarning")

PATHS = {
    "": "AffineModel BlackBoxModel Method Posterior Problem TrustWarning audit calibrate_weight "
    "examples losses plots read_measurements reference sample select_weight __version__",
    ".losses": "Absolute Huber Quantile Squared",
    ".posterior": "Stage",
    ".surrogates.exact": "Cost",
    ".auditing": "Audit",
    ".calibration": "Calibration",
    ".weights": "Selection",
    ".reference": "Chain ensemble random_walk",
    ".plots": "calibration corner history predictions residuals",
    ".examples": "ROD_FILE Example advection_1d advection_2d blocks inclusion layered rod",
    ".study.cases": "distance load reference",
    ".study.experiment": "repeat set_up",
    ".study.figures": "use_style",
    ".study.report": "at_most estimate parameters_of record say show",
}


def has(value, names):
    return all(hasattr(value, name) for name in names.split())


@pytest.mark.parametrize("path", PATHS)
def test_import_paths(path):
    assert has(import_module(f"gibbspde{path}"), PATHS[path])


def test_a_users_own_problem(tmp_path):
    (tmp_path / "d.csv").write_text("x;T\n" + "".join(f"{x};{2 + x % 3},5\n" for x in range(12)))
    measured = gp.read_measurements(
        path=tmp_path / "d.csv", coordinates="x", value="T", decimal=",", encoding=None, sheet=None
    )
    model = gp.AffineModel(
        matrices=[np.eye(2)], loads=[np.ones(2)], observation=np.ones((12, 2)),
        matrix_coefficients=np.asarray, load_coefficients=None,
    )  # fmt: skip
    np.testing.assert_allclose(model.solve(xi=[2]), 0.5)
    np.testing.assert_allclose(model.sensitivities(xi=[2]), [[-0.25, -0.25]], rtol=1e-5)
    box, losses = gp.BlackBoxModel(function=model.predict), gp.losses
    np.testing.assert_allclose(box.predict(xi=[2]), np.ones(12))
    for loss in losses.Squared(scale=2), losses.Absolute(scale=2), losses.Quantile(level=0.3):
        assert loss(np.ones(3)) > 0
    problem = gp.Problem(
        model=model, prior={"k": stats.uniform(0.1, 2)}, data=measured.values,
        loss=losses.Huber(threshold=1, scale=1), sensors=measured.locations,
    )  # fmt: skip
    assert problem.loss_at(xi=[2]) == pytest.approx(24)
    method = gp.Method(
        surrogate="pooled", tolerance=0.05, relative_tolerance=None, max_atoms=60, snapshot_batch=1,
        compress=True, ess_fraction=0.5, backtracking=None, resampling="systematic",
        correlation=None, moves=None, rerun=False,
    )  # fmt: skip
    with ThreadPoolExecutor(2) as pool:
        shared = {"seed": 1, "particles": 100, "executor": pool, "progress": False}
        posterior = gp.sample(
            problem=problem, weight=2, method=method, checkpoint=tmp_path / "c.nc", **shared
        )
        audit = gp.audit(problem, posterior, solves="all", seed=0, tolerance=0.1, executor=pool)
        calibration = gp.calibrate_weight(problem, level=0.9, **shared)
        selection = gp.select_weight(
            problem, noise_sd=1, noise_mean=0, span=5, averaging=10, points=3, method=None, **shared
        )
    posterior.save(path=tmp_path / "p.nc")
    assert gp.Posterior.load(path=tmp_path / "p.nc").summary() == posterior.summary()
    assert has(posterior, "names samples losses weight log_evidence stages prior_samples cost")
    assert has(posterior, "method seed warnings versions")
    stage = posterior.stages[0]
    assert isinstance(stage, gp.posterior.Stage)
    assert has(stage, "weight ess acceptance moves tolerance basis_size particles losses atoms")
    cost = gp.surrogates.exact.Cost(factorizations=1, back_solves=2, surrogate_evaluations=3)
    assert isinstance(stage.cost + cost, type(cost))
    assert isinstance(audit, gp.auditing.Audit) and audit.passed
    assert has(audit, "weighted_errors tolerance max_weighted_error share_bound cost weights ess")
    assert has(audit, "kl_divergence log_evidence posterior")
    assert isinstance(calibration, gp.calibration.Calibration)
    assert has(calibration, "weight interval level grid coverage residuals residual_sd posterior")
    assert has(calibration, "cost warnings")
    assert isinstance(selection, gp.weights.Selection)
    assert has(selection, "weight optimum gaussian_weight grid objective cost")
    for figure in (
        gp.plots.corner(posterior=posterior, truth=[0.6]),
        gp.plots.predictions(problem, posterior, solves=5),
        gp.plots.residuals(problem, posterior, solves=5),
        gp.plots.history(posterior=posterior),
        gp.plots.calibration(result=calibration),
    ):
        assert figure.axes
        plt.close(figure)


def test_the_examples_and_the_chains():
    shared = {"data": None, "seed": 1, "sensors": None}
    for example in (
        gp.examples.advection_2d(cells=4, truth=[0.1, 0.7, 0.5], noise_sd=0.1, **shared),
        gp.examples.layered(noise=0.1, cells=5, truth=[1, 2, 3, 4, 5], **shared),
        gp.examples.inclusion(noise=0.1, cells=3, truth=None, **shared),
        gp.examples.blocks(k=2, noise=0.1, cells=2, truth=None, **shared),
        gp.examples.rod(data=gp.examples.ROD_FILE, cells=10, sensors=None),
    ):
        assert has(example, "weight noise_sd truth basis field")
    problem = gp.examples.advection_1d(cells=10, truth=[0.2, 0.7], noise_sd=0.2, **shared)
    method = gp.Method.paper(tolerance=None, relative_tolerance=0.05, moves=2)
    assert len(gp.sample(problem, 1, 50, 0, method=method).samples) == 50
    for chain in (
        gp.reference.random_walk(problem, weight=1, step=0.1, seed=0, samples=50, burn_in=5),
        gp.reference.ensemble(problem, 1, 0, walkers=8, lengths=1, max_steps=50, surrogate=True),
    ):
        assert has(
            chain, "samples autocorrelation_time lengths ess acceptance cost surrogate_error"
        )
