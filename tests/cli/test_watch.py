"""`run --watch`, with frames that arrive between its looks. No test waits for a clock."""

import logging
import shutil
import signal
from dataclasses import replace

import pytest

from lensblend.api.watch import Watcher
from lensblend.cli import watching
from lensblend.engine.manifest import Manifest, locked
from lensblend.engine.workspace import Workspace
from lensblend.errors import InputError
from lensblend.io.arrivals import whole_frames
from lensblend.records.match import Matched
from lensblend.simulation.files import fits_files
from lensblend.stages.order import STAGES
from trials import Trial, small_event


class Night:
    """A watched folder that begins empty. The stages end with `model`."""

    def __init__(self, folder):
        simulation = small_event(size=72, frames={"I": 10})
        self.trial = Trial.of(simulation, folder)
        self.frames = folder / "frames"
        self.frames.mkdir()
        self.files = list(fits_files(simulation))
        self.watcher = Watcher([], self.trial.config(), self.trial.out)

    def write(self, *indices, share=1.0):
        for name, content in (self.files[index] for index in indices):
            (self.frames / name).write_bytes(content[: round(share * len(content))])

    def looks(self, count=2):
        return [self.watcher.look() for _ in range(count)]

    @property
    def reasons(self):
        return {frame["file"]: frame["reason"] for frame in self.trial.results["frames"]}


@pytest.fixture
def night(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("lensblend.api.watch.STAGES", STAGES[:6])
    caplog.set_level(logging.INFO, "lensblend")
    return Night(tmp_path)


def test_a_night_from_an_empty_folder_through_every_mishap(night, caplog):
    assert night.looks() == [False, False]
    assert caplog.text.count("Waiting for frames") == 1
    night.write(0)
    assert night.looks(3) == [False, False, False]
    assert caplog.text.count("Still watching") == 1  # one frame is too few
    of_one_frame = Workspace(night.trial.out).record("match", Matched).references

    night.write(1, 2, 3, 4, 5, 6, 7)
    (night.frames / "junk.fits").write_text("no frame")
    night.write(8, share=0.3)
    assert night.looks(1) == [False]
    night.write(8, share=0.6)
    assert night.looks(1) == [True]
    growing = night.files[8][0]
    assert len(night.trial.curve) == 8
    assert (growing in night.reasons, "not FITS" in night.reasons["junk.fits"]) == (False, True)
    assert Workspace(night.trial.out).record("match", Matched).references != of_one_frame
    assert night.looks() == [True, False]  # its writer has paused
    assert "truncated" in night.reasons[growing]

    night.write(8)
    night.watcher = Watcher([], None, night.trial.out)  # a restart, on what the folder remembers
    assert night.looks(3) == [False, True, False]
    assert night.trial.results["models"]["true"]["bands"]["I"]["points"] == 9

    night.trial.settings["modles"] = {}
    night.trial.config()
    assert night.looks(3) == [False, False, False]
    assert caplog.text.count("unknown key 'modles'") == 1
    night.trial.settings |= {"modles": None, "models": {"rival": night.trial.table("rival.txt", 2)}}
    night.trial.config()
    assert night.looks(4) == [False, False, True, False]
    f_s = night.trial.results["models"]["rival"]["bands"]["I"]["f_s"]
    night.trial.table("rival.txt", 3)
    assert night.looks() == [False, True]
    assert night.trial.results["models"]["rival"]["bands"]["I"]["f_s"] == pytest.approx(1.5 * f_s, rel=1e-3)
    assert Manifest.read(night.trial.out).frames == []  # the folder remembers no list of whole files


def test_a_failure_that_passes_is_tried_again_with_no_new_frame(night, monkeypatch, caplog):
    monkeypatch.setattr("lensblend.engine.manifest.LOCK_PATIENCE", 0)
    night.watcher._runner = replace(night.watcher._runner, stages=STAGES[:1])
    night.write(0)
    with locked(night.trial.out):
        assert night.looks() == [False, False]
    assert "Another run is at work" in caplog.text
    assert night.looks(12).count(True) == 1


def test_a_frame_waits_for_its_weights(tmp_path):
    files = [tmp_path / name for name in ("a.fits", "a.weight.fits", "b.fits")]
    for path in files:
        path.touch()
    assert whole_frames([tmp_path], files, {files[1]}) == [files[2]]


def test_a_folder_that_is_not_there_is_refused_but_a_glob_may_match_later(tmp_path):
    with pytest.raises(InputError, match="no such file or folder"):
        Watcher([tmp_path / "frmes"], None, tmp_path / "out")
    assert not Watcher([tmp_path / "*.fits"], None, tmp_path / "out").look()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_command_stops_cleanly(command, monkeypatch, tmp_path, number):
    monkeypatch.setattr(watching.time, "sleep", lambda _: signal.raise_signal(number))
    handler = signal.getsignal(number)
    (tmp_path / "frames").mkdir()
    status, _, errors = command("run", tmp_path / "frames", "--out", tmp_path / "out", "--watch", "--jobs", 1)
    assert (status, "Stopped watching" in errors, signal.getsignal(number)) == (0, True, handler)


def test_the_command_brings_the_page_up_to_date_and_repeats_no_remark(finished, command, monkeypatch, tmp_path):
    frames = shutil.copytree(finished.settings["frames"], tmp_path / "frames")
    trial = finished.copy(tmp_path, frames=frames)
    between_looks = iter([lambda: None, (frames / "junk.fits").touch, lambda: None])
    stop = lambda: signal.raise_signal(signal.SIGINT)  # noqa: E731
    monkeypatch.setattr(watching.time, "sleep", lambda _: next(between_looks, stop)())
    status, out, _ = command("run", "--out", trial.out, "--watch", "--jobs", 1)
    assert (status, out.count("Up to date at"), out.count("ingest: Gain"), out.count("junk.fits")) == (0, 2, 1, 1)
    assert "junk.fits" in (trial.out / "report.html").read_text()
