"""The constants that can move a verdict, in one place, each with its reason. See also docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Accuracy:
    """How far the data are trusted, and how much evidence each conclusion needs."""

    # Errors that grow with a star's light, as shares of it. Each keeps the brightest star from ruling a fit.
    pixel_error: float = 0.003  # of any pixel: the flat field, and interpolation between pixels
    star_error: float = 0.01  # of a model of a star, beside the star itself
    subtraction_error: float = 0.02  # the most that a constant star leaves in a sound difference

    # A frame's own pixels.
    noise_agreement: float = 1.35  # factor within which their noise bears out a gain: small frames scatter by 1.2
    cosmic_ray_sigmas: float = 5.0  # for a pixel to be masked as too sharp: noise gives one in a few million
    most_clipped: float = 0.15  # share of a frame that clipping may wipe out: beyond it, what is left is biased high

    # The source's PSF, in each of its `shape_modes`, as a share of the PSF.
    source_shape_error: float = 0.008  # how far the PSF of the field's stars may miss it
    rough_shape_error: float = 0.04  # the same, where those stars are too few or faint, or the source is among them
    star_shape_error: float = 0.002  # and how far any other star may then miss it, for its colour and place
    # Share of its peak by which any pixel of the wings may miss it. Without this, the ripples of a sharp frame's model
    # far from a saturated core get most of the weight, and noise in a model biases a fitted flux low.
    wing_ripple: float = 0.01
    worst_flux_unit: float = 0.1  # share by which an aperture may differ from the PSF's flux: its own wings take 0.04
    detector_fault_sigmas: float = 3.5  # for a change of its shape with brightness to count: seven kinds are tried

    # Undersampled frames that are measured on their own pixels.
    source_width_error: float = 0.0015  # FWHM²: how far its second moments may miss the field's PSF, colour apart
    wing_error: float = 0.06  # share of a star's wings: its colour moves their rings, and changes their light as much
    star_motion: float = 0.025  # FWHM a year on each axis, where one season cannot measure it: the bulge's, for Roman
    # FWHM: how far the light on the source strays from where the peak showed it, within a season and with its colour.
    season_shift: float = 0.002
    lens_motion_spread: float = 7.0  # mas a year on each axis: the prior on a lens's motion, wide enough for the disc's

    # The stars that make up F_b. Noise gives each gain in χ² somewhere near the source about once in 300 images.
    new_star_chi2: float = 18.0  # for a star that the field's list lacks
    offset_star_chi2: float = 13.0  # for light at the source to be a star beside it
    known_star_chi2: float = 6.0  # for a listed star to be kept
    blend_reach: float = 1.15  # in the frames' usual FWHM: a star this near to the source counts in F_b
    hidden_star_share: float = 0.07  # of the light at the source: a star this faint is lost in it
    variable_sigmas: float = 8.0  # of a light curve's χ², for a star to be a variable: thousands of pixels are tried

    # Errors of B that are stated, since nothing in the frames measures them.
    outer_flux_error: float = 0.3  # share of a listed star's flux, beyond the disc in which stars are sampled
    outer_position_error: float = 0.1  # FWHM, of such a star: the list merges close pairs
    dataset_flux_error: float = 0.03  # share by which a star strays between datasets, beyond what its colour explains
    dataset_position_error: float = 0.01  # FWHM, likewise: refraction, proper motion and the tie between the grids
    colour_floor: float = 0.02  # share of the point's flux in each dataset: no colour is known better
    # Share of the light on the source. Simulated faults of a detector that faint stars did not show left up to 5%.
    linearity_error: float = 0.015
    point_per_shape: float = 4.0  # flux on the source for each unit of a faint star's odd shape; simulated, 2 to 8
    # The most that stars beside the source widen its image. One at half a FWHM gives 1 and 0.5, and a nearer one less.
    widening_per_elongation: float = 2.0
    widening_per_shift: float = 0.5
    galaxy_core_error: float = 0.1  # share of a galaxy's flux: its core can be brighter or fainter than a disc's

    # The prior on the hidden stars. Below the faintest counted star, N(>F) goes on as F^−slope.
    faint_slope: float = 0.5  # in the bulge and the disc it is 0.2 to 0.8, or 0.08 to 0.32 dex a magnitude
    faint_slope_error: float = 0.25
    star_density_error: float = 0.3  # in ln(density): the field is not even, and a count near its limit is rough
    galaxies_per_star: float = 0.01  # rare, so that a scene holds extended light only where the data ask for it

    # A sharp image from another year.
    least_sharpness: float = 2.5  # times the resolution of the frames that saw the event: with less it splits no blend
    proper_motion: float = 3.0  # mas a year on each axis, as in the bulge. The errors' tails hold the faster stars
    fastest_lens: float = 20.0  # mas a year, which few lenses in a thousand exceed: a star within reach may be the lens
    star_variability: float = 0.015  # share by which any star's flux may change, however steady the bright ones are
    sharp_contrast: float = 0.35  # of a star's flux × (1 + (r/FWHM)²)^−1.5: fainter ones may be its rings and spikes
    worst_star_shape: float = 0.2  # share of a star that its PSF leaves: beyond it, it may be a cosmic ray or a pair
    overlooked_stars: float = 0.01  # share of the stars above its limit that it lacks, for their colour or an outburst

    # What the frames must give before any verdict.
    fewest_control_stars: int = 3  # fewer cannot measure the PSF and the systematic errors
    worst_flux_scale: float = 0.05  # rms over the frames, on constant stars
    least_signal: float = 10.0  # sigmas by which the source varies, over all the frames
    least_change: float = 0.03  # share of the light at the source: a constant star's residuals reach a little less
    worst_source_position: float = 0.5  # FWHM, 1σ
    worst_r_hat: float = 1.2  # of the sampler's chains at their longest
    worst_misfit: float = 4.0  # sigmas, of the scene's χ² and of faint stars' shapes: sound events stay under 3
    worst_nonlinearity: float = 0.05  # share of the baseline flux. Less is carried as an error

    # The evidence that each verdict needs, beside the 3σ of `SIGNIFICANT`.
    blind_error: float = 1 / 3  # share of F_s: an error this large could hide any wrong model
    blind_colour_error: float = 0.25  # magnitudes: a colour with this error could be almost any star's
    odds_for_another_star: float = 100.0  # against the source's colour, at which light is called another star's
    odds_against_copy: float = 5.0  # and at which it no longer counts against the model
    moving_light_sigmas: float = 5.0  # of a speed, for light to be the lens's: one of zero comes out at about 2
    least_blend: float = 0.07  # share of the baseline flux: a fainter star beside the source is no blend to speak of
    bright_blend: float = 0.25  # share of F_s: where a star this bright may hide there, "none" would be a guess
    chance_of_bright_blend: float = 0.2  # the probability at which it may
    sure_star: float = 0.99  # the probability with which a star must be there, to be listed

    # By which the frames must prefer a model to another observatory's own curve, before that table is set aside.
    contradiction_sigmas: float = 5.0

    # The kernel and the flux scale.
    spatial_term_sigmas: float = 2.0  # by which left-out stars must favour a kernel's spatial terms: five can, not four
    loose_flux_scale: float = 0.015  # a kernel whose error on a star's flux is larger is not to be relied on

    # Share of its error by which new frames may be expected to move a result that is kept. `--exact` keeps none.
    kept_result_shift: float = 0.18


ACCURACY = Accuracy()
