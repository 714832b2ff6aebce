"""Which of an image's spots are the images of one point, and the lens that makes them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.optimize import least_squares

from ..._utils.values import Array
from ...imaging.observation import Observation, resolution
from ...imaging.points.attached import on_sky
from ...imaging.points.finding import Spot
from ...inference.mass_prior import Gaussians, MassPrior
from ...mass.curves import lens_radius
from ...mass.deflector import own_center, summands
from ...mass.freedom import CENTER_SCATTER
from ...mass.points.positions import Positions
from ...mass.points.solver import images_of
from ..priors import Expectation

# A rough lens places images to this part of its Einstein radius.
_ROUGH = 0.04
# It needs a shear of about this size.
_SHEAR = 0.12
# Microlensing, dust and variability change the log of an image's flux by about this.
_FLUX_SCATTER = 0.7
# The blur of a point scatters by this much from one image to the next.
_BLUR_SCATTER = 0.08
# The PSF's own blur, which all images share, scatters by this much.
_PSF_SCATTER = 0.12
# Noise adds this much, divided by the signal-to-noise ratio.
_BLUR_NOISE = 4.0
# The host and the PSF stretch a point by about this.
_STRETCH = 0.15
# To explain the brightest spot is worth this much chi^2.
_WORTH = 24.0
# A fainter spot is worth this much less for each e-fold in flux.
_WORTH_FADING = 4.0
# A lens whose galaxy is not seen costs this much chi^2.
_DARK = 6.0
# Each of its images that is not seen costs this much.
_MISSING = 20.0
# Three images cost this much: a galaxy seldom makes them, and any three points lie on a ring.
_TRIPLE = 15.0
# An image is missed if it would have this part of the faintest one's magnification.
_VISIBLE = 0.5
# A smaller galaxy may hide one within this many of its Einstein radii, where its shape is unknown.
_HIDDEN = 1.5
# A galaxy within this part of the images' radius of their middle is their lens.
AMONG = 0.5
# A chi^2 beyond this grows only as its log, since a satellite can move an image far.
_TAIL = 12.0
# Only this many configurations go on, the likeliest first.
_FINALISTS = 4
# The mean and the scatter of the slopes of SLACS lenses (Auger et al. 2010).
_SLOPES = (2.08, 0.16)


@dataclass(frozen=True, eq=False)
class Configuration:
    """Some spots as the images of one point, their lens's centre, and a chi^2 less their worth."""

    spots: Sequence[Spot]
    images: Array
    center: tuple[float, float]
    has_galaxy: bool
    radius: float
    shear: tuple[float, float]
    cost: float


def _sets(spots: Sequence[Spot], pairs: Mapping[Spot, Sequence[Spot]]) -> Iterator[list[Spot]]:
    """Yield the sets of two to four. One that may be a blend can count as its two parts."""
    for n in (2, 3, 4):
        for chosen in combinations(spots, n):
            yield list(chosen)
            for blend in (each for each in chosen if n == 3 and each in pairs):
                yield [*(each for each in chosen if each != blend), *pairs[blend]]


def _dark_center(places: Array, fluxes: Array) -> complex:
    """Return where a lens would lie among its images. Of two, the fainter is the nearer."""
    if places.size == 2:
        return complex(places @ fluxes[::-1] / fluxes.sum())
    design = np.array([2 * places.real, 2 * places.imag, np.ones(places.size)]).T
    return complex(*np.linalg.lstsq(design, np.abs(places) ** 2)[0][:2])


