"""Import paths of earlier releases, and the modules that they now name."""

import sys
from importlib import import_module

MOVED = {
    "auditing": "analysis.auditing",
    "calibration": "analysis.calibration",
    "weights": "analysis.weights",
    "sampling": "run.sampling",
    "measurements": "problem.measurements",
    "errors": "tools.errors",
}

for old, new in MOVED.items():
    sys.modules[f"gibbspde.{old}"] = module = import_module(f"gibbspde.{new}")
    setattr(sys.modules["gibbspde"], old, module)
