from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
import pytest
from scipy import stats
from support import assert_matches, assert_mostly, cdf_bound, direct, gaussian_answer, mostly

import gibbspde as gp
from gibbspde.run import bar
from gibbspde.study import cases, hard, ordinary

EMULATOR = gp.Method.emulator()
TIMES = np.linspace(0, 2, 25)
DATA = 3 * np.exp(-TIMES) + 0.05 * np.random.default_rng(1).standard_normal(25)
PRIORS = [stats.uniform(0, 10), stats.uniform(0, 4)]
lenient = pytest.mark.filterwarnings("ignore::gibbspde.TrustWarning")


def decay(x):
    return x[..., :1] * np.exp(-x[..., 1:] * TIMES)


def counted(function, calls):
    return lambda x: calls.append(tuple(x)) or function(x)


@pytest.mark.parametrize(("case", "most"), [("advection_2d", 50), ("layered_10", 75)])
def test_the_books_problems_take_few_calls_and_all_are_counted(case, most):
    target = hard.load(case)
    given = target.problem

    def trial(seed):
        model = gp.BlackBoxModel(counted(given.model.predict, calls := []))
        problem = gp.Problem(model, given.prior, given.data, given.loss)
        posterior = gp.sample(problem, target.weight, seed=seed, method=EMULATOR)
        assert posterior.cost.factorizations == len(calls) == len(set(calls))
        if seed == 0:
            assert target.is_right(posterior.samples, posterior.log_evidence)
            assert not target.is_right(posterior.stages[0].particles)
            assert gp.audit(problem, posterior).passed
        return posterior.cost.factorizations <= most

    assert_mostly(trial, failing=0.5, most=16)  # the bound is on the median run


def test_a_closed_form_with_readings_of_very_different_units():
    design, units = np.random.default_rng(0).normal(size=(6, 3)), np.repeat([1e-6, 1e6], 3)
    loss = gp.losses.Squared(scale=units)
    problem = direct([stats.norm()] * 3, units, loss, lambda x: design @ x * units)
    posterior = gp.sample(problem, 30, method=EMULATOR)
    assert_matches(posterior, *gaussian_answer(design, np.ones(6), 30))
    assert gp.audit(problem, posterior, "all").ess > 950


ROUGH = {
    "small jump": lambda x: decay(x) + 0.02 * (x[:, :1] > 3.01),
    "jump in the tail": lambda x: decay(x) + 0.05 * (x[:, :1] > 3.03),
    "large jump": lambda x: decay(x) + 0.2 * (x[:, 1:] > 1.01),
    "kink": lambda x: decay(x) + 2 * np.abs(x[:, 1:] - 1.01),
    "solver noise": lambda x: decay(x) + 2e-3 * np.sin(1e6 * x[:, :1] + 50 * TIMES),
    "failures beside": lambda x: np.where(x[:, 1:] > 1.01, np.nan, decay(x)),
}


@lenient
@pytest.mark.parametrize("name", ROUGH)
@mostly()
def test_a_rough_model_is_right_or_warned_of_as_often_as_the_manual_says(name):
    grid = np.linspace(2.6, 3.3, 300), np.linspace(0.85, 1.3, 300)
    target = hard._on_grid(hard._problem(ROUGH[name], PRIORS, DATA), 200, *grid)

    posterior = gp.sample(target.problem, 200, method=gp.Method.emulator(200))
    doubted = any("emulator" in text for text in posterior.warnings)
    assert doubted or target.is_right(posterior.samples, posterior.log_evidence)
    if name in ("jump in the tail", "large jump"):
        smooth = hard._on_grid(hard._problem(decay, PRIORS, DATA), 200, *grid)
        assert not target.is_right(np.transpose(smooth.percentiles), smooth.log_evidence)


def marked(where):
    return hard._problem(lambda x: np.where(where(x), -1e30, decay(x)), PRIORS, DATA)


@pytest.mark.parametrize(
    "where", [lambda x: x[:, 1:] > 1.5, lambda x: (x[:, :1] > 4) & (TIMES == 0)], ids=["all", "one"]
)
@mostly()
def test_a_marker_among_the_readings_is_named_and_counts_as_a_failure(where):
    grid = np.linspace(2.8, 3.3, 100), np.linspace(0.85, 1.2, 100)
    target = hard._on_grid(marked(where), 200, *grid)
    with pytest.warns(gp.TrustWarning, match="returned -1e.30 among its readings"):
        posterior = gp.sample(target.problem, 200, 300, method=EMULATOR)
    assert cases.distance(posterior.samples, target.percentiles) < cdf_bound(300, 2)


def test_a_marker_in_every_call_is_refused():
    with pytest.raises(ValueError, match="no call of the model succeeded.*-1e.30"):
        gp.sample(marked(lambda x: TIMES == 0), 200, 100, method=gp.Method.emulator(20))


def stepped(size):
    """The decay with its parameters held to a grid, as a shape is held to its pixels."""
    problem = hard._problem(lambda x: decay(np.round(x / size) * size), PRIORS, DATA)
    return hard._on_grid(problem, 200, np.linspace(2.8, 3.3, 500), np.linspace(0.85, 1.2, 500))


