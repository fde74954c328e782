"""How a notebook speaks: computed sentences, captioned figures, tables and its metrics file."""

import base64
import html
import inspect
import io
import itertools
import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from IPython.display import HTML, Image, Markdown, display
from matplotlib.figure import Figure

from gibbspde.calibration.calibrate import Calibration
from gibbspde.posterior import Posterior, package_versions

DOTS_PER_INCH = 150
# A calibrated weight varies with the particles, so only this share of them counts.
EFFECTIVE_SHARE = 0.2
_figure_numbers = itertools.count(1)


def say(text: str) -> None:
    """No line breaks between a number and its per cent sign or its error."""
    space = "\N{NO-BREAK SPACE}"
    text = re.sub(r"(?<=\d) ?%(?!\w)", f"{space}%", text)
    display(Markdown(text.replace(" ± ", f"{space}±{space}")))


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=DOTS_PER_INCH, facecolor="white")
    plt.close(figure)
    return content.getvalue()


def _description(figure: Figure, caption: str) -> str:
    """Alternative text: the caption, and the words that only the picture holds."""
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    words = {
        "Panels": [axes.get_title(side) for axes in figure.axes for side in ("left", "center")],
        "Horizontal axis": [axes.get_xlabel() for axes in figure.axes],
        "Vertical axis": [axes.get_ylabel() for axes in figure.axes],
        "Legend": [text.get_text() for legend in legends for text in legend.get_texts()],
    }
    sentences = [html.unescape(re.sub(r"</?(?:b|i|code|small|sub|sup)>", "", caption))]
    for kind, labels in words.items():
        if distinct := dict.fromkeys(filter(None, labels)):
            sentences.append(f"{kind}: {'; '.join(distinct)}.")
    return " ".join(re.sub(r"[$\\{}`]", "", " ".join(sentences)).split())


def _caption(text: str, paper: str) -> None:
    redone = f" <i>It redoes the paper's Fig. {paper}.</i>" if paper else ""
    say(
        f'<span class="figure-caption"><b>Figure {next(_figure_numbers)}.</b> {text}{redone}</span>'
    )


def source(owner: Any, start: str, end: str) -> None:
    """Show the owner's source from the line with `start` to the one before that with `end`."""
    lines = inspect.getsource(owner).splitlines()
    first = next(i for i, line in enumerate(lines) if start in line)
    last = next(i for i, line in enumerate(lines) if end in line and i > first)
    code = textwrap.dedent("\n".join(lines[first:last])).strip()
    display(Markdown(f"```python\n{code}\n```"))


def listing(*functions: Any) -> None:
    """Show the functions' source, under the name of the first one's file."""
    code = "\n".join(textwrap.dedent(inspect.getsource(function)) for function in functions)
    file = functions[0].__module__.replace(".", "/")
    display(Markdown(f"```python\n# src/{file}.py\n{code}```"))


def show(figure: Figure, caption: str, paper: str = "") -> None:
    width, description = int(figure.get_figwidth() * 90), _description(figure, caption)
    display(Image(_png(figure), width=width, alt=description))
    _caption(caption, paper)


