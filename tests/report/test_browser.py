"""The page in headless Chromium. A script added to its end plays the reader, and logs what it sees."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from lensblend.report.contents import FrameRow
from lensblend.report.figures import plan_figures
from lensblend.report.stretch import PALETTE

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--enable-logging=stderr",
    "--dump-dom",
]

READER = """<script>
addEventListener("load", () => {
  const pixels = ({ width, height }) => {
    const copy = new OffscreenCanvas(width, height).getContext("2d"); // Chromium warns if one is read twice
    copy.drawImage(byId("live"), 0, 0);
    return [...copy.getImageData(0, 0, width, height).data];
  };
  const look = () => ({
    pixels: pixels(byId("live")),
    flux: Number(byId("f-s").value),
    standing: byId("standing").value,
  });
  const slide = (flux) => {
    byId("slider").value = flux;
    byId("slider").dispatchEvent(new Event("input"));
    return look();
  };
  const sort = (title) => {
    const heading = [...byId("frame-table").tHead.rows[0].cells].find((cell) => cell.textContent.startsWith(title));
    heading.firstChild.click();
    return [...byId("frame-table").tBodies[0].rows].map((row) => row.cells[heading.cellIndex].textContent);
  };
  const seen = { start: look(), least: slide(0), most: slide(byId("slider").max) };
  seen.models = [...document.querySelectorAll(".lane")].map((lane) => (lane.click(), look()));
  seen.sweep = Array.from({ length: 201 }, (_, step) => {
    const { flux, standing } = slide((step / 200) * byId("slider").max);
    return { flux, standing };
  });
  seen.sorted = [sort("Sky"), sort("Sky")];
  seen.broken = [...document.images].filter((image) => !image.naturalWidth).length;
  document.documentElement.textContent = `SEEN${JSON.stringify(seen)}SEEN`;
});
</script>"""

# For each frame: the page itself if it is too wide, and any card whose contents are.
MEASURER = """<script>
addEventListener("load", () => {
  const tooWide = ({ contentDocument: page }) =>
    [page.documentElement, ...page.querySelectorAll(".card, .card > *")]
      .filter((part) => part.scrollWidth > part.clientWidth)
      .map((part) => `${part.tagName}.${part.className}`);
  const seen = [...document.querySelectorAll("iframe")].map(tooWide);
  document.documentElement.textContent = `SEEN${JSON.stringify(seen)}SEEN`;
});
</script>"""

pytestmark = pytest.mark.skipif(BROWSER is None, reason="no Chromium on the PATH")


def browse(page, folder):
    (folder / "report.html").write_text(page, encoding="utf-8")
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    place = [f"--user-data-dir={folder / 'profile'}", "--window-size=500,800", (folder / "report.html").as_uri()]
    return subprocess.run([BROWSER, *FLAGS, *as_root, *place], capture_output=True, text=True, check=True, timeout=120)


def what_was_seen(visit):
    return json.loads(re.search(r"SEEN(.*)SEEN", visit.stdout)[1])


@pytest.fixture(scope="module")
def visit(contents, page_of, tmp_path_factory):
    rows = [FrameRow("lost.fits", reason="truncated"), FrameRow("dark.fits", sky=-20.5), FrameRow("dim.fits", sky=-3.0)]
    page = page_of(replace(contents, frames=rows + contents.frames), ["light_curve", "weights"])
    return browse(page.replace("</body>", f"{READER}</body>"), tmp_path_factory.mktemp("browser"))


@pytest.fixture(scope="module")
def seen(visit):
    return what_was_seen(visit)


def picture(view):
    pixels = np.reshape(view["pixels"], (-1, 4))[:, :3]
    side = round(len(pixels) ** 0.5)
    return pixels.reshape(side, side, 3)[::-1]


def test_the_console_is_silent_and_every_image_loads(visit, seen):
    assert [line for line in visit.stderr.splitlines() if ":CONSOLE" in line] == []
    assert seen["broken"] == 0


def test_the_slider_turns_a_false_star_into_a_hole(contents, seen):
    x, y = map(round, contents.pictures[contents.first_dataset].source)
    star, hole = (picture(seen[end])[y, x] for end in ("least", "most"))
    assert star[0] > star[2] + 50
    assert hole[2] > hole[0] + 50
    assert seen["start"]["standing"] == "Allowed"
    assert seen["most"]["standing"].startswith("Digs a hole")


def test_at_a_models_flux_the_slider_shows_the_b_that_was_made_from_the_frames(contents, seen):
    plan = plan_figures(contents)
    for view, (name, fluxes) in zip(seen["models"], plan.scan.models.items(), strict=True):
        made = PALETTE[plan.tiles[contents.first_dataset].of_kind(name, "B_best").levels]
        assert view["flux"] == pytest.approx(fluxes.f_s, rel=0.01)
        assert np.abs(picture(view) - made).max() <= (5 if name == plan.scan.scan.model else 40)


def test_frames_sort_by_number_both_ways_with_the_unknown_last(seen):
    for column, falling in zip(seen["sorted"], (False, True), strict=True):
        assert column == [*sorted(column[:-1], key=lambda text: float(text.replace("−", "-")), reverse=falling), "–"]


def test_the_slider_says_allowed_only_where_no_curve_is_above_three_sigmas(contents, seen):
    curves = [curve.T for curve in plan_figures(contents).scan.curves() if curve.size]
    allowed = [view["flux"] for view in seen["sweep"] if view["standing"] == "Allowed"]
    assert allowed
    assert max(np.interp(allowed, f_s, sigmas).max() for f_s, sigmas in curves) < 3.1


def test_with_five_models_nothing_is_cut_off_or_sticks_out_on_a_desk_or_a_phone(contents, vary, page_of, tmp_path):
    names = ["close", "wide", "close, with a negative impact parameter", "a_name_with_no_space_in_it_at_all", "θ"]
    event = replace(vary.models(contents, names), warnings=["See /a/long/path" + "/further" * 20])
    page = html.escape(page_of(event, ["light_curve", "models"]))
    frames = "".join(f'<iframe style="width:{width}px;height:900px" srcdoc="{page}"></iframe>' for width in (1400, 390))
    assert what_was_seen(browse(frames + MEASURER, tmp_path)) == [[], []]
