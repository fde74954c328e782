import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import psutil
import pytest
from models.waiting import LONG, skip_ahead
from scipy import stats
from support import assert_matches, dask_client

import gibbspde as gp

EMULATOR = gp.Method.emulator()
# Each sleeper leaves its process number in the folder $1. Two leave the group, and one its parent too.
SLEEPER = """sh -c 'touch "$0/$$"; exec sleep 600' "$1" """
HANGS = f"(setsid {SLEEPER} &); timeout 600 {SLEEPER} & {SLEEPER}"
needs_gnu = pytest.mark.skipif(not shutil.which("setsid"), reason="needs setsid and GNU timeout")


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def program(*command, **options):
    return gp.ProgramModel(
        list(command),
        write=lambda folder, xi: np.savetxt(folder / "in", xi),
        read=lambda folder: np.loadtxt(folder / "out"),
        **options,
    )


def problem(model):
    return gp.Problem(model, {"x": stats.uniform(0, 2)}, [0.3])


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def running(folder):
    pids = [int(path.name) for path in folder.iterdir() if path.name.isdigit()]
    found = (process for process in psutil.process_iter(["status"]) if process.pid in pids)
    return [process for process in found if process.info["status"] != psutil.STATUS_ZOMBIE]


@pytest.mark.parametrize("kind", ["alone", "threads", "processes", "dask"])
def test_failures_mean_zero_density_and_the_first_folders_are_kept(kind, temporary, monkeypatch):
    executors = {
        "alone": nullcontext,
        "threads": lambda: ThreadPoolExecutor(3),
        "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
        "dask": lambda: dask_client(n_workers=1, processes=False, threads_per_worker=2),
    }
    script = "grep -q e-0 in && exec cp in out; echo diverged >&2; exit 3"  # fails from 1 on
    model = program("sh", "-c", script, store=temporary.parent / "calls.sqlite")
    monkeypatch.delattr(os, "fork")
    with executors[kind]() as executor, pytest.warns(gp.TrustWarning, match="status 3") as caught:
        method = gp.Method.emulator(snapshot_batch=12)
        posterior = gp.sample(problem(model), 200, 300, method=method, executor=executor)
    assert_matches(posterior, [stats.norm(0.3, 0.05)])
    (kept,) = temporary.glob("gibbspde-*")
    assert str(kept) in str(caught[0].message)
    assert [log.read_text() for log in kept.glob("*/gibbspde.log")] == 3 * ["diverged\n"]
    points, _, outcomes = model.calls
    np.testing.assert_array_equal(outcomes, np.where(points[:, 0] < 1, "ok", "failed"))


def test_a_program_that_deletes_the_log_fails_with_its_output():
    with pytest.warns(UserWarning, match="(?s)status 3.*ends:\ndiverged"):
        assert np.isnan(program("sh", "-c", "rm *.log; echo diverged; exit 3").predict([1.0]))
    with pytest.raises(FileNotFoundError, match="out not found"):
        program("sh", "-c", "rm *.log").predict([1.0])


def test_paths_in_a_command_may_start_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (solver := tmp_path / "solver").write_text('#!/bin/sh\ncp "$1" out; cat "$2" >> out')
    solver.chmod(0o700)
    (tmp_path / "mesh").write_text("7\n")
    assert program("~/solver", "~/mesh", Path("~/mesh")).predict([1.0]).tolist() == [7, 7]
    assert program("ssh", "~", "~/far/away").command == ["ssh", "~", "~/far/away"]


def test_words_reach_the_program_as_they_are(tmp_path, monkeypatch):
    (solver := tmp_path / "my solver").write_text('#!/bin/sh\nprintf %s "$1" | wc -c > out')
    solver.chmod(0o700)
    monkeypatch.chdir(tmp_path)
    assert program("./my solver", "$HOME; *").predict([1.0]) == 8
    with pytest.raises(TypeError, match="list of words"):
        gp.ProgramModel("ccx job", print, print)


@pytest.mark.parametrize("method", [None, EMULATOR])
def test_a_solver_that_never_works_stops_the_run_and_poisons_nothing(method, tmp_path):
    script, log = 'echo >> "$0/log"; test -e "$0/licence" && exec cp in out', tmp_path / "log"
    words = "sh", "-c", f"{script}; echo no licence; kill -SEGV $$", tmp_path

    def run():
        model = program(*words, store=tmp_path / "calls.sqlite")
        return gp.sample(problem(model), 0, 20, method=method, checkpoint=tmp_path / "run.nc")

    with pytest.raises(RuntimeError, match=r"(?s)first 10 points.*signal 11.*ends:\nno licence"):
        run()
    assert len(log.read_text()) == 10
    (tmp_path / "licence").touch()
    assert not run().warnings
    assert set(program("true", store=tmp_path / "calls.sqlite").calls.outcomes) == {"ok"}


