"""The stages, which join the science packages to the output folder."""
