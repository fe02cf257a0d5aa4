"""Alard–Lupton kernels, the reference image, and the differences."""
