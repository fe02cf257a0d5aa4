"""The manual lists every page, and its notebooks run."""

import ast
import json
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
NOTEBOOKS = sorted((DOCS / "notebooks").glob("*.ipynb"))


def test_the_readme_lists_every_page():
    """The site's navigation is made from that list."""
    listed = re.findall(r"^\| \[.+?\]\(docs/(.+?)\)", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE)
    pages = [path.relative_to(DOCS).as_posix() for path in (*DOCS.rglob("*.md"), *NOTEBOOKS)]
    assert sorted([*listed, "index.md"]) == sorted(pages)


def run_cell(source, filename, namespace):
    """Run a cell as Jupyter does, and give what it would show of the value on its last line."""
    cell = ast.parse(source, filename)
    last = cell.body.pop().value if cell.body and isinstance(cell.body[-1], ast.Expr) else ast.Constant(None)
    exec(compile(cell, filename, "exec"), namespace)
    value = eval(compile(ast.fix_missing_locations(ast.Expression(last)), filename, "eval"), namespace)
    return value._repr_html_() if hasattr(value, "_repr_html_") else repr(value)


def draw_and_close_figures():
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_and_holds_no_outputs(path, tmp_path, monkeypatch):
    """In this process, which saves starting a kernel. `make docs` runs them in a real one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lensblend.engine.pool.default_jobs", lambda: 1)
    monkeypatch.setattr(plt, "show", draw_and_close_figures)
    plt.switch_backend("agg")
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert cells
    assert [cell["source"] for cell in cells if cell["outputs"] or cell["execution_count"]] == []
    namespace = {"__name__": "__main__"}
    with matplotlib.rc_context():  # a notebook may choose a style
        for number, cell in enumerate(cells, start=1):
            run_cell("".join(cell["source"]), f"{path.name}, code cell {number}", namespace)
            draw_and_close_figures()
