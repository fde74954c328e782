import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import assert_matches, gaussian_answer

import gibbspde as gp

DESIGN, DATA = np.array([[1.0], [2.0], [-1.0]]), [1.0, 1.5, -0.5]
PRIOR = {"x": stats.norm()}
EMULATOR = gp.Method.emulator()


class Simulator:
    """Counts its calls. Its fingerprint is blind to its state, as to an input file."""

    def __init__(self, function=lambda x: DESIGN @ x[:1]):
        self.function, self.calls = function, []

    def __call__(self, x):
        self.calls.append(tuple(x))
        return self.function(x)

    def __reduce__(self):
        return str, ()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.sqlite"


def problem(function, path, data=DATA, prior=PRIOR, **options):
    return gp.Problem(gp.BlackBoxModel(function, store=path, **options), prior, data)


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        return database.execute(statement).fetchall()


def filled(path, count=5):
    model = gp.BlackBoxModel(Simulator(), vectorized=False, store=path)
    model.readings(np.arange(1.0, count + 1)[:, None])
    return model


@pytest.mark.parametrize("threads", [0, 3])
def test_a_repeat_pays_only_for_its_checks_and_says_so(path, threads):
    simulator, plain = Simulator(), gp.sample(problem(Simulator(), None), 0.1, 30)
    with ThreadPoolExecutor(threads or 1) as pool:
        first = gp.sample(problem(simulator, path), 0.1, 30, executor=pool if threads else None)
        assert first.cost.factorizations == len(simulator.calls) == len(set(simulator.calls))
        simulator.calls.clear()
        again = gp.sample(problem(simulator, path), 0.1, 30, executor=pool if threads else None)
    assert 0 < again.cost.factorizations == len(simulator.calls) <= 4
    np.testing.assert_array_equal(first.samples, plain.samples)
    np.testing.assert_array_equal(again.samples, plain.samples)


def test_a_repeat_still_asks_the_model_whether_it_is_deterministic(path):
    simulator, rng = Simulator(), np.random.default_rng(0)
    gp.sample(problem(simulator, path), 0.1, 30)
    simulator.function = lambda x: DESIGN @ x + rng.normal(0, 9, 3)
    with pytest.warns(gp.TrustWarning, match="not deterministic"):
        gp.sample(problem(simulator, path), 0.1, 30)


def test_everything_that_calls_the_model_uses_the_store(path):
    simulator = Simulator()
    given = problem(simulator, path)
    posterior = gp.sample(given, 2, 40, method=EMULATOR)
    uses = [
        lambda: given.model.predict([0.1]),
        lambda: given.loss_at([0.2]),
        lambda: gp.audit(given, posterior, 3),
        lambda: gp.plots.residuals(given, posterior),
        lambda: gp.reference.random_walk(given, 2, 0.3, samples=5, burn_in=0),
    ]
    for use in uses:
        before = len(simulator.calls)
        use()
        paid = len(simulator.calls)
        use()
        assert before < paid == len(simulator.calls) == len(given.model.calls.points)
    assert gp.audit(given, posterior, 3).cost.factorizations == 0


def test_the_store_keeps_whole_points_whole_tables_and_outcomes(path):
    def table(x):
        rows = np.arange(6.0).reshape(3, 2) * x[0] + x[1]
        return np.nan if x[0] < 0 else np.where(rows > 20, np.nan, rows)

    model = gp.BlackBoxModel(table, store=path)
    points = np.array([[1.0, 0], [-1, 0], [5, 0], [2, 7]])
    model.readings(points)
    np.testing.assert_array_equal(model.calls.points, points)
    assert model.calls.outcomes.tolist() == ["ok", "failed", "incomplete", "ok"]
    np.testing.assert_array_equal(model.calls.readings[3], table(points[3]))

    data = np.array([[0, 1], [2, 3], [4, np.nan]])  # the last reading is yet to come
    with pytest.warns(gp.TrustWarning, match="left out 1"):
        given = gp.Problem(model, {"a": stats.norm(), "b": 0.0}, data)
    found, readings = gp.sampling.Run(given, 10, 0).loss.stored_calls()
    np.testing.assert_array_equal(found, [[1], [-1], [5]])
    np.testing.assert_array_equal(readings, np.outer([1, np.nan, 5], np.arange(5)))


@pytest.mark.parametrize(
    "changed",
    [lambda x: DESIGN @ x * (1 + 1e-6), lambda x: np.nan, lambda x: np.append(DESIGN @ x, 0)],
)
def test_a_changed_simulator_is_refused_though_its_fingerprint_is_not(path, changed):
    model = filled(path)
    content, model.function.function = path.read_bytes(), changed
    with pytest.raises(ValueError, match="belongs to another model"):
        gp.sample(gp.Problem(model, PRIOR, DATA), 2, method=EMULATOR)
    with pytest.raises(ValueError, match="belongs to another model"):
        gp.BlackBoxModel(model.function, store=path).predict([9.0])
    assert path.read_bytes() == content


