"""Images of a microlensing blend and source, after Gould & An (2002)."""

__version__ = "0.1.0"
