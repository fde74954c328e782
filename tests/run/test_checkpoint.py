import os
import signal
import subprocess
import sys
import time
from dataclasses import asdict

import numpy as np
import pytest
from scipy import stats
from support import direct, mostly, true_weighted_error

import gibbspde as gp
from gibbspde.models.linear.linalg import MatrixSum

# The model logs each call and, at the call that the environment names, signals its own process.
SCRIPT = """
import os, signal
import numpy as np
from scipy import stats
import gibbspde as gp
from gibbspde.run import checkpoint

# A test run in the background would hand down an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
checkpoint.WRITING_SHARE = float(os.environ["WRITING_SHARE"])

def readings(xi):
    with open("calls.log", "a") as log:
        log.write(".")
    if os.path.getsize("calls.log") == int(os.environ["STOP_AT"]):
        os.kill(os.getpid(), int(os.environ["SIGNAL"]))
    return xi

problem = gp.Problem(gp.BlackBoxModel(readings), {"x0": stats.norm()}, [1.0])
gp.sample(problem, 40, 60, checkpoint="run.nc").save("result.nc")
"""


def run_script(folder, stop_at=0, sent=0, writing_share=0.05):
    settings = {"STOP_AT": stop_at, "SIGNAL": int(sent), "WRITING_SHARE": writing_share}
    environment = os.environ | {name: str(value) for name, value in settings.items()}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, timeout=120)


def test_a_process_killed_again_and_again_gives_the_unbroken_result(tmp_path):
    unbroken = gp.sample(direct([stats.norm()], [1]), 40, 60)
    for stop_at in 5, 200, unbroken.cost.factorizations - 5:
        assert run_script(tmp_path, stop_at, signal.SIGKILL).returncode == -signal.SIGKILL
    assert run_script(tmp_path).returncode == 0
    np.testing.assert_equal(asdict(gp.Posterior.load(tmp_path / "result.nc")), asdict(unbroken))
    assert (tmp_path / "calls.log").stat().st_size < 2 * unbroken.cost.factorizations


# A share above one saves after every call, as happens for a slow model.
@pytest.mark.parametrize(
    ("stop_at", "sent", "share"), [(250, signal.SIGINT, 0.05), (9, signal.SIGKILL, 2)]
)
def test_only_the_interrupted_call_is_repeated(tmp_path, stop_at, sent, share):
    unbroken = gp.sample(direct([stats.norm()], [1]), 40, 60)
    assert run_script(tmp_path, stop_at, sent, share).returncode == -sent
    assert run_script(tmp_path).returncode == 0
    np.testing.assert_array_equal(
        gp.Posterior.load(tmp_path / "result.nc").samples, unbroken.samples
    )
    assert (tmp_path / "calls.log").stat().st_size == unbroken.cost.factorizations + 1


@pytest.mark.parametrize("method", [gp.Method(), gp.Method.paper(relative_tolerance=0.05, moves=5)])
@pytest.mark.filterwarnings("ignore:the particles mixed poorly")
def test_a_surrogate_resumes_with_no_factorisation_repeated(tmp_path, monkeypatch, method):
    example, calls, factorize = gp.examples.layered(cells=10), [], MatrixSum.factorize
    unbroken = gp.sample(example, 50, 100, method=method)
    total = unbroken.cost.factorizations
    stops = {1, total // 2, total - 1}

    def interruptible(self, coefficients):
        if len(calls) in stops:
            stops.remove(len(calls))
            raise KeyboardInterrupt
        calls.append(coefficients)
        return factorize(self, coefficients)

    monkeypatch.setattr(MatrixSum, "factorize", interruptible)
    while stops:
        with pytest.raises(KeyboardInterrupt):
            gp.sample(example, 50, 100, method=method, checkpoint=tmp_path / "run.nc")
    for _ in range(2):
        resumed = gp.sample(example, 50, 100, method=method, checkpoint=tmp_path / "run.nc")
        np.testing.assert_equal(asdict(resumed), asdict(unbroken))
        assert len(calls) == total


def test_a_failed_write_leaves_a_checkpoint_to_resume_from(tmp_path, monkeypatch):
    example, writes = gp.examples.advection_1d(), []

    def fills_up(descriptor):
        writes.append(descriptor)
        if len(writes) > 3:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fills_up)
        gp.sample(example, 16.7, 100, checkpoint=tmp_path / "run.nc")
    resumed = gp.sample(example, 16.7, 100, checkpoint=tmp_path / "run.nc")
    np.testing.assert_array_equal(resumed.samples, gp.sample(example, 16.7, 100).samples)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