def test_new_code_is_known_by_its_answers(path):
    filled(path)
    with pytest.raises(ValueError, match=r"at the parameter \[5.0\] the readings differ by 10"):
        gp.BlackBoxModel(lambda x: DESIGN @ x * (1 + (x > 4)), store=path).predict([1.0])
    with pytest.raises(ValueError, match="1 parameters, not 2"):
        gp.BlackBoxModel(lambda x: DESIGN @ x[:1], store=path).predict([1.0, 2.0])
    rng = np.random.default_rng(0)
    noisy = gp.BlackBoxModel(lambda x: DESIGN @ x + rng.normal(0, 1e-7, 3), store=path)
    np.testing.assert_array_equal(noisy.predict([2.0]), [2, 4, -2])


def test_two_simulators_that_start_together_do_not_mix(path):
    other = gp.BlackBoxModel(lambda x: 2 * x, store=path)
    model = gp.BlackBoxModel(lambda x: other.predict([2.0]) * 0 + x, store=path)
    with pytest.raises(ValueError, match="belongs to another model") as refusal:
        model.predict([1.0])
    assert other.calls.readings.tolist() == [[4.0]]
    spare = re.search(r"\S+" + re.escape(path.name), refusal.value.__notes__[-1])[0]
    assert gp.BlackBoxModel(np.asarray, store=spare).calls.readings.tolist() == [[1.0]]


def test_failures_are_kept_unless_they_do_not_recur(path):
    simulator = Simulator(lambda x: np.nan if x[0] > 1 else x)
    gp.BlackBoxModel(simulator, store=path).readings(np.array([[1.0], [2], [3]]))
    model = gp.BlackBoxModel(simulator, store=path)
    assert (
        np.isnan(model.readings(np.array([[2.0], [0.5]]))[0]) and simulator.calls.count((2,)) == 1
    )
    simulator.function = lambda x: x  # the licence is back
    model = gp.BlackBoxModel(simulator, store=path)
    assert model.readings(np.array([[2.0], [0.7]])).tolist() == [[2], [0.7]]
    assert set(model.calls.outcomes) == {"ok"}


@pytest.mark.filterwarnings("ignore:at the parameter")
def test_a_call_that_timed_out_is_tried_again_only_under_a_longer_timeout(path, tmp_path):
    def slow(x):
        with (tmp_path / "log").open("a") as log:
            log.write(".")
        time.sleep(0.5)
        return x

    for timeout in 0.3, 0.3, 0.1:
        assert np.isnan((model := gp.BlackBoxModel(slow, timeout=timeout, store=path)).predict([1]))
    assert (
        model.calls.outcomes.tolist() == ["timed out"] and len((tmp_path / "log").read_text()) < 2
    )
    model.timeout = 60
    assert model.predict([1]) == 1 and model.calls.outcomes.tolist() == ["ok"]


