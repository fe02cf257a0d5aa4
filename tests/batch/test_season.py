import json
import sys

import pytest
from astropy.table import Table

from lensblend.batch.season import run_season
from lensblend.batch.tables import EventOutcome, write_tables
from lensblend.engine.executor import Executor
from lensblend.engine.pool import Pool
from lensblend.engine.progress import Progress
from lensblend.errors import InputError
from toy import ingest, jobs
from toy.pipeline import STAND_INS, ToyEvent


def write(folder, orders):
    for name, order in orders.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(str(order))
    return [folder / name for name in orders]


def names(files, out):
    return [outcome.name for outcome in run_season(files, out, Executor(), Progress(), jobs.event)]


def test_one_events_failure_is_only_its_own(tmp_path):
    files = write(tmp_path, {"a.toml": 1, "b.toml": "fatal", "c.toml": "die", "d.toml": "bug", "é.toml": 5})
    with Pool(1) as pool:
        run_season(files, tmp_path / "out", pool, Progress(), jobs.event)
    table = Table.read(tmp_path / "out/verdicts.ecsv")
    assert table["event"].tolist() == ["a", "b", "c", "d", "é"]
    assert table["f_s"].tolist() == [1, None, None, None, 5]
    assert table["verdict"].tolist() == ["offset", None, None, None, "offset"]
    assert table["failure"][1] == "the settings are wrong"
    assert "worker process died" in table["failure"][2]


def test_the_index_links_to_reports_and_keeps_names_as_text(tmp_path):
    names(write(tmp_path, {"<i>a.toml": 1, "b.toml": "fatal"}), tmp_path / "out")
    page = (tmp_path / "out/index.html").read_text()
    assert '<a href="_i_a/report.html">' in page
    assert "&lt;b&gt;close&lt;/b&gt;" in page
    assert "<b>" not in page
    assert "the settings are wrong" in page


def test_an_events_name_stays_text_in_a_spreadsheet(tmp_path):
    names(write(tmp_path, {"2024-0001.toml": 1, "b.toml": "fatal"}), tmp_path / "out")
    assert Table.read(tmp_path / "out/verdicts.ecsv")["event"].tolist() == ["2024-0001", "b"]
    assert '\n"""2024-0001"""' in (tmp_path / "out/verdicts.ecsv").read_text()


def test_a_failed_event_shows_no_older_numbers(tmp_path):
    for order in (1, "fatal"):
        names(write(tmp_path, {"a.toml": order}), tmp_path / "out")
    assert Table.read(tmp_path / "out/verdicts.ecsv")["f_s"].tolist() == [None]


def test_each_event_has_its_own_folder_and_keeps_it(tmp_path):
    a, b, c, d, e = write(tmp_path, dict.fromkeys(["a/s.toml", "b/s.toml", "c/s.toml", "d/event.toml", "e/S.toml"], 1))
    assert names([a], tmp_path / "out") == ["s"]
    assert names([b, a, c, a, d], tmp_path / "out") == ["b", "s", "c", "d"]
    assert names([c, e], tmp_path / "out") == ["c", "S-2"]


def test_a_page_of_the_users_is_not_replaced(tmp_path):
    *files, page = write(tmp_path, {"a.toml": 1, "index.html": "mine"})
    with pytest.raises(InputError, match="in the way"):
        names(files, tmp_path)
    assert page.read_text() == "mine"


def test_a_rerun_picks_up_where_it_stopped(tmp_path, monkeypatch):
    for name, module in STAND_INS.items():
        monkeypatch.setitem(sys.modules, name, module)
    good, spoilt, bare = ToyEvent(tmp_path / "a"), ToyEvent(tmp_path / "b", [1, "fatal"]), ToyEvent(tmp_path / "c")
    for event in (good, spoilt):
        event.config.write_text('frames = "frames"')

    def failures():
        ingest.READ.clear()
        outcomes = run_season([good.config, spoilt.config, bare.config], tmp_path / "out", Executor(), Progress())
        return {outcome.name: outcome.failure for outcome in outcomes if outcome.failure}

    assert list(failures()) == ["b", "c"]
    spoilt.add("f1", 2)
    assert "names no frames" in failures()["c"]
    assert ingest.READ == ["f1.txt"]


def test_a_model_that_is_ruled_out_beside_a_real_star_stands_out(tmp_path):
    models = {
        "half": {"verdict": "offset", "tension": 6.5, "conclusion": "ruled out"},
        "vague": {"verdict": "inconclusive", "tension": None, "conclusion": None},
    }
    write(tmp_path, {"a/results.json": json.dumps({"models": models})})
    write_tables(tmp_path, [EventOutcome("a")])
    assert Table.read(tmp_path / "verdicts.ecsv")["conclusion"].tolist() == ["ruled out", None]
    assert '<td class="ruled-out">ruled out' in (tmp_path / "index.html").read_text()


def test_the_index_rounds_fluxes_as_the_report_does(tmp_path):
    band = {"f_s": 9957.88, "f_s_err": None, "f_b": 3865.27, "f_b_err": 186.3}
    models = {"true": {"bands": {"I": band}}, "loose": {"bands": {"I": band | {"f_s_err": 4e7}}}}
    write(tmp_path, {"a/results.json": json.dumps({"models": models})})
    write_tables(tmp_path, [EventOutcome("a")])
    page = (tmp_path / "index.html").read_text()
    assert (page.count("3870 ± 190"), page.count("unconstrained")) == (1, 1)


def test_the_table_holds_a_real_runs_posterior_and_limits(finished, tmp_path):
    results = finished.results
    quantiles = [14, 16, 18, 20, 25, 30, 35]
    results["models"]["true"] |= {"posterior": {"joint": {"t_E": quantiles}}, "exact": False}
    results["odds"] = {"probabilities": {"true": {"light_curve": 0.5, "joint": 0.9}}}
    write(tmp_path, {"a/results.json": json.dumps(results)})
    write_tables(tmp_path, [EventOutcome("a")])
    table = Table.read(tmp_path / "verdicts.ecsv")
    assert [tuple(row) for row in table["model", "band", "exact"]] == [
        (model, band, model == "rival") for model in ("true", "rival") for band in "IV"
    ]
    true = results["models"]["true"]
    assert tuple(table["t_E_16", "t_E", "t_E_84", "probability"][0]) == (18, 20, 25, 0.9)
    assert table["galactic_mass"][0] == true["lens"]["galactic"]["mass"][3]
    assert table["lens_flux_high"][1] == true["bands"]["V"]["lens_flux"]["high"]
    assert table["f_s_high"].tolist() == [results["scan"]["high"], None] * 2
    page = (tmp_path / "index.html").read_text()
    assert "20.0 +5.0/" in page
    assert "rival†" in page
