"""One call from a raw cutout to a fitted lens."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import chain
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.modeling.core import Model
from regions import Region, Regions

from .._utils.values import Angle, Array, PathLike, Position, arcsec, count, point
from .._utils.values import positive as positive_number
from ..imaging.bands.alignment import checked_offsets
from ..imaging.bands.given import Observations, imaged, named_bands
from ..imaging.light import LightLike
from ..imaging.observation import Observation, frame_of
from ..imaging.radio.dirty import refuse_visibilities
from ..inference.mass_prior import PriorsLike, checked_priors, warn_of_degrees
from ..inference.parameters import FreeParameters, owners
from ..inversion.options import fit_options
from ..mass.components.second_plane import SecondPlane
from ..mass.curves import lens_center, lens_radius
from ..mass.deflector import plane_index
from ..mass.isothermal import SIE
from ..mass.power_law import EPL
from ..mass.shear import ExternalShear
from ..results.settings import SearchSettings
from ..search.marks import read_marks
from ..source.pixelization import Pixelization
from ..source.regularization import RegularizationLike, Strength
from .automatic.request import Request
from .automatic.steps import fit_automatically
from .inputs import grids_for, lights_for
from .lens_fit import LensFit, finished


def fit_lens(
    observation: Observations,
    lens: Model | None = None,
    *,
    model: Model | None = None,
    einstein_radius: Angle | None = None,
    positions: Sequence[Position] | Array | SkyCoord | None = None,
    center: Position | None = None,
    marks: PathLike | Regions | Sequence[Region] | None = None,
    companions: bool | None = None,
    n_sources: int | None = None,
    point_source: bool | None = None,
    lens_light: LightLike | Mapping[str, LightLike] = True,
    mask_neighbors: bool = True,
    priors: bool | PriorsLike = True,
    grid: Pixelization | Mapping[str, Pixelization] | None = None,
    regularization: RegularizationLike = "auto",
    strength: Strength = "evidence",
    subsampling: int | None = None,
    positive: bool = False,
    measure_noise: bool = True,
    fit_psf: bool = True,
    offsets: str | None = "exposures",
    progress: bool = False,
) -> LensFit:
    """Find and fit the lens in a cutout, or say that it could not be done.

    The lens galaxy is found and its light modelled, and a search over Einstein radius and
    shape finds candidates. They compete on the same pixels, with each other and with "no lens,
    only galaxies", and the winner is refined with its errors. The same input always gives the
    same result.

    Parameters
    ----------
    observation : `Observation`, `Visibilities`, list or dict
        The cutout. Without a region, a circle around the arcs is chosen. Several bands, in a
        list or by name, share the mass; coordinates are those of the first. A band may itself
        be a list of exposures, which share its source.
    lens : `~astropy.modeling.Model`, optional
        A starting model. The search stays near its Einstein radius, unless nothing
        convincing is there. Its fixed values, ties and bounds are honoured.
    model : `~astropy.modeling.Model`, optional
        Instead of ``lens``: the kind of model to search for, with no guess at its free
        parameters. The default is ``SIE() + ExternalShear()``.
    einstein_radius : float or `~astropy.units.Quantity`, optional
        A guess, in arcseconds, good to about 25%.
    positions : sequence of (x, y), optional
        Two or more images of one point of the source, in arcseconds, or a SkyCoord.
    center : (x, y), optional
        The lens's centre in arcseconds; by default from `find_center`.
    marks : path or `~regions.Regions`, optional
        Shapes or points, drawn on the first image. Each has the text or the tag "arc" (this
        is lensed), "neighbor" (leave this out) or "lens" (this is a further lens galaxy).
    companions : bool, optional
        Add an isothermal sphere for a second galaxy or a satellite, if the evidence clearly
        asks for it. By default that is done unless you give ``lens`` or ``model``.
    n_sources : {1, 2}, optional
        With 2, the ring of a second source is looked for, and both are solved together. That is
        the default if ``lens`` or ``model`` ends in a `SecondPlane`, which can fix its distance.
    point_source : bool, optional
        True fits a quasar: its point images with free fluxes, its host, and the PSF. The default
        model then has a free slope, and ``positions`` are the point images. By default a plain
        quasar gets a rough fit and a flag; False does not look for one.
    lens_light : optional
        As for `invert`, but fitted by default. None takes it as subtracted. A dictionary has
        one for each band.
    mask_neighbors : bool, optional
        Allow for the objects that the winning lens does not explain. They are fitted as light,
        or masked if ``lens_light`` is not True.
    priors : bool or dict, optional
        Keep the weak priors on centre, ellipticity and shear in the final fit. They matter
        only where the arcs say little, as for a double. A dictionary adds Gaussian priors of
        your own, as for `SemiLinearFitter`, which replace those on the same parameters.
    grid : `Pixelization` or dict, optional
        The source pixels of the final fit, for all bands or for each by its name. By default
        they are placed on the source.
    regularization, strength, positive : optional
        As for `invert`, for the final fit. "auto" is "envelope", unless you give a grid or a
        strength; then it is "adaptive".
    subsampling : int, optional
        Rays per pixel side. By default 4, or 2 above 20,000 fitted pixels, and up to 12 if
        the source is so bright and compact that it needs them.
    measure_noise : bool, optional
        Measure the noise's correlation, and correct its map, as ``noise_correlation="measure"``
        does. An observation that has a correlation keeps it. Also mask hot pixels and cosmic
        rays that are far sharper than the PSF, and let the galaxy's light be as mottled by arms
        and dust as the image shows it to be.
    fit_psf : bool, optional
        Correct the width of the PSF, if the arcs clearly ask for it. With ``point_source``
        the PSF is always refined on the points instead.
    offsets : {"exposures", "bands", None}, optional
        With several images, what gets a fitted offset. None takes all as aligned.
    progress : bool, optional
        Show a progress bar.

    Returns
    -------
    `LensFit`
        Check ``reliable`` and ``flags``. An unreliable fit also gives a `SemiLinearWarning`.

    Raises
    ------
    ValueError
        If an argument is invalid or contradicts another, or if too few pixels are left to fit.
        An image that shows no lens raises nothing, and gives a fit that is not reliable.

    References
    ----------
    * Warren & Dye (2003), https://arxiv.org/abs/astro-ph/0302587
    * :doc:`/method/search`

    Examples
    --------
    >>> from astropy_semilinear import SIE, fit_lens, paper_ring
    >>> result = fit_lens(paper_ring().observation, model=SIE(), lens_light=None)
    >>> result.reliable
    True
    >>> round(result.summary()["einstein_radius"], 2)
    1.58
    """
    if lens is not None and (model is not None or einstein_radius is not None):
        raise ValueError("A starting lens is both a model and a guess; leave out the other two.")
    usual = (EPL() if point_source else SIE()) + ExternalShear()
    template = next(m for m in (lens, model, usual) if m is not None)
    parameters = FreeParameters(template)  # its errors come before the work
    radius = (
        None if einstein_radius is None else positive_number(einstein_radius, "einstein_radius")
    )
    if isinstance(center, SkyCoord):
        raise ValueError(
            "center is in arcseconds here. Give a sky position as the center of the Observation."
        )
    middle = None if center is None else point(center, "center")
    guess = (middle, radius) if lens is None else (middle or lens_center(lens), lens_radius(lens))
    bands = named_bands(imaged(observation, *guess, measure=bool(measure_noise)))
    grids, first = grids_for(grid, bands), next(iter(bands.values()))[0]
    settings = SearchSettings(
        options=fit_options(
            regularization,
            grids,
            "adaptive",
            strength=strength,
            subsampling=4 if subsampling is None else subsampling,
            positive=positive,
        ),
        grid="placed" if grid is None else "given",
        einstein_radius=radius,
        center=middle,
        positions=None if positions is None else _checked_positions(positions, first),
        subsampling=None if subsampling is None else int(subsampling),
        lens_light=_light_record(lens_light),
        mask_neighbors=bool(mask_neighbors),
        use_priors=isinstance(priors, Mapping) or bool(priors),
        own_priors=checked_priors(priors, parameters) if np.iterable(priors) else {},
        start_is_guess=lens is not None,
        measure_noise=bool(measure_noise),
        fit_psf=bool(fit_psf),
        companions=lens is None and model is None if companions is None else bool(companions),
        marks={} if marks is None else asdict(read_marks(marks, first)),
        offsets=checked_offsets(offsets),
        n_sources=_checked_sources(n_sources, template, grid),
        point_source=None if point_source is None else bool(point_source),
    )
    if point_source:
        _check_quasar(list(chain(*bands.values())), settings)
    _check_source_place(parameters, settings)
    warn_of_degrees(parameters, settings.own_priors)
    if settings.n_sources == 2:
        refuse_visibilities(chain(*bands.values()), "The search for a second source")
    lights = lights_for(lens_light, bands, by_default=True)
    request = Request(bands, template, lights, grids, settings)
    return finished(fit_automatically(request, progress=progress))


def _checked_sources(n_sources: int | None, template: Model, grid: object) -> int:
    index = plane_index(template)
    if n_sources is None:
        n_sources = 1 if index is None else 2
    if count(n_sources, "n_sources") > 2:
        raise ValueError(f"n_sources must be 1 or 2, not {n_sources}.")
    if index is not None and (n_sources == 1 or not 0 < index == template.n_submodels - 1):
        raise ValueError("A SecondPlane must be the last summand of a lens, with n_sources=2.")
    if n_sources == 2 and grid is not None:
        raise ValueError("With two sources, each grid is placed on its source. Leave out grid.")
    return int(n_sources)


def _check_source_place(parameters: FreeParameters, settings: SearchSettings) -> None:
    """Refuse what would be ignored: unless it is fixed, a source's mass is put on its light."""
    lens = parameters.lens
    for name, (model, own) in zip(lens.param_names, owners(lens)):
        if isinstance(model, SecondPlane) and own in ("source_x", "source_y"):
            is_bounded = lens.bounds[name] != (None, None)
            is_said = is_bounded or lens.tied[name] or name in settings.own_priors
            if is_said and not (model.source_x.fixed or model.source_y.fixed):
                raise ValueError(
                    f"{own} is put on the nearer source's light, so it takes no prior, bound or "
                    "tie. Fix source_x and source_y to choose their place."
                )


def _check_quasar(images: list[Observation], settings: SearchSettings) -> None:
    refuse_visibilities(images, "point_source")
    if settings.n_sources > 1:
        raise ValueError("A quasar is fitted with one source plane. Leave out n_sources.")
    if any(each.psf.size == 1 for each in images):
        raise ValueError("point_source needs a psf. It is refined, so a rough FWHM will do.")


def _light_record(lens_light: Any) -> Any:
    if isinstance(lens_light, Mapping):
        return {str(name): _light_record(own) for name, own in lens_light.items()}
    return lens_light if isinstance(lens_light, bool | None) else "given"


def _checked_positions(positions: Any, observation: Observation) -> list[list[float]]:
    if hasattr(positions, "icrs"):
        positions = np.transpose(frame_of(observation).from_sky(positions))
    values = arcsec(positions, "positions")
    if values.ndim != 2 or values.shape[1] != 2 or len(values) < 2 or not np.isfinite(values).all():
        raise ValueError("positions must be two or more finite (x, y) pairs, in arcseconds.")
    return values.tolist()
