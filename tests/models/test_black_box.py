import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import requests
import umbridge
from scipy import stats
from support import assert_matches, gaussian_answer

import gibbspde as gp

PRIOR = {"x": stats.norm()}


class NotConverged(Exception):
    pass


def fragile(x):
    if np.any(x < 0):
        raise NotConverged
    return x


@pytest.mark.parametrize("vectorized", [False, True])
def test_listed_exceptions_mean_zero_density_and_others_stop_the_run(vectorized):
    model = gp.BlackBoxModel(fragile, vectorized, failures=(NotConverged,))
    with pytest.warns(gp.TrustWarning, match="failed"):
        posterior = gp.sample(gp.Problem(model, PRIOR, [0.0]), 1.5, 500)
    assert_matches(posterior, [stats.halfnorm(0, 0.5)], np.log(0.25))
    with pytest.raises(NotConverged):
        gp.sample(gp.Problem(gp.BlackBoxModel(fragile, vectorized, OSError), PRIOR, [0.0]), 1.5)


def test_a_vectorized_function_gets_whole_batches():
    sizes = []
    model = gp.BlackBoxModel(lambda x: sizes.append(len(x)) or x, vectorized=True)
    posterior = gp.sample(gp.Problem(model, PRIOR, [1.0]), 5)
    assert_matches(posterior, *gaussian_answer([[1]], [1], 5))
    assert sum(sizes) == posterior.cost.factorizations > 100 * len(sizes)


def alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return bool(state.strip()) and not state.strip().startswith("Z")


def test_a_hanging_call_is_ended_with_its_children_and_counted(tmp_path):
    def readings(x):
        if x[0] > 1.5:
            child = subprocess.Popen(["sleep", "600"])
            for pid in os.getpid(), child.pid:
                (tmp_path / str(pid)).touch()
            child.wait()
        return x

    problem = gp.Problem(gp.BlackBoxModel(readings, timeout=2), {"x": stats.uniform(0, 2)}, [0.3])
    with pytest.warns(gp.TrustWarning, match="ended by its timeout") as caught:
        posterior = gp.sample(problem, 200, 300, method=gp.Method.emulator())
    pids = [path.name for path in tmp_path.iterdir()]
    assert str(caught[0].message).startswith(f"{len(pids) // 2} calls")
    assert pids and not any(map(alive, pids)) and alive(str(os.getpid()))
    assert_matches(posterior, [stats.norm(0.3, 0.05)])


def test_an_error_under_a_timeout_comes_home():
    with pytest.raises(ZeroDivisionError, match="at the parameter"):
        gp.BlackBoxModel(lambda x: 1 // 0, timeout=60).predict([1.0])
    with pytest.warns(UserWarning, match=r"parameter \[1.0\] .* exit status 1"):
        assert np.isnan(gp.BlackBoxModel(lambda x: os._exit(1), timeout=60).predict([1.0]))


@pytest.mark.parametrize("method", [None, gp.Method.emulator()])
@pytest.mark.parametrize("shape", [(2, 3), (3, 1, 2)])
def test_readings_may_have_the_shape_of_the_data(shape, method):
    design, data = np.arange(6.0).reshape(shape), np.linspace(1, 2, 6).reshape(shape)
    problem = gp.Problem(gp.BlackBoxModel(lambda x: x[0] * design), PRIOR, data)
    posterior = gp.sample(problem, 2, 400, method=method)
    assert_matches(posterior, *gaussian_answer(design.reshape(6, 1), data.ravel(), 2))
    (dots,) = [
        n for n in gp.plots.residuals(problem, posterior).axes[0].lines if n.get_label() == "data"
    ]
    expected = data - np.median(posterior.samples) * design
    np.testing.assert_allclose(dots.get_ydata(), expected.ravel(), atol=0.1)


def test_readings_of_another_shape_are_refused():
    problem = gp.Problem(gp.BlackBoxModel(lambda x: np.ones((3, 2))), PRIOR, np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"shape \(3, 2\).*ravel"):
        gp.sample(problem, 1)


SERVER = """
import functools, os, sys, umbridge
from aiohttp import web

class Doubler(umbridge.Model):
    calls = 0
    def get_input_sizes(self, config): return [1]
    def get_output_sizes(self, config): return [2]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        self.calls += 1
        if self.calls == int(sys.argv[2]):
            os._exit(1)
        return [[parameters[0][0], 2 * parameters[0][0]]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1", print=None)
umbridge.serve_models([Doubler("forward")], int(sys.argv[1]))
"""


@pytest.fixture
def serve(monkeypatch):
    """Starts a server on the loopback address, which dies at the given call."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, servers = probe.getsockname()[1], []

    def start(dies_at):
        servers.append(subprocess.Popen([sys.executable, "-c", SERVER, str(port), str(dies_at)]))
        for _ in range(600):
            with suppress(requests.ConnectionError):
                return umbridge.supported_models(url := f"http://127.0.0.1:{port}") and url
            time.sleep(0.1)
        raise TimeoutError

    yield start
    for server in servers:
        server.kill()
        server.wait()


def test_the_manuals_um_bridge_model_outlives_its_server(serve, tmp_path):
    page = (Path(__file__).parents[2] / "book" / "long-runs.md").read_text("utf-8")
    (snippet,) = [part.split("```")[0] for part in page.split("```python") if "HTTPModel" in part]

    def run(url):
        exec(snippet, names := {"gp": gp, "url": url})
        problem = gp.Problem(names["model"], PRIOR, [1.0, 1.5])
        return gp.sample(problem, 5, method=gp.Method.emulator(), checkpoint=tmp_path / "run.nc")

    with pytest.raises(requests.ConnectionError):
        run(serve(dies_at=4))
    assert_matches(run(serve(dies_at=0)), *gaussian_answer([[1], [2]], [1, 1.5], 5))
