"""The study's data sets, their independently computed posteriors, and the distance to those."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from gibbspde import examples
from gibbspde.method import Method
from gibbspde.tools.arrays import Array

LEVELS = np.arange(1, 100) / 100
MATERIALS, NOISE_PERCENTS = ("layered", "inclusion"), (5, 10, 20)
PAPER_CASES = (
    "advection_1d",
    "advection_2d",
    *(f"{material}_{percent:02d}" for material in MATERIALS for percent in NOISE_PERCENTS),
)
# By the rule of `guesses.choose`, which a test applies to the recorded pilots.
CONSTANTS: dict[str, dict[str, Any]] = {
    "layered": {"correlation": 0.9, "moves": 100, "ess_fraction": 0.5},
    "inclusion": {"correlation": 0.95, "moves": 200, "ess_fraction": 0.5},
}


def reference(case: str) -> dict[str, Any]:
    """Data, weight, percentiles and log evidence, from quadrature or importance sampling."""
    path = Path(__file__).with_name("reference") / f"{case}.json"
    if not path.is_file():
        raise ValueError(f"case must be one of {PAPER_CASES}, got {case!r}")
    return json.loads(path.read_text(encoding="utf-8"))


def load(case: str, **options: Any) -> tuple[examples.Example, dict[str, Any]]:
    """The problem on the study's data, with the truth behind them, and its reference."""
    known = reference(case)
    noise = {"noise": known["noise"]} if "noise" in known else {}
    problem = getattr(examples, known["problem"])(data=known["data"], **noise, **options)
    problem.truth = np.array(known["truth"], dtype=float) if "truth" in known else None
    problem.weight = known["weight"]
    return problem, known


def paper_method(case: str, **changes: Any) -> Method:
    """The paper's tolerance for the case, with our values for the constants that it omits."""
    if case == "advection_1d":
        return Method.paper(**{"tolerance": 1e-3} | changes)
    settings = {"relative_tolerance": 0.02 if case == "advection_2d" else 0.05}
    return Method.paper(**settings | CONSTANTS.get(case.split("_")[0], {}) | changes)


def percentiles(samples: Array) -> Array:
    """The percentiles 1 to 99 of samples (m, M), a row for each parameter."""
    return np.quantile(samples, LEVELS, axis=0).T


def distance(samples: Array, known_percentiles: Any) -> float:
    """The largest gap between the samples' marginal CDFs and the percentiles (M, 99)."""
    pairs = zip(np.sort(samples, axis=0).T, known_percentiles, strict=True)
    cdfs = np.array([np.searchsorted(column, row, side="right") for column, row in pairs])
    return float(np.abs(cdfs / len(samples) - LEVELS).max())
