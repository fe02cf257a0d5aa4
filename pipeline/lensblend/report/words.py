"""What the report says in its own words. Each model's explanation comes from `diagnose`."""

from __future__ import annotations

import math

from lensblend.photometry.resolve import SIGNIFICANT
from lensblend.records.diagnose import Diagnosed, ModelDiagnosis, Scan, Verdict
from lensblend.report.numbers import as_exact_as, known, number

VERDICTS: dict[Verdict, str] = {
    "negative": "A hole at the source",
    "none": "No blended light",
    "offset": "A star beside the source",
    "artifact": "A copy of the source",
    "lens-candidate": "Possibly the lens",
    "inconclusive": "Cannot tell",
}
KINDS = {"given": "given", "table": "from a table", "fitted": "fitted here", "source-fraction": "a source fraction"}

REFERENCES = {
    "The method": "Gould & An 2002, ApJ, 565, 1381",
    "Image subtraction": "Alard & Lupton 1998, ApJ, 503, 325; Alard 2000, A&AS, 144, 363",
    "The sharp images": "Zackay & Ofek 2017, ApJ, 836, 188",
    "The centroid shift": "Alard, Mao & Guibert 1995, A&A, 300, L17",
    "VBMicrolensing, for finite sources, binary lenses and parallax": "Bozza et al. 2025, A&A, 694, A219",
    "Finding stars": "Bertin & Arnouts 1996, A&AS, 117, 393; Barbary 2016, JOSS, 1, 58",
    "Astropy": "Astropy Collaboration 2022, ApJ, 935, 167",
    "Photutils": "Bradley et al., doi:10.5281/zenodo.596036",
}


def standing(diagnosis: ModelDiagnosis) -> str:
    """What the images make of the model, whatever the blend is: "against", "allowed" or "untested"."""
    if diagnosis.tension is None or math.isnan(diagnosis.tension):
        return "untested"
    return "against" if diagnosis.tension > SIGNIFICANT else "allowed"


def headline(diagnosed: Diagnosed) -> str:
    standings = [standing(diagnosis) for diagnosis in diagnosed.models.values()]
    total, against, allowed = len(standings), standings.count("against"), standings.count("allowed")

    def share(count: int) -> str:
        if count < total:
            return f"{count} of the {total} models"
        return {1: "the model", 2: "both models"}.get(total, f"all {total} models")

    if against:
        return f"The images count against {share(against)}"
    if allowed == total:
        return f"The images are consistent with {share(total)}"
    if allowed:
        return f"The images are consistent with {share(allowed)}, and cannot test the rest"
    return f"The images cannot test {'the model' if total == 1 else 'these models'}"


def allowed_range(scan: Scan, *, bands: int) -> str:
    low, high = scan.low > 0, known(scan.high)
    if not low and not high:
        return f"With no lens model, they set no limit on F_s in band {scan.band}."
    if low and high:
        limits = f"from {as_exact_as(scan.low, scan.high - scan.low)} to {as_exact_as(scan.high, scan.high - scan.low)}"
    else:
        limits = f"above {number(scan.low)}" if low else f"up to {number(scan.high)}"
    caveat = " The lower limit assumes a dark lens." if low and bands == 1 else ""
    return f"With no lens model, they allow F_s {limits} counts in band {scan.band} ({SIGNIFICANT:g}σ).{caveat}"
