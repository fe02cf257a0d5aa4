"""The files of the posteriors: each model's samples, and the images' constraint. Part of `model`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lensblend.engine.context import Context
from lensblend.posterior.constraint import Constraint
from lensblend.products.names import file_names
from lensblend.records.model import Model, Modelled

if TYPE_CHECKING:
    from astropy.table import Table

CONSTRAINT = "constraint.json"

_UNITS = {"t_0": "d", "t_E": "d", "alpha": "deg"}
_FLUXES = {
    "f_s": "the source's flux",
    "lens_flux": "the light exactly on the source",
    "offset": "c, of delta_flux = F_s A + c",
}


def samples_paths(modelled: Modelled) -> dict[str, dict[str, str]]:
    """By model, and then by "joint" and "light_curve": the path of a table of samples, within the output folder."""
    return {
        name: {"joint": f"posteriors/{stem}.ecsv", "light_curve": f"posteriors/{stem}.light_curve.ecsv"}
        for name, stem in file_names(modelled.models).items()
        if modelled.models[name].posterior
    }


def samples_table(model: Model, kind: str) -> Table:
    """Samples of equal weight from a model's "joint" or "light_curve" posterior, with a column for each quantity."""
    from astropy.table import Column, Table

    table = Table()
    for name, values in model.samples[kind].columns().items():
        meaning = next((text for flux, text in _FLUXES.items() if name.startswith(flux)), None)
        table[name] = Column(values, unit=_UNITS.get(name), description=meaning)
    table.meta["fixed"] = {name: value for name, value in model.parameters.items() if name not in table.colnames}
    if summary := model.posterior:
        uses_images = kind == "joint" and not summary.images_unused
        table.meta |= {"with_images": uses_images, "dataset": summary.dataset, "prior": summary.prior}
    return table


def write_posteriors(context: Context, modelled: Modelled, constraint: Constraint | None) -> None:
    """Write both tables of samples of each model that has a posterior, and the `constraint` if there is one."""
    for name, paths in samples_paths(modelled).items():
        for kind, relative in paths.items():
            with context.product(relative) as path:
                samples_table(modelled.models[name], kind).write(path, format="ascii.ecsv")
    if constraint:
        with context.product(CONSTRAINT) as path:
            path.write_text(constraint.to_json(), encoding="utf-8")
