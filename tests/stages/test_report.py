import json
import shutil
import tomllib
from pathlib import Path

import pytest

from lensblend.engine.context import Context
from lensblend.engine.setup import Setup
from lensblend.engine.workspace import Workspace
from lensblend.records.ingest import Ingested
from lensblend.records.register import Registered
from lensblend.report import sheet
from lensblend.report.gather import gather
from lensblend.report.provenance import settings_text
from lensblend.settings.loader import parse_settings
from lensblend.stages import report
from lensblend.stages.opening import open_verdicts


@pytest.fixture
def context(reduced_event, tmp_path):
    """For the stage, in a copy of the output folder."""
    root = shutil.copytree(reduced_event, tmp_path / "copy")
    return Context("report", Setup.remembered(reduced_event).settings(), Workspace(root))


def change(context, stage, kind, **fields):
    context.workspace.save_record(stage, context.workspace.record(stage, kind).model_copy(update=fields))


def test_every_figure_is_a_pdf_that_the_page_names(reduced_event):
    page, files = (reduced_event / "report.html").read_text(encoding="utf-8"), list(reduced_event.glob("figures/*"))
    kinds = [
        "models",
        "scan",
        "light_curve",
        "images",
        "regression",
        "centroid_shift",
        "colour_magnitude",
        "seeing_sweep",
        "weights",
    ]
    assert all(any(file.name.startswith(kind) for file in files) for kind in kinds)
    assert all(file.read_bytes().startswith(b"%PDF") and f"figures/{file.name}" in page for file in files)
    assert (reduced_event / "summary.png").read_bytes().startswith(b"\x89PNG")
    assert "could not be drawn" not in page


def test_drawn_afresh_in_another_folder_every_product_has_the_same_bytes(context, reduced_event):
    context.redo = True
    report.run(context)
    assert {"report.html", "summary.png", "figures/models.pdf"} < context.products
    for name in context.products:
        assert (context.workspace.root / name).read_bytes() == (reduced_event / name).read_bytes(), name


def test_only_a_figure_that_changed_is_drawn_again_and_its_failure_costs_only_itself(context, monkeypatch):
    def fail(figure, formats):
        raise ValueError("no ink")

    monkeypatch.setattr(sheet, "render", fail)
    record = context.store.folder.parent / "images" / "record.json"
    record.write_text(record.read_text().replace('"weights":[', '"weights":[-', 1).replace("[--", "["))
    (warning,) = report.run(context).warnings
    assert warning.startswith("figures/weights.pdf could not be drawn")
    assert warning in (context.workspace.root / "report.html").read_text(encoding="utf-8")
    assert "figures/weights.pdf" not in context.products


def test_a_frame_set_aside_is_listed_with_its_reason_and_without_the_folders_path(context):
    root = context.workspace.root
    change(
        context,
        "ingest",
        Ingested,
        set_aside={"cut.fits": f"{root}/in/cut.fits ends early"},
        warnings=[f"See {root}/log"],
    )
    report.run(context)
    page = (root / "report.html").read_text(encoding="utf-8")
    assert "Set aside: in/cut.fits ends early" in page
    assert str(root) not in page


def test_the_source_is_where_results_json_puts_it_in_a_window_too(context):
    target = json.loads((context.workspace.root / "results.json").read_text(encoding="utf-8"))["target"]
    assert gather(open_verdicts(context.workspace), context.settings).source == pytest.approx(
        (target["x"], target["y"])
    )
    x, y = context.workspace.record("register", Registered).origin
    change(context, "register", Registered, origin=(x + 3, y + 2))
    assert gather(open_verdicts(context.workspace), context.settings).source == pytest.approx(
        (target["x"] + 3, target["y"] + 2)
    )


def test_a_baseline_is_shown_once_and_with_its_dates_in_full(context):
    text = """
        models.half = { source_fraction = 0.5, baseline = [560, 540] }
        models.all = { source_fraction = 1.0, baseline = [2460540, 2460560] }
    """
    assert gather(open_verdicts(context.workspace), parse_settings(text, Path("event.toml"))).baselines == [
        (2460540, 2460560)
    ]


def test_the_listed_settings_read_back_as_the_same_but_name_no_folder():
    text = """
        frames = "/home/someone/frames"
        zero_points = { I = 27.5 }
        images = { best_two = true }
        [models."close, \\"σ\\""]
        fit = "point-lens"
        parameters = { t_0 = 2460500.1, u_0 = 1e-5, t_E = 20 }
        fixed = ["t_E"]
        [models.theirs]
        table = "rival.txt"
    """
    path = Path("/home/someone/event.toml")
    settings = parse_settings(text, path)
    listed = settings_text(settings)
    assert "someone" not in listed
    assert tomllib.loads(listed)["kernel"] == settings.kernel.model_dump()
    assert parse_settings(listed, path) == settings.model_copy(update={"frames": ()})
