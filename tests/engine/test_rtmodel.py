"""The search, with shell scripts in place of RTModel's programs."""

from contextlib import contextmanager

import pytest

from lensblend.api import search
from lensblend.engine import rtmodel
from lensblend.engine.progress import Progress
from lensblend.engine.setup import Setup
from lensblend.errors import InputError, StageError

SOLUTION = "1.3 0.11 0.08 -1.0 0.004 20 10500 1e-9 2e-9"
PROGRAMS = {
    "LevMar": 'echo "$2" >> "$1/fits.txt"',
    "ModelSelector": "",
    "Finalizer": f'cd "$1"; mkdir FinalModels; echo {SOLUTION} 71 > FinalModels/LS0000-1.txt; '
    "echo 0.08 20 10500 0.001 1e-9 2e-9 64 > FinalModels/PS0001-0.txt",
}
PREPARE = """
import pathlib, sys
(folder := pathlib.Path(sys.argv[1], "InitCond")).mkdir()
files = sorted((path.name for path in pathlib.Path(sys.argv[1], "Data").glob("*.dat")), reverse=True)
pathlib.Path(sys.argv[1], "FilterToData.txt").write_text(" ".join(files))
for kind in sys.argv[2:]:
    (folder / f"InitCond{kind}.txt").write_text("2 3")
"""


class Impatient(Progress):
    """Presses Ctrl-C after the second fit."""

    @contextmanager
    def task(self, label, total):
        steps = iter(range(total))

        def advance():
            if next(steps):
                raise KeyboardInterrupt

        yield advance


@pytest.fixture
def programs(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    for name, script in PROGRAMS.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setattr(search, "find_programs", lambda: folder)
    monkeypatch.setattr(rtmodel, "_PREPARE", PREPARE)
    return folder


def test_a_stopped_search_resumes_and_its_solutions_join_the_models(finished, programs, tmp_path):
    (tmp_path / "theirs.dat").write_text("".join(f"{2460490.3 + 1.1 * day} {18 - day / 50} 0.01\n" for day in range(9)))
    trial = finished.copy(tmp_path, observations={"KMT1": {"file": tmp_path / "theirs.dat"}})
    with pytest.raises(KeyboardInterrupt):
        search.search_event(trial.out, parallax=False, jobs=1, progress=Impatient())
    assert list(Setup.remembered(trial.out).settings().models) == ["true", "rival"]
    found = search.search_event(trial.out, parallax=False, jobs=1, progress=Progress())

    (event,) = (trial.out / "search").glob("rtmodel-*")
    assert (event / "fits.txt").read_text().split() == [f"{kind}000{n}" for kind in ("PS", "LS") for n in range(3)]
    assert [path.stem[-1].isdigit() for path in (event / "Data").glob("*.dat")] == [False] * 3
    name, _, centre, below, above = (event / "ini" / "Constraints.ini").read_text().split()
    assert (name, float(centre)) == ("g_2", pytest.approx(0, abs=0.1))  # band I, which the stand-in numbered last
    assert -0.3 < float(below) < 0 < 1 < float(above)
    assert [one.chi2 for one in found.values()] == [64, 71]
    models = Setup.given([], trial.config(), trial.out).settings().models
    assert {name: model.fit for name, model in list(models.items())[2:]} == {
        "search-1": "point-lens",
        "search-2": "binary-lens",
    }
    assert models["search-2"].parameters == pytest.approx(
        {"s": 1.3, "q": 0.11, "u_0": 0.08, "alpha": 302.7042, "rho": 0.004, "t_E": 20, "t_0": 2460500}
    )


def test_a_failed_step_names_its_log(programs, tmp_path):
    (programs / "ModelSelector").write_text("#!/bin/sh\nexit 3\n")
    with pytest.raises(StageError, match=r"select-PS ended with status 3. See .*rtmodel.log"):
        rtmodel.RTModelRun(programs, tmp_path, 2, Progress()).complete(["PS"])


def test_without_the_extra_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'lensblend\[search\]'"):
        rtmodel.find_programs()