def _rough_lens(places: Array, fluxes: Array) -> tuple[float, complex, float]:
    """Return the Einstein radius and shear of a sphere at the origin, and its chi^2."""
    distances, n = np.abs(places).clip(1e-6), places.size
    sigma, ways = _ROUGH * distances.mean(), places / distances
    design = np.array([ways, places.conj(), 1j * places.conj(), np.ones(n), np.full(n, 1j)]).T
    rows = np.vstack([design.real / sigma, design.imag / sigma, np.eye(5)[1:3] / _SHEAR])
    right = np.concatenate([places.real / sigma, places.imag / sigma, [0, 0]])
    found = np.linalg.lstsq(rows, right)[0]
    radius, shear = found[0], complex(*found[1:3])
    kappa = radius / (2 * distances)
    inverse = (1 - kappa) ** 2 - np.abs(shear - kappa * ways**2) ** 2
    logs = np.log(fluxes * np.hypot(inverse, 0.1))
    chi2 = np.square(rows @ found - right).sum() + n * logs.var() / _FLUX_SCATTER**2
    # The images of one point surround their lens, or at least lie on a good part of a ring.
    return float(radius), shear, float(chi2 if radius > 0.3 * distances.mean() else np.inf)


def _spots_cost(spots: Sequence[Spot], brightest: float) -> float:
    blurs, snrs, fluxes = (
        np.array([getattr(s, k) for s in spots]) for k in ("blur", "snr", "flux")
    )
    weights = np.hypot(_BLUR_SCATTER, _BLUR_NOISE / snrs) ** -2
    common = weights @ blurs / (weights.sum() + _PSF_SCATTER**-2)
    chi2 = weights @ (blurs - common) ** 2 + (common / _PSF_SCATTER) ** 2
    chi2 += sum(abs(s.stretch / np.hypot(_STRETCH, _BLUR_NOISE / s.snr)) ** 2 for s in spots)
    chi2 += _TRIPLE * (len(spots) == 3)
    return float(chi2 - (_WORTH + _WORTH_FADING * np.log(fluxes / brightest)).sum())


def configurations(
    observation: Observation,
    sets: Sequence[Sequence[Spot]],
    spots: Sequence[Spot],
    center: tuple[float, float] | None,
) -> list[Configuration]:
    """Return the likeliest readings of some sets of spots. Any other spot may be their galaxy."""
    found, width = [], resolution(observation)
    brightest = max(each.flux for own in sets for each in own)
    peaks = [1, 1j] @ on_sky(observation, np.array([each.place for each in spots], complex))
    for chosen in sets:
        images = on_sky(observation, np.array([each.place for each in chosen]))
        places, fluxes = [1, 1j] @ images, np.array([each.flux for each in chosen])
        others = [(peak, True) for peak in peaks if np.abs(places - peak).min() > width]
        dark = _dark_center(places, fluxes)
        centers = [(complex(*center), True)] if center else others
        near = AMONG * np.abs(places - dark).mean()
        if not center and all(abs(peak - dark) > near for peak, _ in others):
            centers = [*others, (dark, False)]
        base, widest = _spots_cost(chosen, brightest), np.abs(places - places[:, None]).max()
        for middle, lit in centers:
            if np.abs(places - middle).min() < widest and widest > width:
                radius, shear, chi2 = _rough_lens(places - middle, fluxes)
                where, shape = (middle.real, middle.imag), (shear.real, shear.imag)
                cost = base + _TAIL * np.log1p(chi2 / _TAIL) + _DARK * (not lit)
                found.append(
                    Configuration(
                        spots=chosen,
                        images=images,
                        center=where,
                        has_galaxy=lit,
                        radius=radius,
                        shear=shape,
                        cost=cost,
                    )
                )
    found.sort(key=lambda each: each.cost)
    return [each for each in found if np.isfinite(each.cost)][:_FINALISTS]


def likely_configurations(
    observation: Observation,
    spots: Sequence[Spot],
    pairs: Mapping[Spot, Sequence[Spot]],
    center: tuple[float, float] | None,
) -> list[Configuration]:
    """Return the readings of all spots that are worth more than they cost, the best first."""
    sets = list(_sets(spots, pairs))
    found = configurations(observation, sets, spots, center) if sets else []
    return [each for each in found if each.cost < 0]


