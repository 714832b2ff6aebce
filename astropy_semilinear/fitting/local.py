"""The fit of `SemiLinearFitter`: from a starting model, on a given grid or a placed one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from astropy.modeling.core import Model
from astropy.modeling.fitting import TRFLSQFitter

from .._utils.threads import serial_blas
from .._utils.values import Array
from ..imaging.bands.alignment import Image, OffsetsFor, aligned_images, by_band
from ..imaging.bands.given import Bands
from ..imaging.light import LightLike
from ..imaging.points.attached import points_of
from ..inference.coordinates import Coordinates
from ..inference.cycle import Cycle, Minimum
from ..inference.descent import Descent
from ..inference.mass_prior import checked_priors, warn_of_degrees
from ..inference.parameters import FreeParameters
from ..inversion.band import Band
from ..inversion.invert import make_band
from ..inversion.joint.exposures import stacked
from ..inversion.options import Options
from ..mass.curves import lens_center
from ..mass.deflector import plane_index
from ..results.fit import Fit
from ..results.members import Member, offsets_of
from ..results.report import Rescale, report
from ..results.settings import FitterSettings
from ..search.final.placement import place_source
from ..search.priors import Expectation
from ..search.radio.contest import by_visibilities
from ..search.scene import plain_scene
from ..search.search import Search, common_field, contenders, near
from ..search.views import summed
from ..source.pixelization import Pixelization
from .preparing import reasons_to_leave
from .widening import with_room


def _find_sources(
    images: list[Image], exposures: list[Band], parameters: FreeParameters
) -> tuple[list[Member], list[Pixelization], Array]:
    """Search near the start for a lens that focuses the arcs; return bands, grids and values."""
    if any(points_of(image.given) for image in images):
        raise ValueError("For the pixels of a quasar's fit, give the fitter result.inversion.grid.")
    coordinates, center = Coordinates(parameters, shift=True), lens_center(parameters.lens)
    view = summed([plain_scene(band.first.observation, center, band.light) for band in exposures])
    scene = replace(view.scene, crowded=False)  # the fitter's user has masked the neighbours
    search = Search(scene, Expectation(coordinates, center, None))
    found = search.explore(*near(coordinates.radius(coordinates.start)), from_start=True)
    field = common_field(scene, found)
    refined = search.finalists([search.refined(each, field) for each in contenders(found)])
    # With no objects to pay for, the counter-images limit every margin. A wrong lens can show them
    # as strongly as the right one, so the evidence decides among those that come close.
    winner = max(contenders(refined), key=lambda each: each.margin + each.spare)
    given = [band.first.observation for band in exposures]
    view, (winner, *_) = by_visibilities(given, view, [winner], center_is_free=True)
    left_out = reasons_to_leave(images, view.parts, view.brightness(winner.solution), winner)
    members, free = _members(images, exposures, left_out), coordinates.free(winner.point)
    placed = [place_source(winner.solution, m.band, parameters.at(free)) for m in members if m.used]
    return members, [solution.problem.grid for solution in placed], free


def _members(
    images: list[Image], exposures: list[Band], left_out: dict[str, list[str]]
) -> list[Member]:
    bands = by_band(images, exposures)
    return [
        Member(own, stacked(bands[name]), not left_out.get(name), left_out.get(name, []))
        for name, own in by_band(images, images).items()
    ]


def fit_from_start(
    lens: Model,
    bands: Bands,
    *,
    grids: Mapping[str, Pixelization] | None,
    options: Options,
    lights: Sequence[LightLike],
    descent: Descent,
    priors: Any,
    offsets: OffsetsFor,
    noise_known: bool,
) -> tuple[Fit, Minimum]:
    """Run the mass cycle, and report on it. ``lights`` has ``lens_light`` for each image."""
    parameters = FreeParameters(lens)
    if plane_index(lens) is not None:
        raise ValueError(
            "The fitter solves one source. Give a lens with a SecondPlane to fit_lens."
        )
    settings = FitterSettings(
        options=options,
        grid="placed" if grids is None else "given",
        fitter=type(descent.fitter or TRFLSQFitter()).__name__,
        maxiter=descent.maxiter,
        acc=descent.acc,
        priors={} if priors is None else checked_priors(priors, parameters),
        offsets=offsets,
        noise_known=noise_known,
    )
    warn_of_degrees(parameters, settings.priors)
    with serial_blas():
        images = aligned_images(bands, offsets, lens_center(lens))
        exposures = [make_band(lens, i.aligned, options, light) for i, light in zip(images, lights)]
        if grids is None:
            members, first, free = _find_sources(images, exposures, parameters)
        else:
            members = _members(images, exposures, {})
            first, free = list(grids.values()), parameters.start
        cycle = Cycle(
            bands=[member.band for member in members if member.used],
            coordinates=Coordinates(parameters, offsets_of(members, offsets)),
            options=options,
            descent=descent,
            focused=grids is None,
            placed=grids is None,
        )

        def fit(free: Array, grids: Sequence[Pixelization]) -> tuple[Fit, Minimum]:
            minimum = cycle.run(free, grids, settings.priors)
            rescale: Rescale = "never" if noise_known else "always"
            return report(minimum, members, lens, settings, rescale), minimum

        return with_room(fit, free, first, placed=cycle.placed)
