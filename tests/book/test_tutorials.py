"""What a reader sees of a tutorial runs as a plain script, without the study's code."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from parametrized import Notebook

ROOT = Path(__file__).parents[2]
PARTS = yaml.safe_load((ROOT / "book" / "_toc.yml").read_text("utf-8"))["parts"]
(CHAPTERS,) = [part["chapters"] for part in PARTS if part["caption"] == "Use it yourself"]
TUTORIALS = [Path(c["file"]).name for c in CHAPTERS if c["file"].startswith("runs/")]
WITHOUT_THE_STUDY = "import sys\nsys.modules['gibbspde.study'] = None\n"


@pytest.mark.parametrize("name", TUTORIALS)
def test_the_visible_code_runs(name, tmp_path):
    cells = Notebook.read(ROOT / "notebooks", name).document.cells
    shown = [
        c
        for c in cells
        if c.cell_type == "code" and set(c.metadata.get("tags", [])) <= {"parameters"}
    ]
    script = tmp_path / "pasted.py"
    script.write_text(WITHOUT_THE_STUDY + "\n".join(cell.source for cell in shown), "utf-8")
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    assert "Gibbs posterior at W" in done.stdout
