import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from lensblend import __version__
from lensblend.cli.commands import STAGE_HELP
from lensblend.engine.state import name_of
from lensblend.settings.loader import load_settings
from lensblend.stages.inputs import INPUTS
from lensblend.stages.order import STAGES
from toy import register
from toy.pipeline import STAND_INS, ToyEvent

ROOT = Path(__file__).parents[2]


@pytest.fixture
def lensblend(command, monkeypatch, tmp_path):
    """The command on the toy stages. Gives its exit status, stdout and stderr."""
    for name, module in STAND_INS.items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr("lensblend.engine.pool.default_jobs", lambda: 1)
    monkeypatch.chdir(tmp_path)
    ToyEvent(tmp_path, [1, 2, "cloudy"])
    return lambda line: command(*line.split())


@pytest.fixture
def headers(tmp_path):
    cards = {"DATE-OBS": "2020-01-01T12:00:00", "EXPTIME": 0.864, "FILTER": "I", "GAIN": 1.9}
    (tmp_path / "nuit").mkdir()
    fits.writeto(tmp_path / "nuit/é.fits", np.zeros((64, 64), np.float32), fits.Header(cards))


def test_a_run_ends_with_its_results_and_all_that_needs_attention(lensblend):
    status, out, errors = lensblend("run frames --out out")
    assert status == 0
    for text in ("total  3.0", "f2.txt: it is cloudy", "ingest: the gain is a guess", "Results: out/results.json"):
        assert text in out
    assert "Warning: model: the model is a toy" in errors
    assert "\x1b" not in out + errors


def test_bars_are_drawn_on_a_terminal(lensblend, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    errors = lensblend("run frames --out out")[2]
    assert "0/3" in errors
    assert errors.rindex("\x1b[?25h") > errors.rindex("\x1b[?25l")  # the cursor is shown again


@pytest.mark.parametrize("line", ["--quiet run frames --out out", "run frames --out out --quiet"])
def test_quiet_prints_only_warnings(lensblend, line):
    assert lensblend(line) == (0, "", "Warning: model: the model is a toy\n")


def test_a_stage_uses_the_settings_file_as_it_is_now(lensblend):
    lensblend("run frames --config event.toml --out out")
    Path("event.toml").write_text("[instrument]\ngain = 2")
    assert re.search(r"ingest +out of date: the \[instrument\] settings changed", lensblend("status out")[1])
    assert lensblend("ingest out")[0] == 0
    assert re.search(r"ingest +done\nregister +out of date: ingest was run again", lensblend("status out")[1])
    assert "total  6.0" in lensblend("run --out out")[1]


def test_forgetting_the_settings_file_draws_a_warning(lensblend):
    lensblend("run frames --config event.toml --out out")
    assert "No settings file is given" in lensblend("run frames --out out")[2]


def test_new_reference_starts_at_register(lensblend):
    lensblend("run frames --out out")
    assert re.findall(r"(\w+): done", lensblend("run --out out --new-reference")[2]) == ["register", "model"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --out out", "No frames are given"),
        ("run nowhere --out out", "No frames at"),
        ("run frames --config none.toml --out out", "none.toml does not exist"),
        ("run event.toml --out out", "Put --config before it"),
        ("run frames --out event.toml", "is a file"),
        ("run frames --out event.toml/out", "Cannot write in"),
        ("run frames --out out --jobs 0", "--jobs"),
        ("status frames", "is no output folder"),
        ("model out", "is no output folder"),
        ("inspect nowhere", "No frames"),
        ("init frames", "exists already"),
        ("batch event.toml --out out --jobs 2 --scheduler unused", "Leave one out"),
    ],
)
def test_bad_input_exits_with_2_and_a_sentence(lensblend, line, message):
    status, _, errors = lensblend(line)
    assert (status, message in errors, "Traceback" in errors) == (2, True, False)
    assert not Path("out").exists()


