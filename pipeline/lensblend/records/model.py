"""What `model` found."""

from lensblend.records.base import Record, StageRecord


class Fluxes(Record):
    f_s: float
    f_s_err: float  # includes the errors of fitted parameters
    f_b: float
    f_b_err: float  # includes those too, and the zero point's with its confusion
    f_s_model_err: float  # the part of f_s_err that the fitted parameters cause; 0 for a given model
    f_b_model_err: float  # the same for f_b_err
    chi2: float
    points: int


class Model(Record):
    kind: str  # "given", "table", "fitted" or "source-fraction"
    parameters: dict[str, float]
    errors: dict[str, float]  # where fitted
    magnification: dict[str, float]  # by frame name, for every measured frame of `bands`
    bands: dict[str, Fluxes]  # only those whose magnifications can separate B from S


class Modelled(StageRecord):
    models: dict[str, Model]
