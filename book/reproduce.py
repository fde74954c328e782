"""`make reproduce`: fails if the runs drift from expectations.json, or the README from the runs."""

import json
import re
import sys
from pathlib import Path

import numpy as np
from scipy import stats

BOOK = Path(__file__).parent
EXPECTATIONS = BOOK / "expectations.json"
# For each comparison. Another processor rounds differently, which acts like other seeds.
FALSE_ALARM = 1e-4
NUMBER = r"\d+(?:\.\d+)?"

Metric = dict[str, float]
Results = dict[str, dict[str, Metric]]


def judge(expected: Metric, found: Metric) -> tuple[bool, str]:
    """Whether `found` passes, and what was asked of it."""
    if "bound" in expected:
        return found["value"] <= expected["bound"], f"≤ {expected['bound']:.3g}"
    if "seeds" in expected:
        error, freedom = np.sqrt(2) * expected["error"], expected["freedom"]
    else:
        # A two-sample t-test, in which a run that became erratic cannot widen its own tolerance.
        error = np.hypot(expected["error"], min(found["error"], 3 * expected["error"]))
        freedom = 2 * expected["freedom"]
    tolerance = stats.t.isf(FALSE_ALARM / 2, freedom) * error
    passed = abs(found["value"] - expected["value"]) <= tolerance
    return bool(passed), f"{expected['value']:.4g} ± {tolerance:.2g}"


def pool_errors(results: Results) -> None:
    """Give the metrics that name their `seeds` the relative scatter of all their namesakes."""
    for name in {name for metrics in results.values() for name in metrics}:
        group = [run[name] for run in results.values() if "seeds" in run.get(name, {})]
        freedom = sum(metric["freedom"] for metric in group)
        squares = sum(m["freedom"] * m["seeds"] * (m["error"] / m["value"]) ** 2 for m in group)
        for metric in group:
            error = metric["value"] * np.sqrt(squares / freedom / metric["seeds"])
            metric.update(error=error, freedom=freedom)


def compare(expectations: Results, results: Results) -> list[tuple[str, str, str, str, str]]:
    """Rows of run, metric, expected, found and status. A metric on one side only is drift."""
    rows = []
    for run in sorted(expectations | results):
        expected, found = expectations.get(run, {}), results.get(run, {})
        for name in expected | found:
            if name not in found:
                rows.append((run, name, "present", "missing", "DRIFT"))
            elif name not in expected:
                rows.append((run, name, "not recorded", "present", "DRIFT"))
            else:
                passed, asked = judge(expected[name], found[name])
                rows.append(
                    (run, name, asked, f"{found[name]['value']:.4g}", "ok" if passed else "DRIFT")
                )
    return rows


def stale_headlines(readme: str, headlines: dict[str, float]) -> list[str]:
    """The phrases that the README lacks, with numbers that are within their slack."""
    stale, text = [], " ".join(readme.split())
    for phrase, slack in headlines.items():
        found = re.search(f"({NUMBER})".join(map(re.escape, re.split(NUMBER, phrase))), text)
        pairs = zip(re.findall(NUMBER, phrase), found.groups() if found else (), strict=False)
        if not found or any(abs(float(a) - float(b)) > slack for a, b in pairs):
            stale.append(phrase)
    return stale


def unmatched_figures(page: str) -> set[str]:
    """The numbers of the figures that no text refers to, and of references to no figure."""
    captioned = set(re.findall(r"<b>Figure (\d+)\.</b>", page))
    references = re.findall(r"(?<!<b>)Figures? (\d+(?:(?:,| and) \d+\b)*)", page)
    return captioned ^ set(re.findall(r"\d+", " ".join(references)))


def main(arguments: list[str]) -> int:
    files = sorted(BOOK.glob("runs/[!.]*/metrics.json"))
    runs = {path.parent.name: json.loads(path.read_text(encoding="utf-8")) for path in files}
    results = {name: run["metrics"] for name, run in runs.items()}
    if arguments == ["--update"]:
        pool_errors(results)
        text = json.dumps({run: metrics for run, metrics in results.items() if metrics})
        rounded = json.loads(text, parse_float=lambda digits: float(f"{float(digits):.6g}"))
        EXPECTATIONS.write_text(json.dumps(rounded, indent=1) + "\n")
    rows = compare(json.loads(EXPECTATIONS.read_text()), results)
    readme = (BOOK.parent / "README.md").read_text(encoding="utf-8")
    for name, run in runs.items():
        for phrase in (headlines := run["values"].get("headlines", {})):
            status = (
                f"STALE: should say {phrase!r}"
                if phrase in stale_headlines(readme, headlines)
                else "ok"
            )
            rows.append((name, "a headline of the README", "", "", status))
        page = (BOOK / "runs" / name / f"{name}.ipynb").read_text(encoding="utf-8")
        if unmatched := unmatched_figures(page):
            rows.append((name, "figures", "named in the text", f"not {sorted(unmatched)}", "STALE"))
    table = [("run", "metric", "expected", "found", ""), *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    drifted = sum(row[-1] != "ok" for row in rows)
    print(f"reproduce: {len(rows) - drifted} passed, {drifted} failed")
    return 1 if drifted or not rows else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
