"""One of the paper's experiments: its problem, its runs over seeds, and what they measure."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import gibbspde as gp
from gibbspde.examples import Example
from gibbspde.study import cases, figures, report
from gibbspde.study.hard import MOST_DISTANCE, MOST_EVIDENCE_ERROR
from gibbspde.tools.arguments import whole_number
from gibbspde.tools.arrays import Array

# What the default method must achieve on the study's data with 1000 particles.
MOST_WEIGHTED_ERROR = 0.1
# For the median of the paper's method; 100 perfect draws of nine parameters give 0.12.
MOST_PAPER_DISTANCE = 0.25
MOST_FACTORIZATIONS = {"advection_1d": 8, "advection_2d": 10, "layered": 12, "inclusion": 20}


def set_up(
    name: str,
    data_file: str = "",
    data_seed: int = -1,
    weight: float = 0.0,
    cells: int = 0,
    **noise: float,
) -> tuple[Example, dict[str, Any]]:
    """The problem, and its reference posterior if nothing was changed from the study's."""
    if name not in MOST_FACTORIZATIONS:
        raise ValueError(f"the problem must be one of {list(MOST_FACTORIZATIONS)}, got {name!r}")
    case = f"{name}_{100 * noise['noise']:02g}" if noise else name
    known: dict[str, Any]
    mesh = {"cells": cells} if cells else {}
    if data_file or data_seed >= 0 or case not in cases.PAPER_CASES:
        build = getattr(gp.examples, name)
        problem, known = build(data=data_file or None, seed=max(data_seed, 0), **noise, **mesh), {}
    else:
        problem, known = cases.load(case, **mesh)
    problem.weight = weight or problem.weight
    return problem, {} if weight or cells else known


@dataclass(frozen=True)
class Runs:
    """One method on one problem, seed after seed."""

    posteriors: list[gp.Posterior]
    values: dict[str, Array]  # a row for each seed

    @property
    def first(self) -> gp.Posterior:
        return self.posteriors[0]


def repeat(
    problem: Example,
    known: dict[str, Any],
    particles: int,
    seed: int,
    repeats: int,
    method: gp.Method | None = None,
    made: gp.Posterior | None = None,
) -> Runs:
    """Sample and audit. Warnings and failed audits are counted, for the table to show.

    `made` is the first seed's posterior, if the page has already sampled it. It is not timed.
    """
    posteriors, rows = [], []
    for current in range(seed, seed + whole_number("repeats", repeats, 1)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gp.TrustWarning)
            if made is not None and current == seed:
                posterior, seconds = made, np.nan
            else:
                start = time.perf_counter()
                posterior = gp.sample(problem, problem.weight, particles, current, method=method)
                seconds = time.perf_counter() - start
            audit = gp.audit(problem, posterior, solves=30, seed=current)
        first, last = posterior.stages[0], posterior.stages[-1]
        row = {
            "stages": len(posterior.stages),
            "factorisations": posterior.cost.factorizations,
            "back-solves": posterior.cost.back_solves,
            "first atoms": len(first.atoms),
            "first weight": first.weight,
            "tolerance ratio": last.tolerance / first.tolerance,
            "passes": posterior.cost.surrogate_evaluations
            / (particles * sum(stage.moves for stage in posterior.stages)),
            "acceptance": last.acceptance,
            "seconds": seconds,
            "audit": audit.max_weighted_error,
            "audit bound": audit.share_bound,
            "warned": bool(posterior.warnings),
            "mean": posterior.samples.mean(axis=0),
            "sd": posterior.samples.std(axis=0),
        }
        if known:
            row["distance"] = cases.distance(posterior.samples, known["percentiles"])
            row["evidence error"] = posterior.log_evidence - known["log_evidence"]
        posteriors.append(posterior)
        rows.append(row)
    return Runs(posteriors, {name: np.array([row[name] for row in rows]) for name in rows[0]})


