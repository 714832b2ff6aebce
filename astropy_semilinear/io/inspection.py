"""What was made of an image, before any fit."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._utils.values import PathLike
from ..imaging.noise.sky import BLOCK_SIDE, noise_ratios
from ..imaging.observation import Observation, frame_of, read_observation
from ..imaging.radio.dirty import DirtyImage
from ..imaging.radio.files import holds_visibilities
from ..imaging.radio.visibilities import Visibilities
from ..plotting.observation import plot_observation

# Within this range of the sky's scatter over the map, the two are said to agree.
_AGREES = (0.8, 1.25)
# Independent pixels scatter alike alone and in blocks, to within this factor.
_CORRELATED = 1.2


def _comparison(observation: Observation) -> str:
    pixels, blocks = noise_ratios(observation.data, observation.noise, ~observation.mask)
    if pixels is None:
        return "there is too little sky, or no noise in it, to compare"
    text = f"its scatter is {pixels:.2f} times the noise"
    if blocks is not None:
        text += f", and {blocks:.2f} times in blocks of {BLOCK_SIDE} x {BLOCK_SIDE} pixels"
        if blocks > _CORRELATED * pixels:
            return f"{text}: pixels are correlated, as after resampling"
    verdict = (
        "too large" if pixels < _AGREES[0] else "too small" if pixels > _AGREES[1] else "right"
    )
    return f"{text}: the noise looks {verdict}"


def describe(observation: Observation, origins: dict[str, str]) -> str:
    """Return a line each on image, scale, noise, sky, mask and PSF, and then the notes."""
    if isinstance(observation, DirtyImage):
        beam = f"The beam has a FWHM of {observation.psf_fwhm:.3g} arcsec."
        peak = f"The peak is at {(observation.data / observation.noise).max():.1f} sigma."
        return "\n".join([repr(observation), beam, peak, *observation.notes])
    frame, (height, width) = frame_of(observation), observation.shape
    sides = [f"{side:.4g}" for side in frame.metric.diagonal()]
    scale = " x ".join(dict.fromkeys(sides)) + " arcsec per pixel, "
    if frame.sky is None:
        scale += "as given, with no WCS"
    else:
        scale += f"from the WCS; centre at RA {frame.sky.ra.deg:.6f}, Dec {frame.sky.dec.deg:.6f}"
    psf = "none, so the model is not blurred"
    if observation.psf.size > 1:
        holds = "with" if observation.psf_effective else "without"
        psf = (
            f"{origins.get('psf', 'as given')}; {' x '.join(map(str, observation.psf.shape))} "
            f"pixels, {observation.psf_oversampling} per image pixel, FWHM "
            f"{observation.psf_fwhm:.3g} arcsec, {holds} the pixel's response"
        )
    rows = {
        "archive": origins.get(
            "archive", "not recognised" if origins else "not known without the file"
        ),
        "image": f"{origins.get('image', 'as given')}; {height} x {width} pixels, in "
        f"{observation.unit or 'no stated unit'}"
        + ("" if observation.zero_point is None else f"; zero point {observation.zero_point:.3f}"),
        "scale": scale,
        "noise": f"{origins.get('noise', 'as given')}; median sigma "
        f"{np.median(observation.noise[observation.fitted]):.4g}",
        "sky": _comparison(observation),
        "mask": f"{origins.get('mask', 'no file')}; {observation.mask.sum()} pixels are left out, "
        f"and {observation.fitted.sum()} can be fitted",
        "psf": psf,
    }
    notes = [("" if i else "notes", note) for i, note in enumerate(observation.notes)]
    return "\n".join(f"{key:8} {text}" for key, text in [*rows.items(), *notes])


def inspect_image(
    image: PathLike | Observation | Visibilities, *, figure: Figure | None = None, **options: Any
) -> Figure:
    """Print what is taken as image, noise, mask, PSF and scale, and draw them.

    The noise is also compared with the scatter of the sky. Nothing is fitted.

    Parameters
    ----------
    image : path, `Observation` or `Visibilities`
        A FITS file, as for `Observation.read`, or an observation. Of visibilities, the dirty
        image is shown.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw in; by default a new one from pyplot.
    **options
        For a file, the arguments of `Observation.read`. For visibilities, ``size``,
        ``pixel_scale`` and ``center`` choose the field.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    if isinstance(image, str | os.PathLike) and holds_visibilities(image):
        image = Visibilities.read(image)
    if isinstance(image, Visibilities):
        field = {key: options.pop(key, None) for key in ("size", "pixel_scale", "center")}
        if options:
            raise ValueError(f"These are visibilities, so leave out {', '.join(options)}.")
        image = image.dirty_image(**field, measure_noise=True)
    if not isinstance(image, Observation):
        observation, origins = read_observation(
            Observation, image, options.pop("size", None), options
        )
    elif options:
        raise ValueError(f"An Observation has been read already; leave out {', '.join(options)}.")
    else:
        observation, origins = image, {}
    print(describe(observation, origins))
    return plot_observation(observation, origins.get("image"), figure)
