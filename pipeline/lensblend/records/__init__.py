"""What each stage found, as it is stored in the output folder."""
