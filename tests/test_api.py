import doctest
import inspect
import json
import re
import subprocess
import sys
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import lensblend
from lensblend.engine.manifest import Manifest
from lensblend.simulation import Blend, Scenario, simulate, write_frames
from toy.pipeline import ENVIRONMENT, ToyEvent

PAGE = Path(__file__).parents[1] / "docs" / "api.md"

# What is released cannot be taken back: add to this, and change nothing in it.
VIEWS = "constraint difference(frame) frame(frame) image(model, band, kind='B') reference(dataset) results"
PRESENTATION = (
    "blend_image(f_s, band=None, *, model=None, kind='B_best') latex(models=None) plot "
    "samples(model=None, *, images=True) table()"
)
PUBLIC = {
    "run": "(frames=(), *, out, config=None, jobs=None, exact=False)",
    "open_event": "(out)",
    "Event": f"folder lightcurve {VIEWS} {PRESENTATION}",
    "analyse": "(frames, times, *, target=None, models=None, bands=None, coordinates=None, gain=None, read_noise=None, "
    "saturation=None, site=None, epoch=None, datasets=None, names=None, prior=None, config=None)",
    "register": "(frames, times, *, target=None, bands=None, datasets=None, names=None, coordinates=None, site=None, "
    "config=None)",
    "subtract": "(reduction, *, config=None)",
    "measure": "(reduction, *, config=None)",
    "solve": "(reduction, models=None, *, prior=None, config=None)",
    "stack": "(reduction, *, config=None)",
    "judge": "(reduction, *, config=None)",
    "Reduction": "lightcurve notes set_aside warnings with_frame(frame, image) with_lightcurve(table) without(*frames) "
    f"{VIEWS}",
    "Analysis": f"source lightcurve models set_aside warnings skies notes {VIEWS} {PRESENTATION}",
    "Prior": "parameters lens_light description",
    "read_constraint": "(path)",
    "Constraint": "light zero_points light_curves prior blend_ratio() datasets from_json of "
    "light_curve(dataset=None) pdf(pylima_parameters) to_json() with_prior(prior)",
    "ModelAnalysis": "verdict tension conclusion explanation parameters errors f_s f_b lens_limit images sharp_images "
    "motions",
    "Value": "value error sigmas",
    "Image": "data error header wcs",
    "optimal_weights": "(magnification, weight)",
    "Weights": "b s",
    "blend_images": "(images, magnification, weight, *, variance=None)",
    "BlendImages": "b s b_err s_err",
    "RunningSums": "(shape) add(image, magnification, weight, variance=None) result()",
    "constrained_minimum": "(best, covariance, constraints, targets)",
    "fix_parameters": "(best, covariance, fixed)",
    "ConstrainedMinimum": "parameters covariance multipliers rise",
    "magnification": "(times, parameters, *, limb_darkening=0.0, coordinates=None, orbit=None)",
    "galactic_lens": "(l, b, *, t_E, theta_E=None, pi_E=None, pi_E_N=None, pi_E_E=None, pi_E_correlation=0.0, "
    "t_0_par=None, theta_E_low=None, theta_E_high=None, pi_E_low=None, pi_E_high=None, source_distance=None, "
    "remnants=True, seed=0)",
    "LensblendError": "Exception",
    "InputError": "LensblendError ValueError",
    "StageError": "LensblendError RuntimeError",
    "FrameError": "LensblendError ValueError",
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters if each.name != "self"]))


def outline(thing):
    """A function's signature; an error's bases; or a class's fields and its public members, inherited ones too."""
    if inspect.isfunction(thing):
        return signature(thing)
    if issubclass(thing, Exception):
        return " ".join(base.__name__ for base in thing.__bases__)
    if issubclass(thing, tuple):
        return " ".join(thing._fields)
    parts = [field.name for field in fields(thing)] if is_dataclass(thing) else [signature(thing)]
    members = [
        name + (signature(member) if inspect.isfunction(member) else "")
        for name, member in inspect.getmembers(thing)
        if name not in parts
    ]
    return " ".join(part for part in parts + members if not part.startswith("_"))


