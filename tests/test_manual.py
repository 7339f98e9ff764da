"""The README, the manual, the examples and the notebooks run as they are written."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pymc_rivals as pmr

ROOT = Path(__file__).parents[1]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_no_page_has_a_block_that_nothing_runs():
    """The README's two shell blocks are run by .ci/run. The text is a diagram."""
    fences = [
        (p.name, f) for p in PAGES for f in re.findall(r"^```(\w+)", p.read_text(), re.MULTILINE)
    ]
    others = [fence for fence in fences if fence[1] != "python"]
    assert others == [("README.md", "sh"), ("README.md", "sh"), ("architecture.md", "text")]


def test_the_examples_measure_what_replicate_error_does():
    common = runpy.run_path(str(ROOT / "examples/paper/common.py"))
    target = pmr.PoissonChangepoints([0.1, 0.11, 0.12, 0.9], 1)
    runs = [pmr.sample([target], random_seed=seed)[0] for seed in range(4)]
    histograms = [common["changepoint_histogram"](run, end=1) for run in runs]
    assert np.mean(common["divergences"](histograms)) == pytest.approx(
        pmr.replicate_error(runs, "auto")
    )


@pytest.mark.manual
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_python_blocks(page, tmp_path):
    """Not as a script, which each of Dask's workers would run again."""
    python("-c", "\n".join(PYTHON_BLOCK.findall(page.read_text())), cwd=tmp_path)


@pytest.mark.manual
@pytest.mark.parametrize(
    ("script", "draws", "last_table"),
    [
        ("two_gaussians", 2000, "Table 2"),
        ("three_processes", 700, "Table 4"),
        ("callers", 200, "worst error"),
    ],
)
def test_paper_examples(script, draws, last_table, tmp_path):
    path = ROOT / f"examples/paper/{script}.py"
    assert last_table in python(path, "--repeats=2", f"--draws={draws}", cwd=tmp_path)
    assert (tmp_path / f"{script}.png").exists()


@pytest.mark.manual
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, 4)
    assert any(cell.get("outputs") for cell in notebook.cells), "Store it with its outputs."
    shown = str(nbclient.execute(notebook, cwd=tmp_path).cells)
    assert "Stopped by" in shown  # the progress display
    assert "ipywidgets" not in shown
