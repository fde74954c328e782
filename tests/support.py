"""Problems with known answers, and thresholds that follow from sampling error."""

import functools
import os
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse, stats

import gibbspde as gp

FALSE_ALARM = 1e-3


def cdf_bound(count, parameters=1):
    """The Dvoretzky–Kiefer–Wolfowitz bound, for SMC samples worth half as many free draws."""
    return np.sqrt(np.log(2 * parameters / FALSE_ALARM) / count)


def evidence_bound(posterior):
    """Each stage adds the variance 1/ESS − 1/m; imperfect mixing may double the sum."""
    count = len(posterior.samples)
    variance = sum(abs(1 / stage.ess - 1 / count) for stage in posterior.stages)
    return stats.norm.isf(FALSE_ALARM / 2) * np.sqrt(2 * variance) + 1e-9


def cdf_gap(samples, distribution):
    return stats.kstest(samples, distribution.cdf).statistic


def assert_matches(posterior, marginals, log_evidence=None):
    bound = cdf_bound(len(posterior.samples), len(marginals))
    for column, marginal in zip(posterior.samples.T, marginals, strict=False):
        assert cdf_gap(column, marginal) < bound, "the samples are off"
    if log_evidence is not None:
        error = abs(posterior.log_evidence - log_evidence)
        assert error < evidence_bound(posterior), "the evidence is off"


def assert_mostly(trial, failing, seeds=1, most=10):
    """That `trial(seed)` fails at no more than the rate `failing`. If one of the first `seeds`
    fails, `most` are tried in all, and the failures must be within the binomial's range."""
    passed = [trial(seed) for seed in range(seeds)]
    if not all(passed):
        passed += [trial(seed) for seed in range(seeds, most)]
        assert most - sum(passed) <= stats.binom.isf(FALSE_ALARM, most, failing), passed


def mostly(failing=0.05):
    """Makes a test one of a rate, for methods that the manual admits can miss, such as the emulator.

    If the test fails or warns, it is repeated with other random numbers, and held to
    `assert_mostly`. Each failure is listed among pytest's warnings.
    """

    def decorate(test):
        @functools.wraps(test)
        def repeated(**given):
            first = int(os.environ.get("GIBBSPDE_SHIFT") or 0)

            def trial(number):
                shift, fresh = first + 1000 * number, {}
                if "tmp_path" in given:
                    fresh["tmp_path"] = Path(tempfile.mkdtemp(dir=given["tmp_path"]))
                with pytest.MonkeyPatch.context() as patch:
                    patch.setenv("GIBBSPDE_SHIFT", str(shift))
                    try:
                        test(**given | fresh)
                    except (AssertionError, gp.TrustWarning, pytest.fail.Exception) as error:
                        warnings.warn(f"under SHIFT={shift}: {error}", ChanceFailure, stacklevel=1)
                        return False
                return True

            assert_mostly(trial, failing, most=8)

        return repeated

    return decorate


class ChanceFailure(UserWarning):
    pass


def direct(priors, data, loss="squared", readings=np.asarray):
    """A black box; by default its readings are the parameters themselves."""
    prior = {f"x{j}": distribution for j, distribution in enumerate(priors)}
    return gp.Problem(gp.BlackBoxModel(readings), prior, data, loss)


def linear(design, priors, data, loss="squared"):
    """readings = design @ parameters, as an AffineModel with the parameters in the load."""
    identity = np.eye(len(priors))
    model = gp.AffineModel([identity], list(identity), design, load_coefficients=np.asarray)
    return gp.Problem(model, {f"x{j}": p for j, p in enumerate(priors)}, data, loss)


def gaussian_answer(design, data, weight):
    """Marginals and log evidence for standard normal priors and the squared loss."""
    design, data = np.asarray(design, float), np.asarray(data, float)
    precision = np.eye(design.shape[1]) + 2 * weight * design.T @ design
    mean = np.linalg.solve(precision, 2 * weight * design.T @ data)
    least = weight * np.sum((data - design @ mean) ** 2) + mean @ mean / 2
    sds = np.sqrt(np.diag(np.linalg.inv(precision)))
    marginals = [stats.norm(*pair) for pair in zip(mean, sds, strict=True)]
    return marginals, -least - np.linalg.slogdet(precision)[1] / 2


def springs(parts, links):
    """Stiffness matrices of consecutive parts of a chain that is held at its first end."""
    size = parts * links
    stretch = sparse.eye_array(size) - sparse.eye_array(size, k=-1)
    return [
        stretch.T @ sparse.diags_array(1.0 * (np.arange(size) // links == q)) @ stretch
        for q in range(parts)
    ]


@contextmanager
def dask_client(**options):
    """Without an address, the scheduler would listen on port 8787 even with no dashboard."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**local, **options, scheduler_kwargs={"dashboard": False}) as cluster:
        cluster.sync(_stop_serving_pages, cluster.scheduler)
        with Client(cluster) as client:
            yield client


async def _stop_serving_pages(scheduler):
    scheduler.http_server.stop()


def true_weighted_error(problem, posterior, count=30):
    rows = np.linspace(0, len(posterior.samples) - 1, count).astype(int)
    exact = np.array([problem.loss_at(xi) for xi in posterior.samples[rows]])
    return posterior.weight * np.abs(exact - posterior.losses[rows]).max()
