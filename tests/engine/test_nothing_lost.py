"""Kills, full disks, rival runs and moved folders."""

import itertools
import json
import multiprocessing
import os
import resource
import shutil
import signal
import sys

import pytest

from lensblend.engine.setup import Setup
from lensblend.errors import InputError, StageError
from toy import jobs
from toy.pipeline import ToyEvent

DONE = {"ingest": "done", "register": "done", "model": "done"}


@pytest.fixture
def event(tmp_path):
    return ToyEvent(tmp_path / "my évent [1]")


def exit_code(function, *arguments):
    """Of a forked process, which spares each of many kills the imports."""
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    process.join()
    return process.exitcode


def run_until_killed(event, step):
    steps = itertools.count()

    def watch(action, _):
        if action in ("os.rename", "os.remove") and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    event.run()


def run_with_room(event, size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    with pytest.raises(StageError, match=r"Could not write .* If the disk is full"):
        event.run()


@pytest.mark.parametrize("update", [False, True])
def test_a_kill_at_every_step_leaves_whole_files_and_resumes_to_the_same(tmp_path, update):
    event, start = ToyEvent(tmp_path, [1, "cloudy"]), tmp_path / "start"
    event.out.mkdir()
    if update:
        event.run()
        event.add("f0", 7)
        event.config.write_text('[models.other]\nfit = "point-lens"\n')
    shutil.copytree(event.out, start)
    before = event.contents()
    event.run()
    after = event.contents()
    for step in itertools.count():
        shutil.rmtree(event.out)
        shutil.copytree(start, event.out)
        if not (code := exit_code(run_until_killed, event, step)):
            break
        assert code == -signal.SIGKILL
        for name, content in event.contents().items():
            if name == "results.json":
                assert json.loads(content)["done"]
            elif ".partial-" not in name:
                assert content in (before.get(name), after.get(name))
        event.run()
        assert (event.contents(), event.status()) == (after, DONE)
    assert step > 20


@pytest.mark.parametrize("size", [0, 1000, 1720, 3000], ids=["manifest", "array", "end of array", "product"])
def test_a_full_disk_stops_the_run_and_the_next_resumes(event, tmp_path, size):
    clean = ToyEvent(tmp_path / "clean")
    clean.run()
    assert exit_code(run_with_room, event, size) == 0
    assert not list(event.out.rglob(".partial-*"))
    event.run()
    assert event.contents() == clean.contents()


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_takes_its_workers_and_its_lock_with_it(event, tmp_path, monkeypatch, stop):
    gate = tmp_path / "gate"
    event.add("slow", f"hold {gate}")
    with event.start("--jobs", "2", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
        try:
            [(worker, _)] = jobs.until(lambda: jobs.held(gate))
            monkeypatch.setattr("lensblend.engine.manifest.LOCK_PATIENCE", 0)
            with pytest.raises(InputError, match="Another run is at work"):
                event.run()
        finally:
            process.send_signal(stop)
        errors = process.communicate(timeout=120)[1]
    jobs.until(lambda: not jobs.is_running(worker))
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert errors == "Warning: Interrupted. The same command resumes where this one stopped.\n"
    gate.touch()
    event.run()
    assert (event.total, event.status()) == (6, DONE)


def test_two_thousand_frames_need_few_open_files(tmp_path):
    event = ToyEvent(tmp_path, [1] * 2000)
    process = event.start("--jobs", "2", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256)))
    process.communicate()
    assert (process.returncode, event.total) == (0, 2000)


def test_other_files_are_left_alone(event):
    theirs = [event.out / "notes.txt", event.out / "models" / "mine.txt"]
    theirs[1].parent.mkdir(parents=True)
    for path in theirs:
        path.write_text("mine")
    event.run()
    event.config.write_text('[models.other]\nfit = "point-lens"\n')
    event.run()
    assert [path.read_text() for path in theirs] == ["mine", "mine"]


@pytest.mark.parametrize("name", ["results.json", "lensblend.log", "lensblend.json", "work/a", "models/fitted.txt"])
def test_a_file_of_the_users_is_never_replaced(event, name):
    (event.out / name).parent.mkdir(parents=True)
    (event.out / name).write_text("mine")
    with pytest.raises(InputError, match=name.partition("/")[0]):
        event.run()
    assert (event.out / name).read_text() == "mine"


def test_the_frames_folder_is_no_output_folder(event):
    event.out = event.frames
    with pytest.raises(InputError, match="is the folder of the frames"):
        event.run()
    assert len(list(event.frames.iterdir())) == 3


def test_deleting_the_working_files_loses_nothing(event):
    event.run()
    before = event.contents()
    shutil.rmtree(event.out / "work")
    event.run()
    assert event.contents() == before


def test_a_mistyped_run_leaves_the_output_folder_as_it_was(event, tmp_path):
    event.run()
    event.frames = tmp_path / "typo"
    with pytest.raises(InputError, match="No frames at"):
        event.run()
    assert event.status() == DONE


def test_a_newer_format_is_refused(event):
    event.run()
    (event.out / "lensblend.json").write_text('{"format": 2, "frames": "in a new way"}')
    for action in (event.run, event.status):
        with pytest.raises(InputError, match="format 2, from a newer lensblend"):
            action()


def test_an_output_folder_moved_alone_still_opens(event, tmp_path):
    event.run()
    event.out = event.out.rename(tmp_path / "moved")
    assert event.status() == DONE


def test_one_moved_among_another_events_files_keeps_its_own(event, tmp_path, caplog):
    event.run()
    event.out = event.out.rename(ToyEvent(tmp_path / "other", [9]).out)
    assert event.status() == DONE
    assert f"Using {event.frames}, and not" in caplog.text


@pytest.mark.parametrize("move", [shutil.move, shutil.copytree])
def test_one_moved_or_copied_with_its_frames_finds_them_there(event, tmp_path, move):
    event.run()
    move(event.out.parent, tmp_path / "new")
    event.out = tmp_path / "new" / "out"
    assert Setup.remembered(event.out) == Setup((tmp_path / "new" / "frames",), tmp_path / "new" / "event.toml", "")
    assert event.status() == DONE


def test_a_glob_is_found_after_a_move(event, tmp_path):
    Setup.given([event.frames / "f*.txt"], None, event.out).remember(event.out)
    new = event.out.parent.rename(tmp_path / "new [2]")
    assert Setup.remembered(new / "out").frames == (new / "frames" / "f*.txt",)


def test_the_copy_serves_where_the_settings_file_is_gone(event, caplog):
    event.config.write_text("[instrument]\ngain = 2\n")
    event.run()
    event.config.unlink()
    assert event.status() == DONE
    assert "is gone. Using its copy" in caplog.text