def test_a_failed_stage_exits_with_1_and_only_verbose_shows_a_traceback(lensblend, monkeypatch):
    monkeypatch.setattr(register, "run", lambda context: 1 / 0)
    status, _, errors = lensblend("run frames --out out")
    assert (status, "Error: register failed" in errors, "Traceback" in errors) == (1, True, False)
    assert "Traceback" in lensblend("run frames --out out --verbose")[2]


def test_a_batch_of_bad_events_still_writes_its_table(lensblend):
    status, _, errors = lensblend("batch event.toml none.toml --out season --jobs 1")
    assert (status, "2 of 2 events failed" in errors) == (2, True)
    assert "names no frames" in Path("season/verdicts.ecsv").read_text()


def test_inspect(lensblend, headers):
    assert re.search(r"gain +1.9 +GAIN", lensblend("inspect nuit")[1])
    [found] = json.loads(lensblend("inspect nuit --json")[1])
    assert (found["file"], found["ra"]) == ("é.fits", None)
    assert found["jd_mid_utc"] == pytest.approx(2458850.000005, abs=1e-8)


def test_the_starter_file_loads_with_or_without_its_examples(lensblend, headers, tmp_path):
    path = tmp_path / "settings/new.toml"
    assert lensblend("init nuit --to settings/new.toml")[0] == 0
    assert load_settings(path).frames == (tmp_path / "nuit",)
    assert "# Frames: 1 in band I." in path.read_text()
    path.write_text(re.sub(r"(?m)^# (?=\w+ = |\[)", "", path.read_text()))
    settings = load_settings(path)
    assert (settings.target.frame, settings.instrument.gain, len(settings.models)) == ("é.fits", 1.9, 4)


def test_the_version_is_the_one_to_cite(lensblend):
    assert lensblend("--version") == (0, f"lensblend {__version__}\n", "")
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "lensblend", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pydantic", "astropy", "scipy", "numba", "matplotlib"}


def test_commands_and_make_targets_follow_the_order_of_stages():
    targets = re.search(r"STAGES := (.*)", (ROOT / "Makefile").read_text())[1].split()
    assert targets == list(STAGE_HELP)
    assert [name_of(stage) for stage in STAGES] == targets[: len(STAGES)]
    assert [(name_of(one), one.inputs) for one in INPUTS] == [(name_of(stage), stage.inputs) for stage in STAGES]


def test_status_imports_no_stage_and_no_scientific_library(finished):
    script = "import atexit, sys, lensblend.cli; atexit.register(lambda: print(*sys.modules)); lensblend.cli.main()"
    done = subprocess.run([sys.executable, "-c", script, "status", finished.out], capture_output=True, text=True)
    assert re.findall(r"^(\w+) +done$", done.stdout, re.MULTILINE) == list(STAGE_HELP)
    slow = {"scipy", "astropy", "numba", "matplotlib", "rich.console", "lensblend.stages.order"}
    assert slow & set(done.stdout.split()) == set()


def test_make_passes_paths_whole():
    make = ["make", "--dry-run", "--old-file=.venv/.run", "run", "FRAMES=my  frames/it's $5", "OUT=a b"]
    printed = subprocess.run(make, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    words = shlex.split(printed[printed.index(".venv/bin/lensblend") :].replace("\\\n", "").splitlines()[0])
    assert words[1:] == ["run", "my  frames/it's $5", "--out", "a b"]


@pytest.mark.parametrize(("settings", "simulates"), [(None, True), ("build/demo/event.toml", True), ("my.toml", False)])
@pytest.mark.parametrize("out", ["{home}/a b", "~/a b"])
def test_make_run_does_not_put_the_demo_in_place_of_the_users_event(tmp_path, monkeypatch, out, settings, simulates):
    monkeypatch.setenv("HOME", str(tmp_path))
    if settings:
        (tmp_path / "a b").mkdir()
        (tmp_path / "a b/lensblend.json").write_text(json.dumps({"settings": {"absolute": str(ROOT / settings)}}))
    make = ["make", "--dry-run", "--old-file=.venv/.run", "run", "OUT=" + out.format(home=tmp_path)]
    printed = subprocess.run(make, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "lensblend run" in printed
    assert ("build/demo" in printed) == simulates