def parts_of(text):
    """An outline's names, each with its signature, in any order."""
    return sorted(re.findall(r"\w*\(.*?\)(?= |$)|\w+", text))


def test_the_public_names_and_signatures_stay_as_released():
    found = {name: parts_of(outline(getattr(lensblend, name))) for name in lensblend.__all__}
    assert found == {name: parts_of(text) for name, text in PUBLIC.items()}
    assert [name for name in PUBLIC if f"`{name}" not in PAGE.read_text(encoding="utf-8")] == []
    assert not hasattr(lensblend, "misspelt")


def test_a_tuple_keeps_the_order_of_its_fields():
    for name in ("Weights", "BlendImages", "ConstrainedMinimum", "Value", "Image"):
        assert outline(getattr(lensblend, name)) == PUBLIC[name]


def test_the_examples_in_the_docs(tmp_path, monkeypatch):
    """On a smaller event than the demo's, for speed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lensblend.engine.pool.default_jobs", lambda: 1)
    event = Scenario(size=128, frames={"I": 16}, blends=[Blend(9000, offset=(2.6, 1.5))], source=(63.0, 64.0))
    simulation, lens = simulate(event, 1), event.magnification
    write_frames(simulation, Path("demo/frames"))
    Path("demo/event.toml").write_text(
        f'target = {{ frame = "{simulation.frames[0].name}", x = 64, y = 65 }}\n'
        f"models.true.parameters = {{ t_0 = {lens.t_0}, u_0 = {lens.u_0}, t_E = {lens.t_E} }}\n"
    )
    failed, tried = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert (failed, tried > 15) == (0, True)


def test_a_script_needs_no_main_guard(tmp_path):
    ToyEvent(tmp_path)
    (tmp_path / "script.py").write_text(
        "import sys, lensblend, lensblend.api.reduce, toy.pipeline\n"
        "sys.modules.update(toy.pipeline.STAND_INS)\n"
        "lensblend.api.reduce.PRELOAD.clear()\n"
        "print(lensblend.run('frames', out='out', jobs=2).results['total'])\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("6.0\n", "model: the model is a toy\n")


@pytest.fixture
def event(tmp_path):
    Manifest().write(tmp_path)
    (tmp_path / "results.json").write_text(json.dumps({"models": {"close": {"bands": {"I": {"B": "b.fits"}}}}}))
    planes = [fits.ImageHDU(np.float32([[value, np.nan]]), name=name) for name, value in [("SCI", 3), ("ERR", 0.5)]]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(tmp_path / "b.fits")
    return lensblend.open_event(str(tmp_path))


def test_an_image_comes_with_its_errors_in_native_order(event):
    image = event.image("close", "I")
    np.testing.assert_equal([image.data, image.error], [[[3, np.nan]], [[0.5, np.nan]]])
    assert image.data.dtype.isnative


@pytest.mark.parametrize(
    ("asked", "has"), [(("wide", "I"), "close"), (("close", "V"), "I"), (("close", "I", "S"), "B")]
)
def test_an_image_that_is_not_there_names_those_that_are(event, asked, has):
    with pytest.raises(lensblend.InputError, match=f"It has: {has}"):
        event.image(*asked)


def test_an_unfinished_event_says_what_to_do(event, tmp_path):
    with pytest.raises(lensblend.InputError, match="lensblend run --out"):
        _ = event.lightcurve
    with pytest.raises(lensblend.InputError, match="no output folder"):
        lensblend.open_event(tmp_path / "elsewhere")


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("blend.weights", ["optimal_weights", "blend_images", "RunningSums"]),
        ("blend.constrained", ["constrained_minimum", "fix_parameters"]),
        ("lensing.magnification", ["magnification"]),
    ],
)
def test_the_longer_import_paths_give_the_public_objects(module, names):
    assert all(getattr(import_module(f"lensblend.{module}"), name) is getattr(lensblend, name) for name in names)
