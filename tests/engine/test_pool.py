import logging
import os
import signal
import subprocess
import sys

import pytest

from lensblend.engine import threads
from lensblend.engine.executor import Done, Executor
from lensblend.engine.pool import Pool, local_executor
from lensblend.errors import FrameError, InputError, StageError
from toy import jobs


@pytest.fixture(scope="module")
def pool():
    with Pool(2) as pool:
        yield pool


def test_results_come_in_order(pool):
    assert list(pool.in_order(jobs.obey, range(50))) == [Done(number) for number in range(50)]


def test_a_slow_job_holds_up_no_other(pool, tmp_path):
    outcomes = pool.as_done(jobs.obey, [f"hold {tmp_path / 'gate'}", *range(20)])
    assert {next(outcomes)[0] for _ in range(20)} == set(range(1, 21))
    (tmp_path / "gate").touch()
    assert list(outcomes) == [(0, Done(0))]


@pytest.mark.parametrize("method", ["in_order", "as_done"])
def test_jobs_are_drawn_only_as_results_are_taken(pool, method):
    waiting = iter(range(1000))
    next(getattr(pool, method)(jobs.obey, waiting))
    assert next(waiting) == pool.capacity


def test_a_death_costs_only_its_own_job(pool):
    outcomes = list(pool.in_order(jobs.obey, [1, "die", 2, "die", "die", 3, 4]))
    assert [outcome.value for outcome in outcomes if isinstance(outcome, Done)] == [1, 2, 3, 4]
    assert outcomes[1].passing
    assert "worker process died (killed" in outcomes[1].text


def test_in_batches_a_death_or_a_failure_still_costs_only_its_own_job(pool):
    orders = [{31: "die", 100: "cloudy"}.get(number, number) for number in range(203)]
    outcomes = sorted(pool.as_done_in_batches(jobs.obey, orders), key=lambda pair: pair[0])
    assert [index for index, _ in outcomes] == list(range(203))
    assert [index for index, outcome in outcomes if outcome != Done(index)] == [31, 100]
    assert outcomes[31][1].passing
    assert isinstance(outcomes[100][1].error, FrameError)


def test_a_worker_that_died_idle_costs_no_job():
    with Pool(1) as pool:
        pid = pool.submit(jobs.obey, "pid").result().value
        os.kill(pid, signal.SIGKILL)
        jobs.until(lambda: not jobs.is_running(pid))
        assert pool.submit(jobs.obey, 5).result() == Done(5)


def test_workers_that_cannot_start_stop_the_run(monkeypatch):
    monkeypatch.setattr("sys.executable", "false")
    with Pool(1) as pool, pytest.raises(StageError, match="do not start"):
        list(pool.in_order(jobs.obey, [1]))


def test_closing_ends_a_job_at_work(tmp_path):
    with Pool(1) as pool:
        pool.submit(jobs.obey, f"hold {tmp_path / 'gate'}")
        [(pid, _)] = jobs.until(lambda: jobs.held(tmp_path / "gate"))
    assert not jobs.is_running(pid)


def test_failures_are_alike_in_this_process_and_in_a_worker(pool):
    for executor in (Executor(), pool):
        cloudy, bug = executor.in_order(jobs.obey, ["cloudy", "bug"])
        assert isinstance(cloudy.error, FrameError)
        assert (bug.error, bug.text, bug.passing) == (None, "KeyError: 'oops'", False)
        assert "in obey" in bug.trace


def test_a_result_that_cannot_travel_is_a_failure(pool):
    assert "pickle" in pool.submit(memoryview, b"").result().text


def test_printing_does_no_harm_and_warnings_go_to_the_log(pool, caplog):
    with caplog.at_level(logging.DEBUG, "lensblend"):
        assert pool.submit(jobs.obey, "noisy").result() == Done(0)
    assert "a library's warning" in caplog.text


def test_workers_have_one_thread_whatever_the_environment_says(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with Pool(1) as pool:
        assert pool.submit(jobs.threads, None).result() == Done({1})


@pytest.mark.parametrize(("quota", "expected"), [("max 100000", 16), ("250000 100000", 3), ("50000 100000", 1)])
def test_default_jobs_respect_a_containers_quota(monkeypatch, tmp_path, quota, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    monkeypatch.setattr(threads, "CPU_QUOTA", tmp_path / "cpu.max")
    threads.CPU_QUOTA.write_text(quota)
    assert threads.default_jobs() == expected


def test_no_jobs_is_refused():
    with pytest.raises(InputError, match="1 or more"):
        local_executor(0)


FORKING = """
import os, sys, time
from lensblend.engine.threads import take_over_process

take_over_process()
from lensblend.engine.pool import Pool

def inherited(_):  # a new process could not import it from this program
    return os.getpid(), "colorsys" in sys.modules

with Pool(2, preload=["toy.jobs"], chores=["colorsys", "no_such_module"]) as pool:
    time.sleep(0.5)
    first, second = (outcome.value for outcome in pool.in_order(inherited, [0, 1]))
    print(first[0], second[0], first[1], "colorsys" in sys.modules)
    print(pool.submit(os._exit, 7).result().text)
    print([outcome.value for outcome in pool.in_order(abs, [-1, -2, -3])], flush=True)
    os._exit(0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere every worker is a new process")
def test_the_commands_workers_are_copies_that_do_chores_are_replaced_and_end_with_it():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    # The workers hold its standard error open, so this returns only when they have ended too.
    done = subprocess.run([sys.executable, "-c", FORKING], env=environment, capture_output=True, text=True, timeout=60)
    facts, death, results = done.stdout.splitlines()
    first, second, in_worker, in_parent = facts.split()
    assert first != second
    assert (in_worker, in_parent) == ("True", "False")
    assert (death, results) == ("its worker process died (exit status 7)", "[1, 2, 3]")


def test_a_callers_process_is_never_copied():
    assert not threads.can_fork()
