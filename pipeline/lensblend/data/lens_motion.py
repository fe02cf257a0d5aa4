"""The motion of a lens away from its source, as frames of several seasons show it."""

from dataclasses import dataclass

from lensblend.data.value import Value


@dataclass(frozen=True)
class LensMotion:
    """The heliocentric proper motion of the lens less that of the source, in mas a year.

    Attributes:
        east, north: Its equatorial components. They give the direction.
        speed: Its size. It may be better known than the components, since an elongated image does not say at which
            end the lens is.
        chance_reversed: That the lens went the other way. The components' errors hold it only if it is over 2%.
    """

    east: Value
    north: Value
    speed: Value
    chance_reversed: float = 0.0
