"""Find stars, match them between frames, and resample onto one grid."""
