"""What runs when, and what `status` says of it."""

import json
import logging
from types import SimpleNamespace

import pytest

from lensblend.engine.pool import Pool
from lensblend.engine.records import StageRecord
from lensblend.engine.workspace import Workspace
from lensblend.errors import InputError, StageError
from toy import ingest, jobs, model, register
from toy.pipeline import ToyEvent

ALL = ["ingest", "register", "model"]
TWO_MODELS = '[models.a]\nfit = "point-lens"\n[models.b]\nfit = "point-lens"\n'


@pytest.fixture
def event(tmp_path):
    event = ToyEvent(tmp_path)
    assert event.run() == ALL
    return event


def stand_in(name, run):
    return SimpleNamespace(__name__=name, inputs=lambda settings: {}, run=run)


def test_a_second_run_does_nothing(event):
    assert event.status() == dict.fromkeys(ALL, "done")
    assert event.run() == []
    assert event.total == 6


def test_a_new_frame_is_the_only_one_read(event):
    event.add("new", 10)
    assert list(event.status().values()) == ["the frames changed", "ingest is out of date", "ingest is out of date"]
    assert event.run() == ALL
    assert (ingest.READ, event.total) == (["new.txt"], 16)


def test_a_change_of_models_touches_no_earlier_stage(event):
    event.config.write_text(TWO_MODELS)
    assert event.status() == {"ingest": "done", "register": "done", "model": "the [models] settings changed"}
    assert event.run() == ["model"]


def test_a_comment_or_a_default_spelt_out_changes_nothing(event):
    event.config.write_text("# a note\nformat = 1\n[target]\n[models]\n")
    assert event.run() == []


def test_nothing_of_old_inputs_stays_behind(event, tmp_path):
    fresh = ToyEvent(tmp_path / "elsewhere")
    for each in (event, fresh):
        each.config.write_text("[instrument]\ngain = 2\n" + TWO_MODELS)
        each.run()
    assert event.contents() == fresh.contents()


def test_old_files_stay_until_the_new_record_is_written(event):
    def failing(context):
        ingest.run(context)
        raise StageError("no stars")

    before = event.contents()
    event.config.write_text("[instrument]\ngain = 2\n")
    with pytest.raises(StageError):
        event.runner([stand_in("ingest", failing)]).run()
    assert before.keys() < event.contents().keys()
    assert event.status()["ingest"] == "its last run did not finish"


def test_kept_keys_and_products_survive(event):
    def keeping(context):
        for key in ("kept", "dropped"):
            context.store.save(key, value=1.0)
        context.keep("kept")
        context.keep_product("models/fitted.txt")
        return StageRecord()

    event.runner([ingest, register, stand_in("model", keeping)]).run_alone("model")
    names = {name for name in event.contents() if "model" in name}
    assert names == {"work/model/kept.arrays", "work/model/record.json", "models/fitted.txt"}


def test_a_missing_product_is_made_again(event):
    (event.out / "models/fitted.txt").unlink()
    (event.out / "results.json").unlink()
    assert event.status()["model"] == "models/fitted.txt is missing"
    assert event.run() == ["model"]
    (event.out / "results.json").unlink()
    assert (event.run(), event.total) == ([], 6)


def test_a_missing_working_file_costs_only_its_frame(event):
    before = event.contents()
    next(event.out.glob("work/ingest/*.npy")).unlink()
    assert event.status()["ingest"] == "some of its working files are missing"
    event.run()
    assert (len(ingest.READ), event.contents()) == (1, before)


def test_another_version_trusts_no_stored_item(event):
    path = event.out / "work/ingest/state.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": "0.0.1"}))
    assert event.status()["ingest"] == "it was run by lensblend 0.0.1"
    event.run()
    assert len(ingest.READ) == 3


def test_a_stage_alone_redoes_all_its_work_and_outdates_later_ones(event):
    before = event.contents()
    ingest.READ.clear()
    event.runner().run_alone("ingest")
    assert len(ingest.READ) == 3
    assert event.status() == {"ingest": "done", "register": "ingest was run again", "model": "ingest was run again"}
    assert event.run() == ["register", "model"]
    assert event.contents() == before


def test_a_stage_alone_warns_of_an_earlier_one_that_is_out_of_date(event, caplog):
    event.add("new", 10)
    event.runner().run_alone("model")
    assert "ingest is out of date (the frames changed)" in caplog.text
    assert event.total == 6


def test_a_stage_alone_needs_the_earlier_ones(tmp_path):
    event = ToyEvent(tmp_path, ["fatal"])
    with pytest.raises(InputError, match="model needs ingest, which has not been run"):
        event.runner().run_alone("model")
    with pytest.raises(InputError, match="the settings are wrong"):
        event.run()
    with pytest.raises(InputError, match="model needs ingest, which did not finish"):
        event.runner().run_alone("model")


def test_the_reference_is_kept_unless_asked_even_across_a_failure(event):
    def reference():
        return Workspace(event.out).record("register", register.Summed).reference

    event.add("new", 10)
    event.run()
    assert reference() == 3
    with pytest.raises(StageError):
        event.runner([ingest, stand_in("register", lambda _: 1 / 0), model]).run(new_reference_from="register")
    assert (event.run(), reference()) == (["register", "model"], 4)
    event.add("newer", 10)
    event.run()
    assert reference() == 4


def test_a_fault_is_a_sentence_and_its_traceback_is_in_the_log(event):
    event.add("odd", "bug")
    with pytest.raises(StageError, match=r"register failed unexpectedly \(ZeroDivisionError"):
        event.runner([ingest, stand_in("register", lambda _: 1 / 0)]).run()
    log = (event.out / "lensblend.log").read_text()
    assert 'raise KeyError("oops")' in log
    assert "in <lambda>" in log


def test_a_callers_own_logging_gets_only_the_level_that_it_asked_for(event, caplog):
    event.runner().run_alone("model")
    assert caplog.messages == []
    with caplog.at_level(logging.INFO):
        event.runner().run_alone("model")
    assert [message[:11] for message in caplog.messages] == ["model: done"]


def test_the_parent_too_has_one_thread(event):
    seen = []
    event.runner([stand_in("ingest", lambda _: seen.append(jobs.threads(None)) or StageRecord())]).run()
    assert seen == [{1}]


def test_a_dead_worker_costs_one_frame_until_the_next_run(tmp_path):
    orders = [1, f"die-once {tmp_path / 'died'}", 2, "cloudy", 3]
    event, serial = ToyEvent(tmp_path / "a", orders), ToyEvent(tmp_path / "b", orders)
    with Pool(2) as pool:
        event.runner(executor=pool).run()
        set_aside = Workspace(event.out).remarks("ingest").set_aside
        assert list(set_aside) == ["f1.txt", "f3.txt"]
        assert "worker process died" in set_aside["f1.txt"]
        assert "1 of its jobs failed" in event.status()["ingest"]
        event.runner(executor=pool).run(new_reference_from="register")
    serial.run()
    assert event.contents() == serial.contents()
