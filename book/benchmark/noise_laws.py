"""Coverage with `noise="fitted"`, and its cost, against calibration for independent noise."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
from ours import SPAWN, Record, isolated, timed
from scipy import signal, stats
from scipy.spatial.distance import cdist

import gibbspde as gp
from gibbspde.study import coverage, twins

LAWS = "independent", "AR(1), 0.9", "smooth spatial", "heavy-tailed AR(1)", "units 1 : 1,000,000"
REPLICATES, PARTICLES, FIRST_SEED = 200, 400, 1000
PLACES = np.linspace(0.02, 0.98, 150)


def _autoregressive(innovations: np.ndarray) -> np.ndarray:
    return signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], innovations)[..., 100:]


@cache
def _example(law: str) -> tuple[gp.examples.Example, gp.AffineModel]:
    """The 2D problem for spatial noise, and otherwise the 1D one with 150 sensors."""
    if law == "smooth spatial":
        return (example := gp.examples.advection_2d()), coverage.projected(example)
    model = (example := gp.examples.advection_1d(cells=100, sensors=PLACES, noise_sd=0.05)).model
    units = np.tile([1, 1e6 if law.startswith("units") else 1], 75)[:, None]
    terms = model.matrices, model.loads, units * model.observation.toarray()
    return example, gp.AffineModel(*terms, model.matrix_coefficients)


def problem_under(law: str, seed: int) -> tuple[gp.Problem, np.ndarray]:
    (example, model), rng = _example(law), np.random.default_rng([LAWS.index(law), seed])
    noise, loss, channels = rng.standard_normal(len(example.data)), "squared", None
    if law == "smooth spatial":
        kernel = np.exp(-cdist(*[example.sensors / 0.2] * 2, "sqeuclidean") / 2)
        noise = np.linalg.cholesky(0.99 * kernel + 0.01 * np.eye(len(noise))) @ noise
    elif law == "AR(1), 0.9":
        noise = _autoregressive(rng.standard_normal(250))
    elif law == "heavy-tailed AR(1)":
        noise = _autoregressive(rng.standard_t(3, 250) / np.sqrt(3))
        loss = gp.losses.Huber(1.345 * example.noise_sd)
    elif law != "independent":
        # Alternate sensors: one kind is correlated, and the other independent and twice as noisy.
        noise = np.ravel([_autoregressive(rng.standard_normal(175)), 2e6 * noise[:75]], "F")
        channels = ["small", "large"] * 75
    data = model.predict(example.truth) + example.noise_sd * noise
    described = {"sensors": example.sensors, "channels": channels}
    return gp.Problem(model, example.prior, data, loss, **described), example.truth


def replicate(law: str, seed: int, method: gp.Method | None = None) -> list[list[float]]:
    """Hits, width, solves and whether it warned, with and without the fit."""
    (problem, truth), rows = problem_under(law, seed), []
    for noise in "fitted", "independent":
        with warnings.catch_warnings(action="ignore", category=gp.TrustWarning):
            found = gp.calibrate_weight(
                problem, 0.9, seed, noise=noise, particles=PARTICLES, method=method, progress=False
            )
        low, high = np.quantile(found.posterior.samples, [0.05, 0.95], axis=0, method="weibull")
        hits = (low < truth) & (truth < high)
        rows.append(
            [hits.mean(), stats.gmean(high - low), found.cost.factorizations, bool(found.warnings)]
        )
    return rows


def long_series(name: str, method: gp.Method | None) -> list[Record]:
    """100,000 unevenly spaced readings of a model that costs next to nothing."""
    rng = np.random.default_rng(0)
    kept = np.sort(rng.choice(150_000, 100_000, replace=False))
    times = kept / 150_000
    design = np.c_[np.ones_like(times), np.sin(20 * times), times]
    model = gp.AffineModel([np.eye(3)], list(np.eye(3)), design, load_coefficients=np.asarray)
    data = design @ [1, 2, 3] + _autoregressive(rng.standard_normal(150_100))[kept]
    problem = gp.Problem(model, dict.fromkeys("abc", stats.norm(0, 10)), data, sensors=times)
    seconds, _ = timed(gp.calibrate_weight, problem, noise="fitted", method=method, progress=False)
    return [{"seconds": seconds}]


def lengths() -> Record:
    methods = {"reduced basis": None, "emulator": gp.Method.emulator()}
    return {name: isolated(long_series, name, method)[0] for name, method in methods.items()}


def study() -> Record:
    laws, seeds = {}, range(FIRST_SEED, FIRST_SEED + REPLICATES)
    with ProcessPoolExecutor(mp_context=SPAWN) as pool:
        for law in LAWS:
            runs = np.array(list(pool.map(replicate, [law] * REPLICATES, seeds)))
            hits, widths, solves, warned = runs.T
            emulated = np.array([replicate(law, seed, gp.Method.emulator()) for seed in seeds[:5]])
            laws[law] = {
                "coverage": hits.mean(axis=1).tolist(),
                "standard_error": (hits.std(axis=1, ddof=1) / np.sqrt(REPLICATES)).tolist(),
                "widening": widths[0].mean() / widths[1].mean(),
                "warned": warned[0].mean(),
                "solves": np.median(solves[0] / solves[1]),
                "emulator_calls": np.median(emulated[:, 0, 2] / emulated[:, 1, 2]),
            }
            print(f"  {law}: {laws[law]}", flush=True)
    return {"replicates": REPLICATES, "laws": laws}


def wrong_models() -> Record:
    found = {}
    with ProcessPoolExecutor(mp_context=SPAWN) as pool:
        for name in twins.TWINS:
            found[name] = twins.summarise(list(pool.map(twins.attempt, [name] * 100, range(100))))
            print(f"  {name}: {found[name]}", flush=True)
    return found