def test_another_runs_checkpoint_is_refused_and_untouched(tmp_path):
    base, path = gp.examples.advection_1d(cells=20), tmp_path / "run.nc"
    gp.sample(base, 1, 50, checkpoint=path)
    content = path.read_bytes()

    def problem(**changes):
        return gp.Problem(
            **({"model": base.model, "prior": base.prior, "data": base.data} | changes)
        )

    others = {
        "weight": {"weight": 2},
        "seed": {"seed": 1},
        "particles": {"particles": 60},
        "tolerance": {"method": gp.Method(tolerance=0.01)},
        "data": {"problem": problem(data=base.data + 1e-6)},
        "loss": {"problem": problem(loss="absolute")},
        "prior": {"problem": problem(prior=dict.fromkeys(base.prior, stats.beta(2, 2)))},
        "model": {"problem": problem(model=gp.examples.advection_1d(cells=40).model)},
    }
    for name, change in others.items():
        with pytest.raises(ValueError, match=f"differs in: .*{name}"):
            gp.sample(**({"problem": base, "weight": 1, "particles": 50} | change), checkpoint=path)
    assert path.read_bytes() == content


def test_a_black_box_is_known_by_its_answers(tmp_path):
    def run(readings):
        return gp.sample(
            direct([stats.norm()], [1], readings=readings), 1, 50, checkpoint=tmp_path / "run.nc"
        )

    first = run(lambda xi: 2 * xi)
    with pytest.raises(ValueError, match="differs in: model"):
        run(lambda xi: np.where(xi > 0, 3, 2) * xi)
    np.testing.assert_array_equal(run(lambda xi: xi + xi).samples, first.samples)


def test_the_journal_does_not_answer_a_fresh_call(tmp_path):
    problem = direct([stats.norm()], [1], readings=lambda xi: time.perf_counter_ns())
    loss, point = (
        gp.sampling.Run(problem, 9, 0, checkpoint=tmp_path / "run.nc").loss,
        np.ones((1, 1)),
    )
    assert loss.solve_fully(point) == loss.solve_fully(point) < loss.solve_fully(point, fresh=True)


def test_a_refusal_points_a_black_box_to_the_store(tmp_path):
    problem = direct([stats.norm()], [1])
    gp.sample(problem, 1, 50, checkpoint=tmp_path / "run.nc")
    with pytest.raises(ValueError, match="differs in: weight.*store="):
        gp.sample(problem, 2, 50, checkpoint=tmp_path / "run.nc")


@pytest.mark.parametrize("finished", [True, False])
@mostly()
def test_a_larger_budget_continues_a_checkpoint(tmp_path, finished):
    calls, times = [], np.linspace(0, 2, 8)

    def readings(xi):
        if not finished and len(calls) == 6 and stops:
            raise stops.pop()
        calls.append(tuple(xi))
        return xi[0] * np.exp(-xi[1] * times)

    def run(most, path=tmp_path / "run.nc"):
        return gp.sample(problem, 500, 400, method=gp.Method.emulator(most), checkpoint=path)

    stops = [KeyboardInterrupt]
    problem = direct([stats.uniform(0, 9)] * 2, 3 * np.exp(-times), readings=readings)
    with pytest.warns(gp.TrustWarning) if finished else pytest.raises(KeyboardInterrupt):
        assert "Raise max_calls" in "".join(run(7).warnings)
    paid = set(calls)
    posterior = run(200)
    assert posterior.cost.factorizations == len(calls)
    assert not posterior.warnings and true_weighted_error(problem, posterior, 10) < 0.5
    assert paid <= set(map(tuple, posterior.stages[-1].atoms))
    with pytest.raises(ValueError, match="differs in: max_atoms"):
        run(100)


def test_a_saved_result_is_not_taken_for_a_checkpoint(tmp_path):
    problem = direct([stats.norm()], [1])
    gp.sample(problem, 1, 50).save(tmp_path / "run.nc")
    with pytest.raises(ValueError, match="it is a gibbspde posterior"):
        gp.sample(problem, 1, 50, checkpoint=tmp_path / "run.nc")