def slider(frames: Sequence[Figure], caption: str) -> None:
    """One figure at a time, chosen with a slider; it needs no network."""
    last = len(frames) - 1
    images = "".join(
        f'<img alt="{html.escape(_description(frame, caption))}" '
        f'src="data:image/png;base64,{base64.b64encode(_png(frame)).decode()}" '
        f"{'hidden' * (i < last)}>"
        for i, frame in enumerate(frames)
    )
    switch = (
        "this.closest('div').querySelectorAll('img').forEach((f, i) => f.hidden = i != this.value)"
    )
    control = f'<input type="range" min="0" max="{last}" value="{last}" oninput="{switch}">'
    display(HTML(f'<div class="stage-slider"><label>Stage {control}</label>{images}</div>'))
    _caption(caption, "")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    say("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines))


def number(value: float, digits: int = 2) -> str:
    """Whole numbers from 10 on, and `digits` significant digits below."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def spread(values: Any, digits: int = 2) -> str:
    """The median and the range; NaN stands for a value that was not measured."""
    if np.isnan(values).all():
        return "–"
    low, middle, high = (number(x, digits) for x in np.nanquantile(values, [0, 0.5, 1]))
    return middle if low == high else f"{middle} <small>({low} to {high})</small>"


def over_seeds(values: Any, pooled: bool = False) -> dict[str, Any]:
    """A metric that varies with the seed. A `pooled` one takes its relative scatter from all runs
    that have a metric of its name, since a few seeds alone say little about theirs."""
    values = np.asarray(values)
    sd = values.std(ddof=1) if len(values) > 1 else 0.0
    # A count that happened to agree on a few seeds can still differ by one on the next.
    sd = max(sd, 0.5) if values.dtype.kind == "i" else sd
    metric = estimate(values.mean(), sd / np.sqrt(len(values)), max(1, len(values) - 1))
    return metric | {"seeds": len(values)} if pooled else metric


def estimate(value: float, error: float, freedom: int = 50) -> dict[str, Any]:
    """A metric with a standard error that has `freedom` degrees of freedom."""
    return {"value": float(value), "error": float(error), "freedom": freedom}


def at_most(value: float, bound: float) -> dict[str, Any]:
    return {"value": float(value), "bound": float(bound)}


def calibrated_means(posterior: Posterior) -> dict[str, Any]:
    errors = posterior.samples.std(axis=0) / np.sqrt(EFFECTIVE_SHARE * len(posterior.samples))
    pairs = zip(posterior.names, errors, strict=True)
    return {f"mean of {name}": estimate(posterior[name].mean(), error) for name, error in pairs}


def summary_of(result: Calibration | Posterior) -> dict[str, Any]:
    """What `make measured` keeps of a run. `errors` are the sampling errors of the intervals' ends."""
    found = result if isinstance(result, Posterior) else result.posterior
    agree = isinstance(result, Posterior) or result.parts.agree
    free = {name: found[name] for name in found.names if np.ptp(found[name]) > 0}
    # The share of the samples below a quantile is binomial, whatever the posterior's shape.
    tails = np.array([0.05, 0.95])
    shifts = np.sqrt(tails * (1 - tails) / (EFFECTIVE_SHARE * len(found.samples)))
    around = np.clip([tails - shifts, tails + shifts], 0, 1)
    return {
        "estimates": {name: [x.mean(), x.std()] for name, x in free.items()},
        "intervals": {name: np.quantile(x, tails).tolist() for name, x in free.items()},
        "errors": {
            name: (np.ptp(np.quantile(x, around), axis=0) / 2).tolist() for name, x in free.items()
        },
        "calls": result.cost.factorizations,
        "growth": None if agree else result.parts.growth.tolist(),  # type: ignore[union-attr]
        "warnings": list(found.warnings),
    }


def parameters_of(namespace: dict[str, Any]) -> dict[str, Any]:
    """A notebook's parameters, which are the first values that it defines."""
    plain = int | float | str | list
    found = {k: v for k, v in namespace.items() if k[0].islower() and isinstance(v, plain)}
    return {k: Path(v).name if k.endswith(("_file", "_folder")) else v for k, v in found.items()}  # type: ignore[arg-type]


def record(parameters: dict[str, Any], metrics: dict[str, Any], **values: Any) -> None:
    """Write metrics.json: `metrics` are guarded against drift, `values` feed other pages.

    Call it in a notebook's last cell, tagged `remove-cell`, which the book's downloads leave out.
    The value `headlines` maps phrases of the README to how far their numbers may be off.
    """
    content = {"parameters": parameters, "versions": package_versions(), "metrics": metrics}
    text = json.dumps(content | {"values": values}, default=lambda array: array.tolist())
    Path("metrics.json").write_text(text + "\n", encoding="utf-8")


def values_of(runs_folder: str, run: str) -> dict[str, Any]:
    path = Path(runs_folder, run, "metrics.json")
    if not path.exists():
        raise FileNotFoundError(f"the run {run} has no results yet; run `make book` first")
    return json.loads(path.read_text(encoding="utf-8"))["values"]
