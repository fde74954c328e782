"""The emulator on a store of calls, and on models that do not repeat themselves."""

import shutil
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import assert_matches, cdf_bound, gaussian_answer, mostly
from surrogates.test_emulator import DATA, EMULATOR, PRIORS, ROUGH, TIMES, counted, decay, lenient

import gibbspde as gp
from gibbspde.study import cases, hard, ordinary

PRIOR = dict(zip("ab", PRIORS, strict=True))
SOURCE = ordinary.SETTINGS["Buried source"]


def stored(function, path, calls=None):
    function = function if calls is None else counted(function, calls)
    return gp.BlackBoxModel(function, vectorized=calls is None, store=path)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    target, path = ordinary.load("Buried source"), tmp_path_factory.mktemp("store") / "calls.sqlite"
    problem = target.problem.replaced(model=stored(SOURCE.model, path))
    return target, path, gp.sample(problem, target.weight, method=EMULATOR).cost.factorizations


@mostly()
def test_a_repeat_pays_for_one_check_at_fresh_points(tmp_path):
    calls, path = [], tmp_path / "calls.sqlite"
    problem = gp.Problem(stored(decay, path, calls), PRIOR, DATA)
    first = gp.calibrate_weight(problem, particles=300, method=EMULATOR)
    paid = set(calls)
    calls.clear()
    again = gp.calibrate_weight(problem, particles=300, method=EMULATOR)
    assert again.cost.factorizations == len(calls) <= 12 < len(paid)
    assert len(set(calls) - paid) >= 7 and again.weight == first.weight


@pytest.mark.parametrize("change", ["prior", "loss", "data"])
@mostly()
def test_another_question_costs_under_half_of_the_first(first_run, change, tmp_path):
    target, path, paid = first_run
    given, weight = target.problem, target.weight
    parts = {"prior": dict(given.prior), "data": given.data, "loss": "squared"}
    if change == "prior":  # the stored calls on one side are now impossible
        parts["prior"]["x1"] = stats.lognorm(0.6)
    elif change == "loss":
        parts["loss"], weight = "absolute", 1 / SOURCE.noise_sd
    else:
        clean = SOURCE.model(np.array([SOURCE.truth]))[0]
        parts["data"] = np.random.default_rng(1).normal(clean, SOURCE.noise_sd)
    model = stored(SOURCE.model, shutil.copy(path, tmp_path))
    found = gp.sample(gp.Problem(model, **parts), weight, seed=1, method=EMULATOR)
    exact = gp.sample(gp.Problem(given.model, **parts), weight)
    assert found.cost.factorizations <= paid / 2
    gap = cases.distance(found.samples, cases.percentiles(exact.samples))
    assert gap < np.sqrt(2) * cdf_bound(1000, 3)


@lenient
def test_thousands_of_calls_are_sifted_and_use_no_budget(tmp_path):
    design, rng = np.array([[1.0, 0.5], [0.2, -1], [1, 1]]), np.random.default_rng(0)

    def readings(x):
        return np.where(x[:, :1] < -2.5, np.nan, x @ design.T)

    model = stored(readings, tmp_path / "calls.sqlite")
    points = np.vstack([rng.normal(0, 100, (4000, 2)), rng.normal(0, 1, (300, 2))])
    points = np.vstack([points, points[-50:], points[-50:] + 1e-13])
    model.add_calls(points, readings(points))
    problem = gp.Problem(model, dict.fromkeys("ab", stats.norm()), np.ones(3))
    posterior = gp.sample(problem, 30, method=gp.Method.emulator(max_calls=16))
    assert_matches(posterior, *gaussian_answer(design, np.ones(3), 30))
    assert not any("emulator" in text for text in posterior.warnings)
    assert posterior.cost.factorizations <= 16 < len(posterior.stages[-1].atoms) < 300


