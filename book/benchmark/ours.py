"""Timings of this package alone: ablation, scaling, calibration and workers."""

import multiprocessing
import resource
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from scipy.sparse.linalg import splu

import gibbspde as gp
from gibbspde.models.linear.linalg import MatrixSum, Solver
from gibbspde.study import cases, guesses

Record = dict[str, Any]
LOCAL_CLUSTER = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
SPAWN = multiprocessing.get_context("spawn")
# A ratio of times is one of medians over at least so many seeds.
LEAST_SEEDS = 5


def isolated(function: Callable[..., list[Record]], *arguments: Any) -> list[Record]:
    """Run in a fresh process, and add its peak memory to each record."""
    with ProcessPoolExecutor(1, SPAWN) as pool:
        records = pool.submit(_with_memory, function, *arguments).result()
    numbers = [f"{name} {x:.3g}" for name, x in records[0].items() if isinstance(x, int | float)]
    print(f"  {function.__name__} {arguments[0]}: {', '.join(numbers)}", flush=True)
    return records


def _with_memory(function: Callable[..., list[Record]], *arguments: Any) -> list[Record]:
    records = function(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
    if (status := Path("/proc/self/status")).exists():  # Linux starts ru_maxrss at the parent's
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * unit / 1e6
    return [record | {"megabytes": peak} for record in records]


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def processor_timed(
    function: Callable[..., Any], *arguments: Any, **options: Any
) -> tuple[float, Any]:
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def solve_times(problem: gp.examples.Example) -> Record:
    """Median seconds for one full solve: by the package's solver, and by SciPy's default SuperLU."""
    model = problem.model
    at = model.affine.coefficients(problem.truth[None])[0]
    matrix, load = model.affine.operator.assemble(at.a).matrix.tocsc(), at.b @ model.loads
    return {
        "solve": np.median([timed(model.predict, problem.truth)[0] for _ in range(21)]),
        "superlu": np.median([timed(lambda: splu(matrix).solve(load))[0] for _ in range(9)]),
    }


def measure(problem: gp.Problem, known: Record, seed: int, particles: int, method: Any) -> Record:
    return measure_run(problem, known, seed, particles, method)[0]


def measure_run(
    problem: gp.Problem, known: Record, seed: int, particles: int, method: Any, timer: Any = timed
) -> tuple[Record, gp.Posterior]:
    # Each run pays for its own analysis of the sparsity pattern and of the load cases.
    for analysis in "operator", "independent", "case_by_case":
        vars(problem.model.affine).pop(analysis, None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.TrustWarning)  # counted below
        seconds, posterior = timer(
            gp.sample, problem, known["weight"], particles, seed, method=method, progress=False
        )
    record: Record = {
        "seconds": seconds,
        "factorizations": posterior.cost.factorizations,
        "back_solves": posterior.cost.back_solves,
        "reduced_solves": posterior.cost.surrogate_evaluations,
        "basis": posterior.stages[-1].basis_size,
        "warnings": len(posterior.warnings),
    }
    if "percentiles" in known:
        record["distance"] = cases.distance(posterior.samples, known["percentiles"])
    if "percentiles" in known or "audited" in known:
        record["error"] = gp.audit(problem, posterior, tolerance=1e9).max_weighted_error
    if "log_evidence" in known:
        record["evidence_error"] = posterior.log_evidence - known["log_evidence"]
    return record, posterior


def runs(case: str, seeds: int, method: Any = None, particles: int = 1000) -> list[Record]:
    problem, known = cases.load(case)
    return [
        measure(problem, known, s, particles, method) | solve_times(problem) for s in range(seeds)
    ]


def ablation() -> Record:
    variants = {
        "default": gp.Method(),
        "no compression": gp.Method(compress=False),
        "20 moves a stage": gp.Method(moves=20),
        "the paper's move": gp.Method(**cases.CONSTANTS["inclusion"]),
        "the paper's local bases": gp.Method(
            surrogate="local", relative_tolerance=0.05, max_atoms=2000
        ),
    }
    return {
        name: isolated(runs, "inclusion_10", LEAST_SEEDS, method)
        for name, method in variants.items()
    }


def solve_clock() -> list[float]:
    """A list that from now on gains the seconds of each factorisation and back-solve."""
    spent, factorize = [], MatrixSum.factorize

    def clocked(function: Callable[..., Any], *arguments: Any) -> Any:
        seconds, result = timed(function, *arguments)
        spent.append(seconds)
        return result

    def clocked_factorize(operator: MatrixSum, coefficients: np.ndarray) -> Solver:
        solver = clocked(factorize, operator, coefficients)
        return lambda *arguments: clocked(solver, *arguments)

    MatrixSum.factorize = clocked_factorize
    return spent


def on_mesh(case: str, cells: int) -> list[Record]:
    (problem, known), spent = cases.load(case, cells=cells), solve_clock()
    record = measure(problem, {"weight": known["weight"]}, 0, 1000, None)
    return [record | {"unknowns": problem.model.loads.shape[1], "solve_seconds": sum(spent)}]


def scaling() -> Record:
    meshes = {"layered_10": (45, 140, 285), "inclusion_10": (45, 141, 285)}
    return {
        "unknowns": {
            case: [isolated(on_mesh, case, n)[0] for n in sizes] for case, sizes in meshes.items()
        },
        "particles": {
            case: {n: isolated(runs, case, LEAST_SEEDS, None, n) for n in (1000, 10_000)}
            for case in meshes
        },
    }


def calibration() -> Record:
    """Calibration with its posterior, over one plain run at the same weight."""
    ratios: Record = {}
    for case in "advection_2d", "layered_10", "inclusion_10":
        problem, ratios[case] = cases.load(case)[0], []
        for seed in range(LEAST_SEEDS):
            both, result = timed(gp.calibrate_weight, problem, seed=seed, progress=False)
            plain, posterior = timed(gp.sample, problem, result.weight, seed=seed, progress=False)
            solves = result.cost.factorizations / posterior.cost.factorizations
            ratios[case].append({"time": both / plain, "factorizations": solves})
    return ratios


def readings() -> Record:
    """The settings that the paper omits. Nothing here is timed, so all cores work."""
    materials, tried = cases.PAPER_CASES[2:], list(guesses.readings())
    with ProcessPoolExecutor(mp_context=SPAWN) as pool:
        pilots = dict(zip(materials, pool.map(guesses.pilot, materials), strict=True))
        found: Record = {}
        for (case, setting, level), run in zip(
            tried, pool.map(guesses.measure, *zip(*tried, strict=True)), strict=True
        ):
            found.setdefault(case, {}).setdefault(setting, {})[str(level)] = run
            print(
                f"  {case}, {setting} {level}: distance {np.median(run['distance']):.2f}",
                flush=True,
            )
    return {"pilots": pilots, "readings": found}


def busy_model(xi: np.ndarray) -> np.ndarray:
    """Takes 50 ms of processor time."""
    end = time.thread_time() + 0.05
    while time.thread_time() < end:
        pass
    return xi


def workers() -> list[Record]:
    return [with_two_workers(seed) for seed in range(LEAST_SEEDS)]


def with_two_workers(seed: int) -> Record:
    from distributed import Client

    problem = gp.Problem(gp.BlackBoxModel(busy_model), {"x": stats.norm()}, [0.5])

    def seconds(executor: Any) -> float:
        # The first, small run starts the workers and their imports.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gp.TrustWarning)
            gp.sample(problem, 0, 8, executor=executor, progress=False)
        return timed(gp.sample, problem, 1, 100, seed, executor=executor, progress=False)[0]

    record = {"serial": seconds(None)}
    with ProcessPoolExecutor(2, SPAWN) as pool:
        record["processes"] = seconds(pool)
    with Client(n_workers=2, **LOCAL_CLUSTER) as client:
        record["dask"] = seconds(client)
    with Client(n_workers=0, **LOCAL_CLUSTER) as client:
        # As on a batch queue, the first batch begins on an empty cluster. The wait is not charged.
        def join() -> None:
            client.cluster.scale(2)
            client.wait_for_workers(2)
            joined.append(time.perf_counter())

        joined: list[float] = []
        threading.Timer(1, join).start()
        gp.sample(problem, 1, 100, seed, executor=client, progress=False)
        record["dask_late"] = time.perf_counter() - joined[0]
    return record
