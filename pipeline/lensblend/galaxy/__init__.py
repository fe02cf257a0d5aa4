"""A model of the Galaxy towards the bulge, and the lenses that it allows for an event."""
