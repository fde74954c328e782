"""From the benchmark's results file to the book's comparisons."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gibbspde.study import figures, report
from gibbspde.tools.errors import Array

Record = dict[str, Any]

TITLES = {"advection_2d": "2D", "layered_10": "Layered, 10 %", "inclusion_10": "Inclusion, 10 %"}
DEFAULT, EMCEE = "Default", "emcee, full model"
ON_PYMOR = "emcee calling pyMOR", "emcee, pyMOR basis, batched", "emcee DE, pyMOR basis, batched"


def column(runs: list[Record], name: str) -> Array:
    return np.array([run[name] for run in runs])


def _columns(runs: list[Record]) -> Record:
    return {name: column(runs, name) for name in runs[0]}


def peers(results: Record) -> dict[str, dict[str, Record]]:
    """For each case and method, the measurements over seeds. Extrapolated ones have no memory."""
    return {
        case: _methods(parts, results["pocomc"][case]) for case, parts in results["peers"].items()
    }


def _methods(parts: Record, pocomc: list[Record]) -> dict[str, Record]:
    greedy, solve = parts["greedy"], np.median(column(parts["default"], "solve"))

    def on_full_model(runs: list[Record]) -> Record:
        calls = column(runs, "calls")
        counts = {"factorizations": calls, "back_solves": calls}
        return counts | {"seconds": calls * solve, "distance": column(runs, "distance")}

    def on_basis(runs: list[Record], online: Array) -> Record:
        counts = {name: greedy[name] for name in ("factorizations", "back_solves")}
        times = {"seconds": greedy["offline"] + online, "online": online}
        return counts | times | {"distance": column(runs, "distance")}

    def batched(runs: list[Record]) -> Record:
        memory = np.maximum(greedy["megabytes"], column(runs, "megabytes"))
        return on_basis(runs, column(runs, "seconds")) | {"megabytes": memory}

    stretch = parts["stretch"]
    return {
        DEFAULT: _columns(parts["default"]),
        ON_PYMOR[2]: batched(parts["differential"]),
        ON_PYMOR[1]: batched(stretch),
        ON_PYMOR[0]: on_basis(stretch, column(stretch, "calls") * greedy["pymor_call"]),
        "Paper's method": _columns(parts["paper"]),
        "pocoMC, full model": on_full_model(pocomc),
        "Our SMC, full model": on_full_model(parts["plain_smc"]),
        EMCEE: on_full_model(stretch),
    }


def times_figure(by_case: dict[str, dict[str, Record]]) -> Figure:
    figure, row = figures.panels(1, len(by_case), 3.4, 8.6, sharex=True, sharey=True)
    for axes, (case, methods) in zip(row, by_case.items(), strict=True):
        for place, (name, method) in enumerate(methods.items()):
            colour = figures.VERMILION if name == DEFAULT else figures.BLUE
            face = colour if "megabytes" in method else "white"
            axes.hlines(place, min(method["seconds"]), max(method["seconds"]), color=colour)
            axes.plot(np.median(method["seconds"]), place, "o", color=colour, mfc=face)
        axes.set(title=TITLES[case], xscale="log", xlabel="seconds")
        axes.set_yticks(range(len(methods)), methods)
        axes.grid(axis="x", color="0.9")
    row[0].invert_yaxis()
    return figure


def targets(results: Record) -> Iterator[list[str]]:
    """Rows of a quantity, its target and its value in each case."""
    by_case = list(peers(results).values())

    def medians(method: str, name: str) -> Array:
        return np.array([np.median(methods[method][name]) for methods in by_case])

    def cells(values: Array, met: Array) -> list[str]:
        texts = map(report.number, values)
        return [text if good else f"**{text}**" for text, good in zip(texts, met, strict=True)]

    ours = medians(DEFAULT, "seconds")
    comparisons = [(EMCEE, "seconds", "", 1000)]
    for method in ON_PYMOR:
        comparisons += [
            (method, "seconds", ", with offline", 20),
            (method, "online", ", online only", 10),
        ]
    for method, name, part, least in comparisons:
        ratios = medians(method, name) / ours
        yield [f"Speed-up over {method}{part}", f"≥ {least}", *cells(ratios, ratios >= least)]
    ratios, solves = ours / medians(DEFAULT, "superlu"), medians(DEFAULT, "factorizations")
    yield [
        "Time, in SuperLU solves",
        "none, ≤ 20, ≤ 60",
        *cells(ratios, ratios <= [np.inf, 20, 60]),
    ]
    yield ["Factorisations", "≤ 8, 8, 14", *cells(solves, solves <= [8, 8, 14])]
