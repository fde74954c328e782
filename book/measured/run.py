"""`make measured DATA=folder`: calibrates on other people's data, into results.json."""

import json
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import models

import gibbspde as gp
from gibbspde.study.report import summary_of

BOOK = Path(__file__).resolve().parents[1]
RESULTS = Path(__file__).with_name("results.json")
EMULATOR = gp.Method.emulator()

sys.path.append(str(BOOK))
from parametrized import Notebook  # noqa: E402


def calibrated(problem: gp.Problem, **options: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=gp.TrustWarning):
        return summary_of(gp.calibrate_weight(problem, noise="fitted", progress=False, **options))


def tutorial(name: str, **parameters: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        Notebook.read(BOOK.parent / "notebooks", name).execute(parameters, Path(folder))
        return json.loads(Path(folder, "metrics.json").read_text("utf-8"))["values"]["summary"]


def tank(data: Path) -> dict[str, Any]:
    problem, sectors = models.tank(data, "plastic")
    return calibrated(problem, parts=sectors, particles=400)


def cases(data: Path) -> dict[str, Callable[[], dict[str, Any]]]:
    def emulated(build: Callable[..., gp.Problem], variant: Any) -> dict[str, Any]:
        return calibrated(build(data, variant), method=EMULATOR)

    pumping = partial(tutorial, "pumping", data_folder=str(data / "pumping"))
    return {
        **{f"Sandbox from {h} h": partial(emulated, models.sandbox, h) for h in (3, 5, 15, 20, 35)},
        "Streambed": partial(tutorial, "streambed", data_file=str(data / "streambed/point034.csv")),
        "Oude Korendijk": partial(pumping, pattern="piezometer_*", days_per_unit=1 / 1440),
        "Dalem": partial(pumping, pattern="dalem_*", thickness=37.0, discharge=761.0, leaky=True),
        "Tritium": partial(emulated, models.tracer, "tritium"),
        "Boron": partial(emulated, models.tracer, "boron"),
        "Plate, clamped": lambda: calibrated(models.plate(data, slips=False)),
        "Plate, free to slip": lambda: calibrated(models.plate(data, slips=True)),
        "Tank": partial(tank, data),
    }


def main(folder: str, prefixes: list[str]) -> None:
    if not folder or not Path(folder).is_dir():
        sys.exit("error: name the folder of data sets, as in: make measured DATA=data")
    known = cases(Path(folder).resolve())
    if not (chosen := [name for name in known if name.startswith(tuple(prefixes or [""]))]):
        sys.exit(f"error: PARTS must hold the beginnings of some of {list(known)}")
    results = json.loads(RESULTS.read_text("utf-8")) if RESULTS.exists() else {}
    for name in chosen:
        print(f"Measuring {name}", flush=True)
        text = json.dumps(known[name]())
        results[name] = json.loads(text, parse_float=lambda digits: float(f"{float(digits):.4g}"))
        lines = [
            f"{json.dumps(key)}: {json.dumps(results[key])}" for key in known if key in results
        ]
        RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
