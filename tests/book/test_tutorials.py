"""What a reader sees of a tutorial runs as a plain script, without the study's code."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from parametrized import Notebook

ROOT = Path(__file__).parents[2]
PARTS = yaml.safe_load((ROOT / "book" / "_toc.yml").read_text("utf-8"))["parts"]
CHAPTERS = {part["caption"]: [c["file"] for c in part["chapters"]] for part in PARTS}
# The last page on measured data is their table.
PAGES = [*CHAPTERS["Start here"], *CHAPTERS["Your own problem"], *CHAPTERS["Measured data"][:-1]]
# Two more are outside the book, for `make run` and `make measured`.
TUTORIALS = [Path(page).name for page in PAGES if page.startswith("runs/")] + [
    "pumping",
    "streambed",
]
WITHOUT_THE_STUDY = "import sys\nsys.modules['gibbspde.study'] = None\n"


def paste(code, folder):
    script = folder / "pasted.py"
    script.write_text(WITHOUT_THE_STUDY + code, "utf-8")
    done = subprocess.run(
        [sys.executable, script], cwd=folder, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.tutorial
@pytest.mark.parametrize("name", TUTORIALS)
def test_the_visible_code_runs(name, tmp_path):
    cells = Notebook.read(ROOT / "notebooks", name).document.cells
    shown = [
        c
        for c in cells
        if c.cell_type == "code"
        and set(c.metadata.get("tags", [])) <= {"parameters", "remove-output"}
    ]
    assert "Gibbs posterior at W" in paste("\n".join(cell.source for cell in shown), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["pasted.py"]


@pytest.mark.parametrize("name", TUTORIALS)
def test_every_block_to_copy_has_its_names_from_earlier_ones(name):
    """Also in folded cells, in the text, and in branches that the defaults do not take."""
    blocks = []
    for cell in Notebook.read(ROOT / "notebooks", name).document.cells:
        if cell.cell_type == "markdown":
            blocks += re.findall(r"```python\n(.*?)```", cell.source, re.S)
        elif {"remove-cell", "remove-input"}.isdisjoint(cell.metadata.get("tags", [])):
            blocks.append(cell.source)
        # An excerpt of the package looks like a block to copy, and lacks its imports.
        assert not re.search(r"report\.(source|listing)\(", cell.source)
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--select", "F821", "-"]
    done = subprocess.run(command, input="\n".join(blocks), capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