def point_priors(expectation: Expectation, radius: float) -> dict[str, tuple[float, float]]:
    """Return the usual priors, and one on a free slope, which a few points cannot measure.

    An image beside a companion is sensitive to its place, so that may be off as the lens's may.
    """
    coordinates, found = expectation.coordinates, expectation.priors(radius, searching=False)
    for label, (model, name) in zip(coordinates.labels, coordinates.owners):
        if name == "slope" and model is coordinates.parameters.main:
            found[label] = _SLOPES
        elif (
            name in ("x_0", "y_0")
            and label.replace(name, "einstein_radius") in expectation.companions
        ):
            found[label] = (getattr(model, name).value, CENTER_SCATTER * radius)
    return found


@dataclass(frozen=True, eq=False)
class PointLens:
    """The lens of a family that best suits some positions, and its chi^2 with the priors'."""

    expectation: Expectation
    free: Array
    cost: float


def unseen_images(lens: PointLens, positions: Positions) -> Array:
    """Return x and y of the images that a lens has beyond the known ones, and that should show."""
    parameters = lens.expectation.coordinates.parameters
    deflector = parameters.at(lens.free)
    try:
        images = images_of(model := parameters.model(lens.free), positions.source(deflector))
    except ValueError:
        return positions.images
    for known in positions.images.T:
        if images.size:
            images = np.delete(images, np.hypot(*(images - known[:, None])).argmin(), axis=1)
    for part in summands(model):
        if (center := own_center(part)) and 0 < (size := lens_radius(part)) < lens_radius(model):
            images = images[:, np.hypot(*(images.T - center).T) > _HIDDEN * size]
    faintest = np.abs(deflector.determinant(*positions.images)).max()
    return images[:, _VISIBLE * np.abs(deflector.determinant(*images.copy())) < faintest]


def fit_positions(
    expectation: Expectation, found: Configuration, positions: Positions, priors: Gaussians
) -> PointLens:
    """Return the best of the descents from a rough lens, with its shear as such or as a shape."""
    coordinates, labels = expectation.coordinates, expectation.coordinates.labels
    prior = MassPrior(coordinates, priors, positions)
    limits = coordinates.lower, coordinates.upper
    starts = [coordinates.start, expectation.point(found.radius)]
    shear = next((i for i, label in enumerate(labels[:-3]) if label.startswith("gamma1")), None)
    if shear is not None:
        own, start = slice(shear, shear + 2), starts[1].copy()
        start[own] = np.clip(found.shear, -0.5, 0.5) / coordinates.scales[own]
        starts.append(start)
    if coordinates.shape:
        shape = np.multiply(-3, found.shear).clip(-0.5, 0.5)
        starts.append(coordinates.with_shape(starts[1], shape))
    loose = MassPrior(coordinates, priors, replace(positions, sigmas=positions.sigmas * 10))
    best = []
    for start in starts[len(starts) > 2 :]:
        point = start.clip(*limits)
        for each in (loose, prior):
            point = least_squares(
                lambda point, each=each: np.append(each.offsets(coordinates, point), point[-2:]),
                point,
                bounds=limits,
                ftol=1e-4,
                max_nfev=40,
            ).x
        best.append(
            PointLens(expectation, coordinates.free(point), prior.penalty(coordinates, point))
        )
    return min(best, key=lambda each: each.cost)


def best_configuration(found: Sequence[Configuration], family: Expectation) -> Configuration:
    """Return the reading that costs least once a lens of some family has been fitted to it."""

    def cost(each: Configuration) -> float:
        expectation = replace(family, center=each.center)
        positions = Positions(each.images, np.full(len(each.spots), _ROUGH * each.radius))
        lens = fit_positions(expectation, each, positions, point_priors(expectation, each.radius))
        return each.cost + _MISSING * unseen_images(lens, positions).shape[1]

    close = [each for each in found if each.cost < found[0].cost + _MISSING]
    return min(close, key=cost) if len(close) > 1 else close[0]
