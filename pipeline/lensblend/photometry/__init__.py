"""The PSF, difference flux, crowded-field flux, and the regression between them."""
