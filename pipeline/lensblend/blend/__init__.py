"""The images B and S, and what they say of a model."""