def test_an_earlier_design_is_imported_and_checked(path, tmp_path):
    points = np.linspace(-2, 2, 7)[:, None]
    simulator, readings = Simulator(), (points @ DESIGN.T).round(4)
    model = gp.BlackBoxModel(simulator, store=path)
    model.add_calls(points, np.where(points < -1.9, np.nan, readings)[:])
    assert not simulator.calls and model.calls.outcomes.tolist() == ["failed"] + 6 * ["ok"]
    np.testing.assert_array_equal(model.predict(points[2]), readings[2])
    for bad, message in [
        ((points, 2 * readings), "other readings"),
        ((points + 9, readings[:, :2]), "pad"),
        ((points[:, 0], readings), r"shape \(n, M\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.add_calls(*bad)
    assert len(model.calls.points) == 7
    model.add_calls([[5.0]], [[5, 10, 5]])
    with pytest.raises(ValueError, match="another model.*added"):
        model.predict([0.3])
    with pytest.raises(ValueError, match="store="):
        gp.BlackBoxModel(simulator).add_calls(points, readings)


def test_foreign_damaged_and_newer_files_are_refused_and_untouched(path):
    def truncate():
        os.truncate(path, path.stat().st_size // 2)

    harms = [
        (lambda: path.write_text("time,value\n" * 50), "not a gibbspde store"),
        (lambda: sql(path, "DROP TABLE about"), "not a gibbspde store"),
        (truncate, "damaged"),
        (lambda: sql(path, "UPDATE about SET version = 2"), "upgrade gibbspde"),
    ]
    for harm, message in harms:
        path.unlink(missing_ok=True)
        filled(path)
        harm()
        content, simulator = path.read_bytes(), Simulator()
        with pytest.raises(ValueError, match=message):
            gp.sample(problem(simulator, path), 2)
        assert path.read_bytes() == content and not simulator.calls


def test_the_sound_calls_of_a_damaged_store_are_saved(path, tmp_path, monkeypatch):
    points = np.arange(1.0, 501)[:, None]
    gp.BlackBoxModel(abs, store=path).add_calls(points, points)
    os.truncate(path, path.stat().st_size - 4096)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(ValueError, match="copied to the new store") as caught:
        gp.BlackBoxModel(abs, store=path).predict([1.0])
    saved = gp.BlackBoxModel(abs, store=str(caught.value).split("new store ")[1]).calls
    assert len(saved.points) > 500 - 4096 / 50  # all but one page
    np.testing.assert_array_equal(saved.readings, saved.points)


def test_a_flipped_bit_costs_one_call_and_gives_no_wrong_answer(path):
    model, good = filled(path), np.array([3.0, 6, -3]).tobytes()
    path.write_bytes(path.read_bytes().replace(good, b"\1" + good[1:]))
    with pytest.warns(gp.TrustWarning, match="damaged"):
        assert model.predict([3.0]).tobytes() == good
    assert len(model.calls.points) == 5


def test_calls_that_a_full_disk_refuses_are_not_lost(path, monkeypatch, tmp_path):
    model, connect = filled(path), sqlite3.connect

    def full(name, *rest, **options):
        database = connect(name, *rest, **options)
        if name == path:
            database.execute("PRAGMA max_page_count = 1")
        return database

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with monkeypatch.context() as patch, pytest.raises(OSError, match="full") as caught:
        patch.setattr(sqlite3, "connect", full)
        model.readings(np.arange(6.0, 999)[:, None])
    (spare,) = tmp_path.glob("*/calls.sqlite")
    assert str(spare) in caught.value.__notes__[-1]
    last = gp.BlackBoxModel(Simulator(), store=spare).calls.points[0]
    paid = list(model.function.calls)
    model.predict(last)
    assert model.function.calls == paid == list(map(tuple, model.calls.points))


def test_a_simulator_that_changes_the_folder_moves_no_file(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    monkeypatch.chdir(tmp_path)
    simulator = Simulator(lambda x: os.chdir(tmp_path / "case") or DESIGN @ x)
    for store, checkpoint in ("calls.sqlite", None), (None, "run.nc"):
        gp.sample(problem(simulator, store), 2, 40, method=EMULATOR, checkpoint=checkpoint)
        assert Path.cwd() == tmp_path and (tmp_path / (store or checkpoint)).exists()
    assert not list((tmp_path / "case").iterdir())


SCRIPT = """
import os, sys
import numpy as np
from scipy import stats
import gibbspde as gp

def readings(xi):
    with open("calls.log", "a") as log:
        log.write(xi[0].hex() + "\\n")
    if len(open("calls.log").readlines()) == int(sys.argv[1]):
        os.kill(os.getpid(), 9)
    return np.exp(-xi[0] * np.linspace(0, 2, 20))

data = np.exp(-np.linspace(0, 2, 20)) + np.random.default_rng(0).normal(0, 0.02, 20)
problem = gp.Problem(gp.BlackBoxModel(readings, store="calls.sqlite"), {"k": stats.expon()}, data)
gp.calibrate_weight(problem, particles=100, method=gp.Method.emulator())
"""


def test_a_killed_calibration_loses_only_the_call_under_way(path):
    def run(stop_at):
        words = [sys.executable, "-c", SCRIPT, str(stop_at)]
        status = subprocess.run(words, cwd=path.parent, timeout=120).returncode
        return status, [float.fromhex(x) for x in path.with_suffix(".log").read_text().split()]

    status, begun = run(stop_at=7)
    assert status == -signal.SIGKILL
    assert gp.BlackBoxModel(abs, store=path).calls.points.ravel().tolist() == begun[:6]
    status, every = run(stop_at=0)
    assert status == 0 and [x for x in every[7:] if x in begun[:6]] == begun[:1]  # the witness


def test_two_runs_share_a_store(path):
    simulators = [Simulator(), Simulator()]

    def run(seed):
        return gp.sample(problem(simulators[seed], path), 2, 300, seed, method=EMULATOR)

    with ThreadPoolExecutor(2) as pool:
        for posterior in pool.map(run, [0, 1]):
            assert_matches(posterior, *gaussian_answer(DESIGN, DATA, 2))
    stored = gp.BlackBoxModel(abs, store=path).calls.points
    assert set(map(tuple, stored)) == {*simulators[0].calls, *simulators[1].calls}


def test_the_work_for_a_call_does_not_grow_with_the_store(tmp_path, monkeypatch):
    connect, steps = sqlite3.connect, []

    def counting(*given, **options):
        database = connect(*given, **options)
        database.set_progress_handler(lambda: steps.append(0), 1)
        return database

    def work(count):
        model = gp.BlackBoxModel(lambda x: x, store=tmp_path / f"{count}.sqlite")
        points = np.arange(1.0, count)[:, None]
        model.add_calls(points, np.where(points < count / 2, np.nan, points))
        model.predict([0.25])
        steps.clear()
        with monkeypatch.context() as patch:
            patch.setattr(sqlite3, "connect", counting)
            model.predict([0.5])
        return len(steps)

    assert 0 < work(3000) <= work(30)
