"""The real frames of KB13475 give what the tutorial and the README say. One run serves all these checks."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest

from trials import Trial

ROOT = Path(__file__).parents[1]
TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
NUMBER = r"([+−]?[\d,.]+)"
VALUE = f"{NUMBER} ± {NUMBER}"


def numbers(pattern, text=TUTORIAL):
    return [float(found.replace(",", "").replace("−", "-")) for found in re.search(pattern, text).groups()]


def test_the_tutorials_table_and_the_readmes_scatter(real_data, tmp_path):
    first_settings, added_model = re.findall(r"```toml\n(.*?)```", TUTORIAL, re.DOTALL)[:2]
    settings = tomllib.loads(first_settings + added_model) | {"frames": real_data / "kb13475" / "frames"}
    trial = Trial(None, tmp_path, settings)
    trial.run("diagnose")
    results = trial.results

    assert list(results["models"]) == ["unblended", "half", "third"]
    for name, model in results["models"].items():
        (row,) = re.findall(rf"^\| `{name}` \|.*", TUTORIAL, re.MULTILINE)
        f_s, error = numbers(VALUE, row)
        (tension,) = numbers(f"{NUMBER}σ", row)
        assert f"`{model['verdict']}`, {model['conclusion']}" in row
        assert model["bands"]["I"]["f_s"] == pytest.approx(f_s, abs=error / 2)
        assert model["bands"]["I"]["f_s_err"] == pytest.approx(error, rel=0.25)
        assert model["tension"] == pytest.approx(tension, rel=0.15, abs=0.6)

    _, _, dx, dx_err, dy, dy_err = numbers(rf"\| The blend \| {VALUE} \| {VALUE}, {VALUE}")
    blend = results["models"]["third"]["bands"]["I"]
    assert blend["dx"] == pytest.approx(dx, abs=2 * dx_err)
    assert blend["dy"] == pytest.approx(dy, abs=2 * dy_err)
    lowest, highest = numbers(f"allow F_s from {NUMBER} to {NUMBER} counts")
    assert results["scan"]["low"] == pytest.approx(lowest, rel=0.25)  # it rests on the samples' long tail
    assert results["scan"]["high"] == pytest.approx(highest, rel=0.1)

    scatter = runpy.run_path(str(ROOT / "scripts" / "kb13475_scatter.py"))["scatter_of"](trial.curve)
    (per_cent,) = numbers(f"scatters by {NUMBER}%", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert 100 * scatter.over_range == pytest.approx(per_cent, abs=0.02)
    assert 0.7 < scatter.over_errors < 1.3