def test_a_missing_program_or_output_stops_at_once():
    with pytest.raises(FileNotFoundError, match="cannot start no-such-solver"):
        gp.sample(problem(program("no-such-solver")), 1)
    with pytest.raises(RuntimeError, match="first 10 points.*no number"):
        gp.sample(problem(program("sh", "-c", "echo nan > out")), 1)
    with pytest.raises(FileNotFoundError) as caught:
        gp.sample(problem(program("echo", "*ERROR in the input")), 1)
    assert re.search(r"(?s)kept in .*\*ERROR in the input", "".join(caught.value.__notes__))


@needs_gnu
@pytest.mark.parametrize("kind", ["program", "setsid", "function"])
def test_a_timeout_leaves_nothing_running(kind, tmp_path, monkeypatch):
    skip_ahead(monkeypatch, lambda: len(list(tmp_path.glob("[0-9]*"))) == 3)
    words = ["setsid"] * (kind == "setsid") + ["sh", "-c", HANGS, "sh", tmp_path]
    model = program(*words, timeout=LONG)
    if kind == "function":
        model = gp.BlackBoxModel(lambda x: subprocess.run(words), timeout=LONG)
    children = psutil.Process().children()
    with pytest.warns(UserWarning, match=f"took over {LONG} s"):
        assert np.isnan(model.predict([1.0]))
    assert len(list(tmp_path.glob("[0-9]*"))) == 3 and not running(tmp_path)
    assert set(psutil.Process().children()) <= set(children)


SCRIPT = """
import signal, sys
from concurrent import futures
from scipy import stats
import gibbspde as gp

signal.signal(signal.SIGINT, signal.default_int_handler)
model = gp.ProgramModel(sys.argv[2:], lambda folder, xi: None, print)
with getattr(futures, sys.argv[1])(1) as pool:
    gp.sample(gp.Problem(model, {"x": stats.norm()}, [1.0]), 1, executor=pool)
"""


@needs_gnu
@pytest.mark.parametrize(
    ("pool", "sent"),
    [("ProcessPoolExecutor", signal.SIGINT), ("ThreadPoolExecutor", signal.SIGKILL)],
)
def test_an_interrupted_or_killed_run_leaves_nothing_behind(pool, sent, tmp_path, temporary):
    words = [sys.executable, "-c", SCRIPT, pool, "sh", "-c", HANGS, "sh", tmp_path]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as python:
        try:
            assert eventually(lambda: len(running(tmp_path)) == 3)
            python.send_signal(sent)
            assert python.wait(60) == -sent
        finally:
            python.kill()
    assert eventually(lambda: not running(tmp_path)) and len(list(tmp_path.glob("[0-9]*"))) == 3
    assert eventually(lambda: not list(temporary.glob("gibbspde-*")))


def test_a_call_that_an_interrupt_hid_from_the_run_is_not_made(tmp_path, temporary):
    class Interrupted(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *job):
            future = super().submit(*job)
            self.submitted += 1
            if self.submitted == 2:
                assert eventually(lambda: running(tmp_path))
                raise KeyboardInterrupt
            return future

    model = program("sh", "-c", SLEEPER, "sh", tmp_path, timeout=20)
    with Interrupted(1) as pool, pytest.raises(KeyboardInterrupt):
        gp.sample(problem(model), 1, executor=pool)
    assert len(list(tmp_path.glob("[0-9]*"))) == 1 and not list(temporary.glob("gibbspde-*"))


@pytest.mark.parametrize("kind", ["threads", "dask"])
def test_an_abandoned_batch_ends_its_programs_and_leaves_no_file(kind, tmp_path, temporary):
    def interrupt(*_):
        monkeypatch.undo()
        assert eventually(lambda: running(tmp_path))
        raise KeyboardInterrupt

    threads = {"n_workers": 1, "processes": False, "threads_per_worker": 1}
    executor = ThreadPoolExecutor(1) if kind == "threads" else dask_client(**threads)
    with executor as pool, pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr("concurrent.futures.wait", interrupt)
        monkeypatch.setattr("gibbspde.tools.workers.SECONDS_TO_STOP", 0)
        with pytest.raises(KeyboardInterrupt):
            gp.sample(problem(program("sh", "-c", SLEEPER, "sh", tmp_path)), 1, executor=pool)
        assert eventually(lambda: not running(tmp_path) and not list(temporary.glob("gibbspde-*")))