@lenient
@mostly()
def test_a_stored_call_in_a_narrow_mode_is_not_ignored(tmp_path):
    def readings(x):
        return decay(x - [5, 2] * np.exp(-(((x - [8, 3]) / 0.3) ** 4).sum(axis=1, keepdims=True)))

    model = stored(readings, tmp_path / "calls.sqlite")
    problem = gp.Problem(model, PRIOR, DATA)
    blind = gp.sample(problem, 200, 300, method=EMULATOR)
    assert blind["a"].max() < 4 and not blind.warnings
    model.predict(blind.samples.mean(axis=0) + [5, 2])
    found = gp.sample(problem, 200, 300, method=gp.Method.emulator(60))
    assert (found["a"] > 7).mean() > 0.1 or any("miss a mode" in text for text in found.warnings)


@lenient
@mostly()
def test_a_jump_that_one_run_met_does_not_pass_in_the_next(tmp_path):
    grid = np.linspace(2.6, 3.3, 300), np.linspace(0.85, 1.3, 300)
    target = hard._on_grid(hard._problem(ROUGH["large jump"], PRIORS, DATA), 200, *grid)
    model = stored(ROUGH["large jump"], tmp_path / "calls.sqlite")
    on_store = replace(target, problem=target.problem.replaced(model=model))
    for seed in range(3):
        run = hard.attempt_on(on_store, seed, gp.Method.emulator(60))
        assert run["right"] or run["warned"] or seed == 0


@lenient
def test_a_checkpoint_on_a_store_gives_the_samples_of_an_unbroken_run(tmp_path):
    calls, stops = [], []

    class Simulator:
        def __call__(self, x):
            if len(calls) in stops:
                stops.remove(len(calls))
                raise KeyboardInterrupt
            return calls.append(x) or decay(x)

    def run(name, **options):
        problem = gp.Problem(gp.BlackBoxModel(Simulator(), store=tmp_path / name), PRIOR, DATA)
        return gp.sample(problem, 200, 300, method=EMULATOR, **options)

    unbroken = run("unbroken.sqlite")
    stops += [len(calls) + 3, 2 * len(calls) - 1]
    while stops:
        with pytest.raises(KeyboardInterrupt):
            run("calls.sqlite", checkpoint=tmp_path / "run.nc")
    resumed = run("calls.sqlite", checkpoint=tmp_path / "run.nc")
    np.testing.assert_array_equal(resumed.samples, unbroken.samples)


@pytest.mark.parametrize("shared", [True, False])
@mostly()
def test_threads_that_share_an_input_file_are_told_so(tmp_path, shared):
    def simulate(x):
        path = tmp_path / ("input" if shared else x.tobytes().hex())
        (own := tmp_path / f"{x.tobytes().hex()}.new").write_bytes(x.tobytes())
        own.replace(path)
        time.sleep(0.003)
        return decay(np.frombuffer(path.read_bytes()))

    problem = gp.Problem(gp.BlackBoxModel(simulate), PRIOR, DATA)
    with ThreadPoolExecutor(4) as pool, warnings.catch_warnings(action="ignore"):
        method = gp.Method.emulator(snapshot_batch=4)
        posterior = gp.sample(problem, 200, 300, method=method, executor=pool)
    text = " ".join(posterior.warnings)
    assert ("not deterministic" in text and "its own files" in text) if shared else not text
    assert "Narrow the prior" not in text and posterior.cost.factorizations < 250


@lenient
@pytest.mark.parametrize("sd", [1e-5, 0.02])
@mostly()
def test_a_solvers_noise_is_named_only_if_it_matters(sd):
    rng = np.random.default_rng(0)
    problem = hard._problem(lambda x: rng.normal(decay(x), sd, (len(x), len(TIMES))), PRIORS, DATA)
    posterior = gp.sample(problem, 200, 300, method=EMULATOR)
    assert any("not deterministic" in text for text in posterior.warnings) == (sd > 1e-3)
    assert posterior.cost.factorizations < 80  # no more are spent once they are hopeless


@lenient
def test_calls_imported_with_few_digits_are_not_taken_for_chance(tmp_path):
    model = stored(decay, tmp_path / "calls.sqlite")
    points = np.random.default_rng(0).normal([3, 1], 0.1, (300, 2))
    model.add_calls(points, decay(points).round(3))
    problem = gp.Problem(model, PRIOR, DATA, gp.losses.Squared(scale=0.2))
    posterior = gp.sample(problem, 200, 300, method=gp.Method.emulator(40))
    assert not any("not deterministic" in text for text in posterior.warnings)
