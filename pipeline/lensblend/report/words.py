"""What the report says in its own words. Each model's explanation comes from `diagnose`."""

from __future__ import annotations

from lensblend.inference.results import Verdict
from lensblend.inference.verdict import ruled_out, standing
from lensblend.records.diagnose import Diagnosed, ModelDiagnosis
from lensblend.report.orientation import Orientation

VERDICTS: dict[Verdict, str] = {
    "negative": "A hole at the source",
    "none": "No blended light",
    "offset": "A star beside the source",
    "artifact": "A copy of the source",
    "lens-candidate": "Possibly the lens",
    "inconclusive": "Cannot tell",
}
SHORT_VERDICTS: dict[Verdict, str] = {
    "negative": "a hole",
    "none": "no light",
    "offset": "an offset star",
    "artifact": "a source copy",
    "lens-candidate": "a lens candidate",
    "inconclusive": "cannot tell",
}
KINDS = {"given": "given", "table": "from a table", "fitted": "fitted here", "source-fraction": "a source fraction"}
_MOST_LETTERS = 32  # of models' names in the headline

REFERENCES = {
    "The method": "Gould & An 2002, ApJ, 565, 1381",
    "Image subtraction": "Alard & Lupton 1998, ApJ, 503, 325; Alard 2000, A&AS, 144, 363",
    "The sharp images": "Zackay & Ofek 2017, ApJ, 836, 188",
    "The centroid shift": "Alard, Mao & Guibert 1995, A&A, 300, L17",
    "VBMicrolensing, for finite sources and binary lenses": (
        "Bozza 2010, MNRAS, 408, 2188; Bozza et al. 2018, MNRAS, 479, 5157"
    ),
    "Annual parallax": "Gould 2004, ApJ, 606, 319",
    "Finding stars": "Bertin & Arnouts 1996, A&AS, 117, 393; Barbary 2016, JOSS, 1, 58",
    "Astropy": "Astropy Collaboration 2022, ApJ, 935, 167",
    "Photutils, for grids of PSFs": "Bradley et al., doi:10.5281/zenodo.596036",
}


def verdict(diagnosis: ModelDiagnosis) -> str:
    """The verdict in a few words. A real neighbour must not hide what is wrong beside it."""
    if diagnosis.verdict == "offset" and standing(diagnosis) == "against":
        return "A hole beside a star" if ruled_out(diagnosis) else "Extra light beside a star"
    return VERDICTS[diagnosis.verdict]


def headline(diagnosed: Diagnosed) -> str:
    """The page's title: which of the models the images count against, or else which they allow."""
    models = diagnosed.models
    total = len(models)
    against = [name for name in models if standing(models[name]) == "against"]
    allowed = [name for name in models if standing(models[name]) == "allowed"]

    def share(names: list[str]) -> str:
        """Those models, by name if that is short, and else by number."""
        if len(names) == total:
            return {1: "the model", 2: "both models"}.get(total, f"all {total} models")
        if len(names) <= 2 and len("".join(names)) <= _MOST_LETTERS:
            return f"the model{'s' * (len(names) - 1)} " + " and ".join(f"“{name}”" for name in names)
        return f"{len(names)} of the {total} models"

    if against:
        verb = "rule out" if all(ruled_out(models[name]) for name in against) else "count against"
        return f"The images {verb} {share(against)}"
    if len(allowed) == total:
        return f"The images are consistent with {share(allowed)}"
    if allowed:
        return f"The images are consistent with {share(allowed)}, and cannot test the rest"
    return f"The images cannot test {'the model' if total == 1 else 'these models'}"


def direction(ra: float, dec: float) -> str:
    """`ra` and `dec`, given in degrees, to a second of time and an arcminute: a telescope's pointing is no better."""
    seconds = round(ra * 240) % 86400
    arcminutes = round(abs(dec) * 60)
    hours = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"RA {hours}, Dec {'−' if dec < 0 else '+'}{arcminutes // 60:02}:{arcminutes % 60:02}"


def north_and_east(orientation: Orientation) -> str:
    """A sentence that says which way north and east lie in the images."""

    def way(angle: float) -> str:
        quarter = round(angle / 90)
        side = ("up", "left", "down", "right")[quarter % 4]
        turn = round(angle - 90 * quarter)
        return f"{abs(turn)}° {'anticlockwise' if turn > 0 else 'clockwise'} from {side}" if abs(turn) > 1 else side

    return f"North is {way(orientation.north)}, and east is {way(orientation.east)}."


def coordinates(ra: float, dec: float) -> str:
    """`ra` and `dec`, given in degrees, in sexagesimal to about ten milliarcseconds."""
    sign = "−" if dec < 0 else "+"
    return f"{_sexagesimal(ra / 15, 3, wrap=24)} {sign}{_sexagesimal(abs(dec), 2, wrap=360)}"


def _sexagesimal(value: float, decimals: int, *, wrap: int) -> str:
    """Hours or degrees, with minutes and seconds. They start again from zero at `wrap`."""
    minutes, seconds = divmod(round(value * 3600, decimals), 60)
    return f"{minutes // 60 % wrap:02.0f}:{minutes % 60:02.0f}:{seconds:0{decimals + 3}.{decimals}f}"
