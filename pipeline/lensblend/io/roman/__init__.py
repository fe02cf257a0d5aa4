"""The files of the Roman Space Telescope: Level 2 images, astrocut's cutouts of them, and reference PSFs."""