def test_roughness_that_does_not_move_the_posterior_ends_the_refinement():
    def trial(seed):
        run = hard.attempt_on(stepped(0.008), seed, EMULATOR)
        return run["right"] and not run["warned"] and run["calls"] <= 110

    assert_mostly(trial, failing=0.15)


@lenient
def test_hard_steps_are_named_and_do_not_use_up_the_budget():
    problem = stepped(0.05).problem

    def trial(seed):
        posterior = gp.sample(problem, 200, 300, seed, method=EMULATOR)
        text = " ".join(posterior.warnings)
        assert "max_calls" not in text and posterior.cost.factorizations < 250
        return "seems to jump" in text

    assert_mostly(trial, failing=0.05)  # a check's few calls may all miss the steps


@mostly()
def test_an_oscillation_takes_under_200_calls_and_raises_no_alarm():
    run = hard.attempt_on(ordinary.load("Predator and prey"), 0, EMULATOR)
    assert run["right"] and not run["warned"] and run["calls"] < 200


@lenient
@mostly()
def test_mirrored_modes_and_distant_failures_are_sampled_right():
    def readings(x):
        return np.where(x[:, 1:] > 3, np.nan, decay(np.c_[x[:, 0] ** 2, x[:, 1]]))

    problem = hard._problem(readings, [stats.uniform(-3, 6), PRIORS[1]], DATA)
    target = hard._on_grid(problem, 200, np.linspace(-2, 2, 3000), np.linspace(0.85, 1.15, 60))
    posterior = gp.sample(problem, 200, method=EMULATOR)
    assert cases.distance(posterior.samples, target.percentiles) < cdf_bound(1000, 2)
    assert not any("emulator" in text for text in posterior.warnings)


@pytest.mark.parametrize("seed", range(100, 104))
@mostly()
def test_a_mirrored_ridge_that_the_particles_left_is_found(seed):
    run = hard.attempt("Two decays", seed, EMULATOR)
    assert run["right"] and run["calls"] < 100


def test_the_budget_is_kept_and_reported():
    calls = []
    problem = direct(PRIORS, DATA, readings=counted(decay, calls))
    with pytest.warns(gp.TrustWarning) as caught:
        gp.sample(problem, 200, method=gp.Method.emulator(max_calls=8))
    assert any("budget of 8 calls at the weight" in str(w.message) for w in caught)
    assert len(calls) <= 8


@lenient
def test_calls_fill_the_workers_and_do_not_depend_on_them(monkeypatch):
    problem, sizes = direct(PRIORS, DATA, readings=decay), []
    method = gp.Method.emulator(snapshot_batch=4)
    alone = gp.sample(problem, 200, 300, method=method)
    spread = gp.tools.workers.Workers._spread
    monkeypatch.setattr(
        "gibbspde.tools.workers.Workers._spread",
        lambda self, task, items, done: sizes.append(len(items)) or spread(self, task, items, done),
    )
    with ThreadPoolExecutor(4) as pool:
        together = gp.sample(problem, 200, 300, method=method, executor=pool)
    np.testing.assert_equal(asdict(together), asdict(alone))
    assert sizes and all(size % 4 == 0 for size in sizes)


class Interrupted:
    """Its fingerprint ignores the calls that it has seen."""

    vectorized = False

    def __init__(self, stops):
        self.stops, self.calls = set(stops), []

    def readings(self, points):
        if len(self.calls) in self.stops:
            self.stops.remove(len(self.calls))
            raise OSError("licence server down")
        self.calls.append(tuple(points[0]))
        return decay(points)

    def cost(self, count):
        return gp.models.Cost(count)

    def fingerprint(self, points):
        return "decay"


@lenient
def test_a_checkpoint_repeats_no_call(tmp_path):
    def run(model, **options):
        problem = gp.Problem(model, dict(zip("ab", PRIORS, strict=True)), DATA)
        return gp.sample(problem, 200, 300, method=EMULATOR, **options)

    unbroken = run(Interrupted([]))
    stops = [3, 9, 13, unbroken.cost.factorizations - 2]
    model = Interrupted(stops)
    for _ in stops:
        with pytest.raises(OSError, match="licence"):
            run(model, checkpoint=tmp_path / "run.nc")
    np.testing.assert_array_equal(
        run(model, checkpoint=tmp_path / "run.nc").samples, unbroken.samples
    )
    assert len(model.calls) == unbroken.cost.factorizations


@mostly()
def test_calibration_agrees_with_that_on_the_model_itself():
    problem = hard._problem(decay, PRIORS, DATA)
    exact, emulated = (gp.calibrate_weight(problem, method=m) for m in (None, EMULATOR))
    assert emulated.weight == pytest.approx(exact.weight, rel=0.03)
    assert emulated.cost.factorizations < 60


def test_a_slow_black_box_is_told_of_the_emulator(monkeypatch):
    clock = []
    monkeypatch.setattr(bar, "time", type("Clock", (), {"monotonic": lambda: 60.0 * len(clock)}))
    problem = direct([stats.norm()], [0.5], readings=counted(np.asarray, clock))
    with pytest.warns(UserWarning, match=r"Method\.emulator\(\)") as caught:
        gp.sample(problem, 1, 100)
    assert len(caught) == 1
