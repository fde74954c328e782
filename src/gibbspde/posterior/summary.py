"""A posterior's printed summary, as text and as HTML."""

import html
from typing import TYPE_CHECKING

import numpy as np

from gibbspde.tools.arrays import Array

if TYPE_CHECKING:
    from gibbspde.posterior.result import Posterior

# Of the width of seven windows of samples. A narrower valley in their midst may be chance.
WIDE_VALLEY = 0.35


class Summary(str):
    """Text that also shows as text, not as a quoted string, at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def as_text(posterior: "Posterior") -> Summary:
    heading, rows, notes = _report(posterior)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return Summary("\n".join([heading, *table, *notes]))


def as_html(posterior: "Posterior") -> str:
    def tags(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    heading, rows, notes = _report(posterior)
    body = "".join(f"<tr>{tags('td', row)}</tr>" for row in rows[1:])
    table = f"<thead><tr>{tags('th', sum(rows[:1], []))}</tr></thead><tbody>{body}</tbody>"
    return f"<div>{tags('p', [heading])}<table>{table}</table>{tags('p', notes)}</div>"


def _report(posterior: "Posterior") -> tuple[str, list[list[str]], list[str]]:
    rows, notes = [["parameter", "mean", "sd", "5 %", "median", "95 %"]], []
    drawn = posterior.by_name(posterior.prior_samples)
    for name, column in posterior.by_name(posterior.samples).items():
        if name in posterior.fields:
            notes.append(_of_a_field(name, column, drawn[name]))
            continue
        fixed = [f"{column[0]:g}", "fixed", "", "", ""]
        rows.append([name, *(fixed if np.ptp(drawn[name]) == 0 else _statistics(column))])
        if len(modes := separate_modes(column)) > 1:
            notes.append(
                f"{name} has {len(modes)} separate modes, which its mean and sd do not describe."
            )
            for mode in modes:
                rows.append([f"{len(mode) / len(column):.0%} in mode", *_statistics(mode)])
    notes += [*_method_and_cost(posterior), *(f"Warning: {text}" for text in posterior.warnings)]
    return _heading(posterior), rows if rows[1:] else [], notes


def _heading(posterior: "Posterior") -> str:
    parts = [f"Gibbs posterior at W = {posterior.weight:.4g}: {len(posterior.samples)} samples"]
    if not posterior.method.at_the_mode:
        parts.append(f"{len(posterior.stages)} stages")
    if np.isfinite(posterior.log_evidence) and not posterior.calibrated:
        error = (
            f" ± {posterior.log_evidence_error:.2f}"
            if np.isfinite(posterior.log_evidence_error)
            else ""
        )
        parts.append(f"log evidence {posterior.log_evidence:.2f}{error}")
    return ", ".join(parts)


def _method_and_cost(posterior: "Posterior") -> list[str]:
    cost, surrogate = posterior.cost, posterior.method.surrogate
    solves = f"{cost.factorizations:,} factorisations, {cost.back_solves:,} back-solves"
    solves = solves if cost.back_solves else f"{cost.factorizations:,} calls of the model"
    if posterior.method.sampler == "laplace":
        text = f"Laplace approximation, not exact samples: {solves}"
    elif posterior.method.sampler == "hamiltonian":
        text = (
            f"Hamiltonian chains, worth {posterior.stages[0].ess:.0f} independent samples: {solves}"
        )
    elif surrogate == "emulator":
        text = f"Emulator: {cost.factorizations:,} calls of the model"
    elif surrogate:
        text = f"{surrogate.capitalize()} surrogate: {solves}"
        text += f", {cost.surrogate_evaluations:,} reduced solves"
    else:
        text = f"No surrogate: {cost.factorizations:,} full model evaluations"
    text += f", {cost.assemblies:,} assemblies." if cost.assemblies else "."
    if posterior.why_no_surrogate:
        return [f"{text} The reduced basis was given up: {posterior.why_no_surrogate}."]
    return [text, posterior.route] if posterior.route else [text]


def _statistics(values: Array) -> list[str]:
    with np.errstate(all="ignore"):
        mean, sd = values.mean(), values.std()
        # Enough digits to resolve the spread, however narrow it is.
        digits = int(np.clip(np.nan_to_num(np.log10(abs(mean) / sd)) + 3, 3, 15))
    quantiles = (f"{x:.{digits}g}" for x in np.quantile(values, [0.05, 0.5, 0.95]))
    return [f"{mean:.{digits}g}", f"{sd:.2g}", *quantiles]


def _of_a_field(name: str, samples: Array, drawn: Array) -> str:
    means, sds = samples.mean(axis=0), samples.std(axis=0)
    return (
        f"{name}, a field of {len(means):,} values: mean {means.min():.3g} to {means.max():.3g}, "
        f"sd {sds.min():.2g} to {sds.max():.2g} (prior {np.median(drawn.std(axis=0)):.2g})."
    )


def separate_modes(values: Array) -> list[Array]:
    """The samples of one parameter, cut at each wide valley with a tenth of the density beside it."""
    from scipy.signal import find_peaks  # slow to import

    distinct = np.unique(values)
    window = max(10, len(distinct) // 50)
    widths, cuts = distinct[window:] - distinct[:-window], []
    valleys, sides = find_peaks(np.log(widths), prominence=np.log(10), distance=window)
    for valley, left, right in zip(valleys, sides["left_bases"], sides["right_bases"], strict=True):
        inside = distinct[valley : valley + window + 1]
        low, high = max(left, valley - 3 * window), min(right, valley + 3 * window) + window
        if widths[valley] > WIDE_VALLEY * (distinct[high] - distinct[low]):
            cuts.append(inside[np.diff(inside).argmax()])
    labels = np.searchsorted(cuts, values)
    return [values[labels == label] for label in np.unique(labels)]
