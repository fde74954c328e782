"""Models' probabilities, against the closed form of a linear model's evidence."""

import pickle

import numpy as np
import pytest
from scipy import special, stats
from support import FALSE_ALARM, gaussian_answer, linear, mostly

import gibbspde as gp
from gibbspde.study.poisson import aquifer
from gibbspde.tools.arguments import generator

X = np.linspace(-1, 1, 80)
DESIGNS = {"line": np.vander(X, 2), "parabola": np.vander(X, 3)}
# At the calibrations' own false-alarm rate, a right model is said to leave structure.
pytestmark = pytest.mark.filterwarnings("ignore:.*residuals show structure")


def measured(bend, count=80):
    return (0.5 + X + bend * X**2 + 0.02 * np.random.default_rng(0).standard_normal(80))[:count]


def calibrated(data, **options):
    problems = {
        name: linear(design[: len(data)], [stats.norm()] * design.shape[1], data)
        for name, design in DESIGNS.items()
    }
    return {name: gp.calibrate_weight(p, particles=400, **options) for name, p in problems.items()}


@pytest.mark.parametrize(("bend", "true"), [(0, "line"), (0.05, "parabola"), (1, "parabola")])
def test_the_true_model_wins_with_the_evidence_of_the_closed_form(bend, true):
    found = calibrated(data := measured(bend))
    table = gp.compare(found)
    exact = [gaussian_answer(design, data, table.attrs["weight"])[1] for design in DESIGNS.values()]
    bound = 2 * stats.norm.isf(FALSE_ALARM / 4) * table["log_evidence_error"]
    assert (np.abs(table["log_evidence"] - exact) < bound).all() and bound.max() < 1
    assert table["probability"][true] > 0.9 and table["probability"].sum() == pytest.approx(1)
    assert table["error"].max() < 0.05 and not table.attrs["warnings"]
    own = [calibration.posterior.log_evidence for calibration in found.values()]
    assert bend < 1 or own[0] > own[1], "the calibrations' own evidences favour the wrong model"


def test_the_error_shows_how_much_an_uncertain_weight_matters():
    table = gp.compare(calibrated(data := measured(0.03)))

    def probability(factor):
        weight = factor * table.attrs["weight"]
        return special.softmax([gaussian_answer(d, data, weight)[1] for d in DESIGNS.values()])[0]

    # The logarithm of a variance from n Gaussian readings has the sd √(2 / n).
    factors = np.exp(stats.norm.ppf(np.arange(0.5, 40) / 40) * np.sqrt(2 / 80))
    expected = np.std(list(map(probability, factors)))
    assert expected > 0.05 and table["error"]["line"] == pytest.approx(expected, rel=0.4)


@pytest.mark.parametrize("noise", ["independent", "fitted"])
@mostly()
def test_pumping_tests_reuse_their_calls(noise):
    times, calls = np.geomspace(1e-3, 1, 40), []

    def drawdown(xi):
        calls.append(xi)
        u, leak = xi[1] / times, xi[2] if len(xi) > 2 else 0
        return xi[0] * (special.exp1(u) - special.exp1(u + 1 / (leak * times + 1e-9)))

    data = drawdown([1, 2e-3, 5]) + 0.01 * np.random.default_rng(0).standard_normal(40)
    confined = {"size": stats.loguniform(0.2, 5), "delay": stats.loguniform(2e-4, 2e-2)}
    priors = {"confined": confined, "leaky": confined | {"leak": stats.loguniform(0.1, 50)}}
    found = {
        name: gp.calibrate_weight(
            gp.Problem(gp.BlackBoxModel(drawdown), prior, data, sensors=times),
            noise=noise,
            particles=300,
            method=gp.Method.emulator(),
        )
        for name, prior in priors.items()
    }
    before, table = len(calls), gp.compare(found)
    assert table["probability"]["leaky"] > 0.999 and table["solves"]["leaky"] == 0
    assert table["solves"].sum() == len(calls) - before < before / 2


def test_it_says_when_even_the_best_model_is_wrong():
    with pytest.warns(gp.TrustWarning, match="even the most probable model, 'parabola', does not"):
        table = gp.compare(calibrated(measured(1) + 0.3 * X**3))
    assert "parts of the data disagree" in table.attrs["warnings"][0]


def test_fields_are_compared_by_their_priors():
    problem, _, _ = aquifer(8, readings=60, seed=int(generator(0).integers(1000)))
    found = {
        sd: gp.calibrate_weight(
            gp.Problem(
                problem.model, {"log_k": gp.Field(problem.model.basis, 0.3, sd)}, problem.data
            ),
            particles=50,
            method=gp.Method.laplace(),
        )
        for sd in (0.05, 0.8)
    }
    assert gp.compare(found)["probability"][0.8] > 0.99


def test_a_calibrated_summary_shows_no_evidence(tmp_path):
    problem = linear(DESIGNS["line"], [stats.norm()] * 2, measured(0))
    found = gp.calibrate_weight(problem, particles=100)
    found.posterior.save(tmp_path / "run.nc")
    for posterior in found.posterior, gp.Posterior.load(tmp_path / "run.nc"):
        assert "evidence" not in posterior.summary() and np.isfinite(posterior.log_evidence)
    assert "evidence" not in repr(gp.audit(problem, found.posterior, "all"))
    assert "evidence" in gp.sample(problem, found.weight, 100).summary()
    assert pickle.loads(pickle.dumps(found)).weight == found.weight


def test_other_data_and_other_things_are_refused():
    line = calibrated(measured(0))["line"]
    for data in measured(0.001), measured(0, count=79):
        with pytest.raises(ValueError, match="'a' and 'b' were calibrated on different data"):
            gp.compare({"a": line, "b": calibrated(data)["line"]})
    with pytest.raises(TypeError, match="'b' is a Posterior"):
        gp.compare({"a": line, "b": line.posterior})
    with pytest.raises(TypeError, match="at least two"):
        gp.compare([line, line])
