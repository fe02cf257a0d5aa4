"""Images of a microlensing blend and source, after Gould & An (2002).

The names in `__all__` are the public API. Each is imported when first used, which keeps the command line quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from lensblend.errors import FrameError, InputError, LensblendError, StageError

if TYPE_CHECKING:
    from lensblend.api.analysis import Analysis, ModelAnalysis
    from lensblend.api.constraint import read_constraint
    from lensblend.api.event import Event, open_event, run
    from lensblend.api.galactic import galactic_lens
    from lensblend.api.reduction import Reduction
    from lensblend.api.steps import analyse, judge, measure, register, solve, stack, subtract
    from lensblend.api.views import Image
    from lensblend.coadd.constrained import ConstrainedMinimum, constrained_minimum, fix_parameters
    from lensblend.coadd.weights import BlendImages, RunningSums, Weights, blend_images, optimal_weights
    from lensblend.data.value import Value
    from lensblend.lensing.magnification import magnification
    from lensblend.posterior.constraint import Constraint
    from lensblend.posterior.prior import Prior

__version__ = "0.3.0"

__all__ = [
    "Analysis",
    "BlendImages",
    "ConstrainedMinimum",
    "Constraint",
    "Event",
    "FrameError",
    "Image",
    "InputError",
    "LensblendError",
    "ModelAnalysis",
    "Prior",
    "Reduction",
    "RunningSums",
    "StageError",
    "Value",
    "Weights",
    "analyse",
    "blend_images",
    "constrained_minimum",
    "fix_parameters",
    "galactic_lens",
    "judge",
    "magnification",
    "measure",
    "open_event",
    "optimal_weights",
    "read_constraint",
    "register",
    "run",
    "solve",
    "stack",
    "subtract",
]

_HOMES = {
    "coadd.constrained": ("ConstrainedMinimum", "constrained_minimum", "fix_parameters"),
    "coadd.weights": ("BlendImages", "RunningSums", "Weights", "blend_images", "optimal_weights"),
    "lensing.magnification": ("magnification",),
    "data.value": ("Value",),
    "api.galactic": ("galactic_lens",),
    "api.analysis": ("Analysis", "ModelAnalysis"),
    "posterior.prior": ("Prior",),
    "posterior.constraint": ("Constraint",),
    "api.constraint": ("read_constraint",),
    "api.event": ("Event", "open_event", "run"),
    "api.reduction": ("Reduction",),
    "api.steps": ("analyse", "judge", "measure", "register", "solve", "stack", "subtract"),
    "api.views": ("Image",),
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
