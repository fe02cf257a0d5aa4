"""Images of a microlensing blend and source, after Gould & An (2002)."""
