"""More parameters: k × k blocks, and the benchmark of Aristoff and Bangerth."""

import io
import os
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import emcee
import numpy as np
from ours import SPAWN, Record, isolated, measure, timed
from scipy.special import expit, logit

import gibbspde as gp
from gibbspde.run.sampling import Run
from gibbspde.study import cases

SEEDS = {4: 3, 5: 3, 6: 3}
FIRST_RELEASE = "c41760a"
ONE_RUN = """
import sys, time, gibbspde as gp
assert gp.__file__.startswith(sys.argv[2])
problem, start = gp.examples.blocks(int(sys.argv[1])), time.perf_counter()
gp.sample(problem, problem.weight, progress=False)
print(time.perf_counter() - start)
"""
CHAINS, WARM_UP, LEAPS, EFFECTIVE, MOST_STEPS = 12, 50, 20, 1000, 5000


def reference(k: int) -> list[Record]:
    """Hamiltonian Monte Carlo in logit coordinates, until it has 1000 effective draws.

    The full model accepts or rejects each path. A surrogate only steers the paths and gives the mass
    matrix, which decides the chains' speed and not their answer.
    """
    problem, rng = gp.examples.blocks(k), np.random.default_rng(0)
    guide = Run(problem, 300, 99, gp.Method(tolerance=0.3))
    guide.temper(problem.weight, progress=False)
    root, step = np.linalg.cholesky(np.cov(logit((guide.particles.points.T - 0.1) / 9.9))), 0.15

    steering = guide.loss.steering(guide.particles.points, 10 * problem.weight)

    # The beta(1, 3) prior and the Jacobian together are share · (1 − share)³.
    def potential(z: np.ndarray) -> np.ndarray:
        losses = np.array([problem.loss_at(xi) for xi in 0.1 + 9.9 * expit(z)])
        return problem.weight * losses + (np.logaddexp(0, -z) + 3 * np.logaddexp(0, z)).sum(axis=1)

    def slopes(z: np.ndarray) -> np.ndarray:
        share = expit(np.clip(z, -20, 20))
        by_moduli = problem.weight * steering(0.1 + 9.9 * share)
        return (by_moduli * 9.9 * share * (1 - share) + 4 * share - 1) @ root

    z = np.tile(logit((problem.truth - 0.1) / 9.9), (CHAINS, 1))
    value, chain, effective = potential(z), [], 0.0
    while effective < EFFECTIVE and len(chain) < MOST_STEPS:
        momenta, sizes = rng.standard_normal(z.shape), step * rng.uniform(0.5, 1.4, (CHAINS, 1))
        energy, trial, slope = value + (momenta**2).sum(axis=1) / 2, z, slopes(z)
        for _ in range(LEAPS):
            momenta = momenta - sizes / 2 * slope
            slope = slopes(trial := trial + sizes * momenta @ root.T)
            momenta = momenta - sizes / 2 * slope
        new = potential(trial)
        moved = -rng.exponential(size=CHAINS) < energy - new - (momenta**2).sum(axis=1) / 2
        z[moved], value[moved] = trial[moved], new[moved]
        step *= np.exp(0.2 * (moved.mean() - 0.7) * (len(chain) < WARM_UP))
        chain.append(0.1 + 9.9 * expit(z))
        if len(chain) % 50 == 0 and len(kept := np.array(chain[WARM_UP:])) >= 200:
            effective = CHAINS * len(kept) / emcee.autocorr.integrated_time(kept, tol=0).max()
    record = {"ess": effective, "gradients": CHAINS * len(chain) * LEAPS}
    return [record | {"percentiles": cases.percentiles(np.vstack(kept)).tolist()}]


def references() -> Record:
    return {k * k: isolated(reference, k)[0] for k in SEEDS}


def with_blocks(k: int, percentiles: list[list[float]]) -> list[Record]:
    problem = gp.examples.blocks(k)
    known = {"weight": problem.weight, "percentiles": percentiles}
    solve = np.median([timed(problem.model.predict, problem.truth)[0] for _ in range(21)])
    return [measure(problem, known, s, 1000, None) | {"solve": solve} for s in range(SEEDS[k])]


def first_release(k: int) -> float | None:
    """The seconds that release 1.0.0 takes, if the checkout has its history."""
    archive = ["git", "archive", "--format=zip", FIRST_RELEASE, "src"]
    found = subprocess.run(archive, capture_output=True, cwd=Path(__file__).parents[2])
    if found.returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(found.stdout)).extractall(folder)
        environment = os.environ | {"PYTHONPATH": f"{folder}/src"}
        command = [sys.executable, "-c", ONE_RUN, str(k), folder]
        return float(subprocess.check_output(command, env=environment))


def compare(known: Record) -> Record:
    results = {}
    for k in SEEDS:
        runs, before = isolated(with_blocks, k, known[str(k * k)]["percentiles"]), first_release(k)
        results[k * k] = [run | {"first_release": before} for run in runs]
    return results


def _sample_membrane(data: np.ndarray, seed: int) -> gp.Posterior:
    problem = gp.examples.aristoff_bangerth(data)
    return gp.sample(problem, problem.weight, 500, seed, progress=False)


def membrane() -> Record | None:
    """ARISTOFF_BANGERTH names a folder with the benchmark's data, test vectors and published means."""
    if "ARISTOFF_BANGERTH" not in os.environ:
        print("  skipped: set ARISTOFF_BANGERTH to the folder of the benchmark's files")
        return None
    folder = Path(os.environ["ARISTOFF_BANGERTH"])
    problem = gp.examples.aristoff_bangerth(np.loadtxt(folder / "z_hat.txt"))
    published = np.genfromtxt(folder / "posterior_means.csv", delimiter=",", names=True)["mean"]
    solver_errors = [
        problem.model.predict(np.loadtxt(folder / f"input.{k}.txt"))
        - np.loadtxt(folder / f"output.{k}.z.txt")
        for k in (3, 8)
    ]
    seconds, found = timed(_sample_membrane, problem.data, 0)
    means = found.samples.mean(axis=0)
    with ProcessPoolExecutor(2, SPAWN) as pool:  # not timed
        runs = pool.map(_sample_membrane, [problem.data] * 2, (1, 2))
        others = [run.samples.mean(axis=0) for run in runs]
    return {
        "other_seeds": np.median(np.abs(others / published - 1), axis=1).tolist(),
        "seconds": seconds,
        "factorizations": found.cost.factorizations,
        "warnings": list(found.warnings),
        "solver_error": np.abs(solver_errors).max(),
        "data_error": np.abs(gp.examples.aristoff_bangerth().data - problem.data).max(),
        "means": means.tolist(),
        "log_sds": np.log(found.samples).std(axis=0).tolist(),
        "errors": np.sort(np.abs(means / published - 1)).tolist(),
    }