def compare(paper: Runs, default: Runs) -> None:
    """Show the two methods side by side."""
    labels = {
        "stages": "Stages",
        "factorisations": "Factorisations",
        "back-solves": "Back-solves",
        "seconds": "Seconds, while the book was built",
        "distance": "Distance to the reference",
        "evidence error": "Error of the log evidence",
        "audit": "Audit: largest W·∣l − l̄∣ at 30 samples",
        "audit bound": "Audit: fraction of all samples that may err by over 0.1",
    }
    both = paper, default
    sizes = [f"{len(runs.first.samples)} particles, {len(runs.posteriors)} seeds" for runs in both]
    rows = [
        [label, *(report.spread(runs.values[name]) for runs in both)]
        for name, label in labels.items()
        if name in paper.values
    ]
    rows.append(["Runs that warned", *(str(runs.values["warned"].sum()) for runs in both)])
    report.table(["Median (range)", f"Paper's method, {sizes[0]}", f"Default, {sizes[1]}"], rows)
    doubts = [text for runs in both for posterior in runs.posteriors for text in posterior.warnings]
    if doubts:
        report.say(f"The first of these warnings says that {doubts[0]}.")


def moments(runs: Runs) -> dict[str, Any]:
    return {
        f"{moment} of {name}": report.over_seeds(column)
        for moment in ("mean", "sd")
        for name, column in zip(runs.first.names, runs.values[moment].T, strict=True)
    }


def metrics(paper: Runs, default: Runs, known: dict[str, Any]) -> dict[str, Any]:
    # A pass is one evaluation for each particle and reported move; only the re-run adds more.
    guarded = "stages", "factorisations", "passes", "acceptance"
    found = {f"paper: {name}": report.over_seeds(paper.values[name], True) for name in guarded}
    if known:
        median = float(np.median(paper.values["distance"]))
        found["paper: distance"] = report.at_most(median, MOST_PAPER_DISTANCE)
    found |= {f"default: {name}": metric for name, metric in moments(default).items()}
    if known:
        bounds = {
            "distance": MOST_DISTANCE,
            "evidence error": MOST_EVIDENCE_ERROR,
            "audit": MOST_WEIGHTED_ERROR,
            "factorisations": MOST_FACTORIZATIONS[known["problem"]],
        }
        for name, bound in bounds.items():
            found[f"default: worst {name}"] = report.at_most(
                np.abs(default.values[name]).max(), bound
            )
    return found


def record(
    parameters: dict[str, Any], paper: Runs, default: Runs, known: dict[str, Any], **extras: Any
) -> None:
    """Save the first posterior of each method, and the metrics; `extras` join the paper's values."""
    paper.first.save("paper.nc")
    default.first.save("default.nc")
    values = {"paper": paper.values | extras, "default": default.values}
    report.record(parameters, metrics(paper, default, known), **values)


def data_sizes(problem: Example) -> list[float]:
    """What "the magnitude of the data" may mean: RMS, mean, largest entry and Euclidean norm."""
    clean = np.abs(problem.data if problem.truth is None else problem.model.predict(problem.truth))
    return [np.sqrt(np.mean(clean**2)), clean.mean(), clean.max(), np.sqrt(np.sum(clean**2))]


def pilot_steps(problem: Example, seed: int) -> Array:
    """Random-walk steps of 2.38 / √M posterior standard deviations; the paper gives none."""
    pilot = gp.sample(problem, problem.weight, seed=seed)
    return 2.38 / np.sqrt(len(problem.prior)) * pilot.samples.std(axis=0)


def reference_chain(problem: Example, chain_file: str, seed: int) -> Array:
    """The samples of the paper's random-walk reference, from a file or computed now."""
    if chain_file:
        return np.load(chain_file)
    return gp.reference.random_walk(
        problem, problem.weight, pilot_steps(problem, seed), seed
    ).samples


def _distances(runs: Runs, chain: Array) -> list[float]:
    return [cases.distance(p.samples, cases.percentiles(chain)) for p in runs.posteriors]


def show_against_chain(
    problem: Example, paper: Runs, default: Runs, chain: Array, caption: str, figure_in_paper: str
) -> None:
    """The marginal CDFs of both methods over those of the reference chain."""
    samples = {
        "random-walk chain": chain,
        "paper's method": paper.first.samples,
        "default": default.first.samples,
    }
    report.show(
        figures.cdfs(paper.first.names, samples, problem.truth),
        f"{caption} Over {len(paper.posteriors)} seeds, the largest gap between the paper's method "
        f"and the chain is {report.spread(_distances(paper, chain))}.",
        paper=figure_in_paper,
    )


def record_with_chain(
    parameters: dict[str, Any],
    problem: Example,
    paper: Runs,
    default: Runs,
    known: dict[str, Any],
    chain: Array,
) -> None:
    """As `record`, with what the verdict on the advection problems needs."""
    extras = {"distance": _distances(paper, chain), "sizes": data_sizes(problem)}
    record(parameters, paper, default, known, **extras, readings=problem.data.size)
