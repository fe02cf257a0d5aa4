import math
import re
from dataclasses import replace
from html.parser import HTMLParser

import pytest

from lensblend.report.contents import FrameRow
from lensblend.report.figures import SHOWN_AS_DRAWN
from lensblend.report.numbers import with_error

MARKUP = "</script></pre><blink a='1'>\"&amp; {{ 7 * 7 }}"


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags = []
        self.text = ""
        self.addresses = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.cdata_elem is None:
            self.text += data


def test_every_models_card_comes_first_with_its_verdict_and_fluxes(contents, page_of):
    cards = page_of(contents).partition('id="scan"')[0].split("<article")[1:]
    for card, (name, found) in zip(cards, contents.diagnosed.models.items(), strict=True):
        text = Parsed(card).text
        fluxes = contents.modelled.models[name].bands[contents.first_dataset]
        assert all(part in text for part in (name, found.verdict))
        assert with_error(fluxes.f_s, fluxes.f_s_err) in text
        f_b = found.bands[contents.first_dataset].f_b
        assert with_error(f_b.value, f_b.error).replace("-", "−") in text
        assert found.tension is None or f"Tension {found.tension:.1f}σ" in text


def test_the_page_needs_no_other_file(reduced_event):
    page = (reduced_event / "report.html").read_text(encoding="utf-8")
    assert {address.partition(":")[0] for address in Parsed(page).addresses if address[0] != "#"} == {"data"}
    assert not re.search(r"url\(|@import|https?://", page)


def test_names_and_messages_stay_text(contents, vary, page_of):
    event = vary.models(contents, [f"model {MARKUP}"], diagnosis={"explanation": f"why {MARKUP}"})
    row = FrameRow(f"file {MARKUP}", dataset=f"band {MARKUP}", reason=f"reason {MARKUP}")
    texts = {"grid": f"grid {MARKUP}", "settings": f"settings {MARKUP}"}
    page = Parsed(
        page_of(replace(event, frames=[row], warnings=[f"warning {MARKUP}"], notes=[f"note {MARKUP}"], **texts))
    )
    assert "blink" not in page.tags
    for what in ("model", "why", "file", "band", "reason", "grid", "settings", "warning", "note"):
        assert f"{what} {MARKUP}" in page.text


def test_warnings_are_counted_at_the_top_and_listed_before_the_evidence(contents, page_of):
    warnings = [f"Trouble number {index}." for index in range(9)]
    top, _, rest = page_of(replace(contents, warnings=warnings)).partition("<h1>")
    assert "9 warnings" in top
    assert all(warning in rest.partition('id="scan"')[0] for warning in warnings)


def no_model_fits(contents, vary):
    event = vary.models(contents, ["bad"], model={"adequate": False}, diagnosis={"tension": None, "scan": None})
    return vary.diagnosed(event, scan=None, centroid_shifts={}, four_fluxes=None, colours={})


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda c, vary: vary.one_band(vary.models(c, ["half"], model={"curve": None})), ["no curve", "second band"]),
        (no_model_fits, ["Misses the light curve", "There is no scan", "Not measured", "cannot test the model"]),
        (lambda c, vary: vary.unmeasured(c), ["Tension unknown", "no limit"]),
    ],
)
def test_what_an_event_lacks_is_said_and_the_rest_is_drawn(contents, vary, page_of, make, said):
    page = page_of(make(contents, vary), SHOWN_AS_DRAWN)
    assert all(words in Parsed(page).text for words in said)
    assert page.count('class="chart"') >= 4
    assert not re.search(r"\b(nan|inf|None)\b", re.sub(r'"data:[^"]*"|<script.*?</script>', "", page, flags=re.S))


def test_an_infinite_tension_counts_against_a_model(contents, vary, page_of):
    page = page_of(vary.models(contents, ["m"], diagnosis={"tension": math.inf, "verdict": "offset"}))
    assert 'class="tension against"' in page


def test_five_thousand_frames_and_eight_models_take_under_ten_megabytes(contents, vary, page_of):
    page = page_of(vary.models(vary.frames(contents, 5000), list("abcdefgh")), SHOWN_AS_DRAWN)
    assert page.count("/frame.fits</td>") == 5000
    assert len(page.encode()) < 10e6
