"""A FITS file becomes a frame: headers, times, calibration, masks and noise."""
