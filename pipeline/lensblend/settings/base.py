"""What all parts of the settings share."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A table of the settings file. An unknown key is an error. Every `Path` in it is absolute once loaded."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
