"""The images of a fit, and what is given for each, from the arguments of a call."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.modeling.fitting import NonFiniteValueError

from .._utils.errors import warn
from .._utils.memory import require_memory
from .._utils.values import Array, arcsec
from ..imaging.arrays import make_sigma, unpack
from ..imaging.bands.given import Bands, for_each_band, is_several, named_bands
from ..imaging.frame import frame_of_points, lattice_indices
from ..imaging.masks import RegionLike
from ..imaging.noise.sky import estimate_noise
from ..imaging.observation import Observation, frame_of, replaced
from ..imaging.psf import PSFLike, make_kernel
from ..imaging.radio.dirty import DirtyImage
from ..source.pixelization import Pixelization, require_pixelization


def lights_for(lens_light: Any, bands: Bands, *, by_default: bool = False) -> list[Any]:
    """Return the argument ``lens_light`` for each image.

    Where True is the default, it does not apply to visibilities.
    """
    own = for_each_band(lens_light, bands, "lens_light")
    return [
        None if by_default and own[name] is True and isinstance(each, DirtyImage) else own[name]
        for name, exposures in bands.items()
        for each in exposures
    ]


def grids_for(
    grid: Pixelization | Mapping[str, Pixelization] | None, bands: Bands
) -> dict[str, Pixelization] | None:
    """Return each band's grid, or None if they are to be placed."""
    if grid is None:
        return None
    return {k: require_pixelization(own) for k, own in for_each_band(grid, bands, "grid").items()}


def bands_of(
    x: Any,
    y: Any,
    z: Any,
    weights: Any,
    options: dict[str, Any],
    previous: Observation | None,
    *,
    filter_non_finite: bool,
) -> tuple[Bands, bool]:
    """Return the bands of an astropy fitter's call, and whether their noise is known."""
    if not isinstance(x, Observation) and not is_several(x):
        observation, known = _of_arrays(
            x, y, z, weights, previous, filter_non_finite=filter_non_finite
        )
        return named_bands(_overridden(observation, **options)), known
    if any(given is not None for given in (y, z, weights)):
        raise ValueError("An Observation holds its own data and noise; leave out y, z and weights.")
    bands, given = named_bands(x), [key for key, value in options.items() if value is not None]
    if given and sum(map(len, bands.values())) > 1:
        raise ValueError(
            f"The fitter's {' and '.join(given)} cannot serve several images. "
            "Give each Observation its own."
        )
    return {k: [_overridden(each, **options) for each in own] for k, own in bands.items()}, True


def _of_arrays(
    x: Any,
    y: Any,
    z: Any,
    weights: Any,
    previous: Observation | None,
    *,
    filter_non_finite: bool,
) -> tuple[Observation, bool]:
    """Return the observation, and whether its noise is known.

    A flat list of pixels is put back on the image of the ``previous`` fit, if it came
    from there, so that the PSF and the region keep their meaning.
    """
    if y is None or z is None:
        raise ValueError("Call the fitter with (lens, observation) or with (lens, x, y, data).")
    x, y, image = arcsec(x, "x"), arcsec(y, "y"), unpack(z, "z")
    if not x.shape == y.shape == image.values.shape or x.size == 0:
        raise ValueError(
            f"x, y and z must have one shape, not {x.shape}, {y.shape} and {image.values.shape}."
        )
    if not (np.isfinite(x) & np.isfinite(y)).all():
        raise ValueError("x and y must be finite.")
    sigma = (
        np.ones(x.shape) if weights is None else make_sigma(weights, "weight", x.shape, image.unit)
    )
    masked = np.zeros(x.shape, dtype=bool) if image.mask is None else image.mask
    finite = np.isfinite(image.values) & np.isfinite(
        1 if weights is None else unpack(weights, "weights").values
    )
    if not (finite | masked).all():
        if not filter_non_finite:
            raise NonFiniteValueError(
                f"{(~finite & ~masked).sum()} pixels have a value or weight that is not finite. "
                "Pass filter_non_finite=True to leave them out."
            )
        warn("Non-Finite input data has been removed by the fitter.")

    where = None if previous is None or x.ndim == 2 else lattice_indices(frame_of(previous), x, y)
    if (
        previous
        and where
        and all(((i >= 0) & (i < n)).all() for i, n in zip(where, previous.shape))
        and all(np.gcd.reduce(i.ravel() - i.min()) <= 1 for i in where)  # or they are coarser
    ):
        frame, shape = frame_of(previous), previous.shape
    else:
        frame = frame_of_points(x, y)
        where = lattice_indices(frame, x, y)
        assert where is not None
        shape = (int(where[0].max()) + 1, int(where[1].max()) + 1)
        require_memory(100.0 * shape[0] * shape[1], "The image that x and y span", "Check x and y.")

    def spread(values: Array, fill: Any) -> Array:
        whole = np.full(shape, fill)
        whole[where] = values
        return whole

    data, mask = spread(image.values, 0.0), spread(masked, fill=True)
    noise = spread(sigma, np.nanmedian(sigma) if np.isfinite(sigma).any() else 1.0)
    if weights is None:
        # Only its scale matters, to the evidence; an image too small to tell keeps sigma 1.
        with suppress(ValueError):
            noise = np.maximum(estimate_noise(data, mask=mask), 1e-6 * np.nanstd(data))
    observation = Observation(
        data if image.unit is None else data << image.unit,
        noise=noise,
        mask=mask,
        pixel_scale=frame.pixel_scale,
    )
    return replaced(observation, frame=frame), weights is not None


def _overridden(
    observation: Observation,
    psf: PSFLike | None,
    psf_oversampling: int | None,
    region: RegionLike | None,
) -> Observation:
    if psf is not None and isinstance(observation, DirtyImage):
        raise ValueError("Visibilities have their own beam. Leave out psf.")
    if psf is not None:
        notes = [note for note in observation.notes if not note.startswith("The PSF")]
        kernel = make_kernel(psf, psf_oversampling, frame_of(observation), observation.shape, notes)
        observation = replaced(observation, notes=tuple(notes), **kernel._asdict())
    elif psf_oversampling is not None:
        raise ValueError("psf_oversampling needs the psf that it describes.")
    return observation if region is None else observation.with_region(region)
