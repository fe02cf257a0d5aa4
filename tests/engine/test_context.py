import math
import os

import pytest

from lensblend.engine.context import Context, Rejected
from lensblend.engine.pool import Pool
from lensblend.engine.remembering import RememberingMapper
from lensblend.engine.workspace import Workspace
from lensblend.errors import FrameError, InputError, StageError
from lensblend.settings.schema import Settings
from toy.ingest import Value
from toy.jobs import obey, process_id


@pytest.fixture
def done():
    return []


@pytest.fixture
def context(tmp_path):
    return Context("ingest", Settings(), Workspace(tmp_path))


def each(context, done, **jobs):
    return context.each("work", lambda job: done.append(job) or Value(value=obey(job)), jobs, Value)


def test_results_and_rejections_are_stored_but_faults_are_not(context, done):
    expected = {
        "a": Value(value=1),
        "b": Rejected("it is cloudy"),
        "c": Rejected("ingest failed on it: KeyError: 'oops'"),
    }
    assert each(context, done, a=1, b="cloudy", c="bug") == expected
    assert each(context, done, a=1, b="cloudy", c="bug") == expected
    assert done == [1, "cloudy", "bug", "bug"]


def test_results_keep_the_order_of_the_jobs(context, done):
    each(context, done, b=2)
    assert list(each(context, done, c=3, b=2, a=1)) == ["c", "b", "a"]


@pytest.mark.parametrize("value", [math.nan, -math.inf, 0.1 + 0.2, 5e-324])
def test_a_stored_float_is_the_same_float(context, value):
    for _ in range(2):
        assert repr(context.each("work", lambda job: Value(value=job), {"a": value}, Value)["a"].value) == repr(value)


def test_redo_does_each_job_once_more(context, done):
    each(context, done, a=1)
    again = Context("ingest", Settings(), context.workspace, redo=True)
    each(again, done, a=1)
    each(again, done, a=1, b=2)
    assert done == [1, 1, 2]


@pytest.mark.parametrize("damage", ["", "{}", '{"result": {"val', '{"result": {"other": 1}}'])
def test_a_damaged_item_is_done_again(context, done, damage):
    each(context, done, a=1)
    (context.store.folder / "a.json").write_text(damage)
    assert each(context, done, a=1) == {"a": Value(value=1)}


def test_our_other_errors_stop_the_stage_and_keep_what_was_done(context, done):
    with pytest.raises(InputError, match="the settings are wrong"):
        each(context, done, a=1, b="fatal", c=3)
    each(context, done, a=1, c=3)
    assert done == [1, "fatal", 3]


@pytest.mark.parametrize(("job", "error"), [("cloudy", FrameError), ("bug", StageError)])
def test_a_failure_in_map_raises(context, job, error):
    results = context.map("work", obey, [1, job])
    assert next(results) == 1
    with pytest.raises(error):
        next(results)


def test_a_product_that_fails_leaves_the_old_one(context, tmp_path):
    def write(text, divisor):
        with context.product("b.txt") as path:
            path.write_text(text)
            return 1 / divisor

    write("old", 1)
    with pytest.raises(ZeroDivisionError):
        write("new", 0)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"b.txt": "old"}
    assert context.keep_product("b.txt")
    assert not context.keep_product("s.txt")


def test_a_product_stays_in_the_output_folder(context):
    with pytest.raises(InputError, match="outside"), context.product("images/../../b.txt"):
        pass


def test_a_job_that_was_begun_is_done_by_a_worker_and_fails_as_it_would_here(context):
    with Pool(1) as context.executor:
        mapper = RememberingMapper(context)
        mapper.begin(process_id, 1)
        mapper.begin(process_id, "cloudy")
        assert mapper.once(process_id, 2) == os.getpid() != mapper.once(process_id, 1)
        with pytest.raises(FrameError, match="cloudy"):
            mapper.once(process_id, "cloudy")
